"""What the sections of study.py share: seeded runs, tables and figures."""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from omegaconf import DictConfig

from torchpricing import Agent
from torchpricing.config import build_agent, compose
from torchpricing.core import Array
from torchpricing.evaluation import RegretCurve, simulate
from torchpricing.markets import Market
from torchpricing.runs.simulation import build_market
from torchpricing.runs.theory import with_theorem_scale


@cache
def _config(words: str) -> DictConfig:
    return compose(words)


def build(words: str, seed: int) -> tuple[Agent, Market]:
    """The agent and the market of `python train.py WORDS seed=SEED`."""
    cfg = _config(words).copy()
    cfg.seed = seed
    market = build_market(cfg)
    cfg = with_theorem_scale(cfg, market)
    return build_agent(cfg, market.n_features, market.price_range, family=market.family), market


def run(words: str, seeds: Iterable[int], horizon: int, batch_size: int = 10) -> list[RegretCurve]:
    """One regret curve a seed."""
    return [simulate(*build(words, seed), horizon, batch_size) for seed in seeds]


def regrets(curves: Sequence[RegretCurve]) -> Array:
    """[seeds, points]"""
    return np.array([curve.regrets for curve in curves])


def slope(x: Sequence[float] | Array, y: Sequence[float] | Array) -> float:
    """The exponent of the power law that fits best on log axes."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def mean_and_error(values: Sequence[float] | Array, digits: int = 1) -> str:
    """The mean ± its standard error."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}"


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def panels(xlabel: str, ylabel: str, count: int = 1, log: str = "xy") -> list[Axes]:
    """A new figure's axes; `log` names the logarithmic ones."""
    figure = Figure(figsize=(1.6 + 4.2 * count, 3.5), layout="constrained")
    for axes in figure.subplots(1, count, squeeze=False)[0]:
        axes.set(xlabel=xlabel, ylabel=ylabel, **{f"{axis}scale": "log" for axis in log})
        axes.grid(alpha=0.3)
        for name in log:
            axis = getattr(axes, f"{name}axis")
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:,g}")
            axis.set_minor_formatter("")
    return figure.axes


def band(axes: Axes, x: Sequence[float] | Array, values: Array, label: str, marker: str = "") -> None:
    """The mean of `values` [seeds, points], in a band from the least seed to the greatest."""
    (line,) = axes.plot(x, values.mean(0), marker=marker, label=label)
    axes.fill_between(x, values.min(0), values.max(0), color=line.get_color(), alpha=0.15, linewidth=0)


def save(axes: Axes, path: Path) -> None:
    """Give the axes their legend, and write their figure."""
    axes.legend(frameon=False, fontsize=8)
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(path, dpi=90, pil_kwargs={"optimize": True})
