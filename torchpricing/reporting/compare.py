"""Compare simulated runs: group them by their overrides, and average over seeds."""

import json
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchpricing.core import Array
from torchpricing.evaluation.offline.intervals import student

# Runs that differ only in these keys belong to the same group.
_NOT_A_SETTING = ("seed", "market.seed", "threads", "save_every")


@dataclass(frozen=True)
class Run:
    """A finished run. `customers` and `regrets` are its curve, [N]."""

    settings: tuple[str, ...]
    lost_percent: float
    customers: Array
    regrets: Array


@dataclass(frozen=True)
class Group:
    """Runs that differ only in their seeds. The label holds the settings that not every group has."""

    label: str
    runs: list[Run]


def read_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Find the finished simulated runs under the folders, and give a sentence for each one left out."""
    runs: dict[tuple[str, ...], Run] = {}
    notices, places = [], []
    for folder in folders:
        if not folder.is_dir():
            raise ValueError(f"{folder} is not a folder; name a run's folder, or a sweep's")
        marks = [path for name in ("summary.json", "agent.pt", "error.txt") for path in folder.rglob(name)]
        places += sorted({path.parent.resolve() for path in marks})
    for place in dict.fromkeys(places):
        try:
            overrides, run = _read_run(place)
        except FileNotFoundError:
            notices.append(f"{place} is left out: it failed, or has not finished.")
        except (KeyError, TypeError, ValueError):
            notices.append(f"{place} is left out: its summary.json is not that of a simulated run.")
        else:
            # A run repeated with the same seed is the same run, and would only narrow the interval.
            if runs.setdefault(overrides, run) is not run:
                notices.append(f"{place} is left out: another run has the same overrides and seed.")
    if not runs:
        raise ValueError(
            "these folders hold no finished simulated run; make some with `torchpricing train -m`"
        )
    return list(runs.values()), notices


def group_runs(runs: Sequence[Run]) -> list[Group]:
    """Group the runs by their settings, from the least share of reward lost to the most."""
    by_settings = defaultdict(list)
    for run in runs:
        by_settings[run.settings].append(run)
    shared = set.intersection(*map(set, by_settings)) if len(by_settings) > 1 else set()
    groups = [
        Group(" ".join(word for word in settings if word not in shared) or "(defaults)", members)
        for settings, members in by_settings.items()
    ]
    return sorted(groups, key=lambda group: float(np.mean([run.lost_percent for run in group.runs])))


def comparison_table(groups: Sequence[Group]) -> str:
    """Lay out a line for each group, with the means over its seeds and their 95% intervals."""
    rows = [("overrides", "seeds", "regret", "95% interval", "lost %", "95% interval")]
    for group in groups:
        regret = _cells([run.regrets[-1] for run in group.runs], ",.1f")
        lost = _cells([run.lost_percent for run in group.runs], ".2f")
        rows.append((group.label, str(len(group.runs)), *regret, *lost))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def comparison_figure(groups: Sequence[Group]) -> Figure:
    """Plot each group's mean regret against the number of customers, with its interval shaded."""
    figure = Figure(figsize=(8, 4.6 + 0.2 * len(groups)), layout="constrained")
    axes = figure.subplots()
    for index, group in enumerate(groups):
        customers = np.append(0.0, group.runs[0].customers)
        curves = [np.interp(customers, [0, *run.customers], [0, *run.regrets]) for run in group.runs]
        mean, margin = mean_and_margin(np.array(curves))
        label = textwrap.fill(f"{group.label} (n = {len(curves)})", 90).replace("$", r"\$")
        (line,) = axes.plot(customers, mean, label=label, linestyle=("-", "--", ":")[index // 10 % 3])
        axes.fill_between(customers, mean - margin, mean + margin, color=line.get_color(), alpha=0.18, lw=0)
    axes.set(xlabel="customers", ylabel="regret", title="Mean regret, with its 95% interval over n seeds")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def mean_and_margin(values: Array) -> tuple[Array, Array]:
    """Give the mean over the first axis, and half the width of its 95% Student interval (NaN for one row)."""
    n, mean = len(values), values.mean(axis=0)
    if n == 1:
        return mean, mean * math.nan
    return mean, student(n - 1) * values.std(axis=0, ddof=1) / math.sqrt(n)


def _read_run(folder: Path) -> tuple[tuple[str, ...], Run]:
    """Read a run's summary. Return a key of its settings and seeds, which identifies it, and the run."""
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    given = dict(override.lstrip("+").partition("=")[::2] for override in summary["overrides"])
    given["horizon"] = summary["horizon"]
    settings = tuple(sorted(f"{key}={value}" for key, value in given.items() if key not in _NOT_A_SETTING))
    customers, regrets = (np.array(summary["curve"][key], dtype=float) for key in ("customers", "regret"))
    lost = math.nan if summary["lost_percent"] is None else summary["lost_percent"]
    seeds = str(summary["seed"]), given.get("market.seed", str(summary["seed"]))
    return (*settings, *seeds), Run(settings, lost, customers, regrets)


def _cells(values: Sequence[float], style: str) -> tuple[str, str]:
    mean, margin = mean_and_margin(np.array(values))
    style = ".3g" if abs(mean) < 1 else style
    interval = "-" if np.isnan(margin) else f"{mean - margin:{style}} to {mean + margin:{style}}"
    return f"{mean:{style}}", interval
