"""A run on a log of past offers, which fits an agent, evaluates it and writes the results."""

import os
import textwrap
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from torchpricing.agent import Agent
from torchpricing.config import attach_schema, build_agent, compose
from torchpricing.core import PriceRange, StrPath, logger, whole_number
from torchpricing.data import LogSpec, OfferLog, read_log
from torchpricing.data.response import FAMILIES
from torchpricing.data.sources import Source
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.findings import Findings, Study, examine
from torchpricing.models.glm.inputs import FEW_LEVELS
from torchpricing.reporting.advice import advise
from torchpricing.runs import console, outputs


class LogResult:
    """What `learn_from_log` returns. Printing it shows the advice and the warnings.

    Args:
        agent: The fitted agent.
        findings: The results of evaluating it on the log.
        notices: Sentences that say how the log was read.
        title: The log's name, for the heading of the report.

    Attributes:
        agent: The agent, fitted on the whole log and ready to quote.
        summary: What summary.json holds, as plain values: the advice, the evaluation, the warnings, the
            elasticities and the coefficients, among others.
    """

    def __init__(self, agent: Agent, findings: Findings, notices: list[str], title: str) -> None:
        self.agent, self._findings, self._title = agent, findings, title
        self._advice = advise(findings, agent.reward)
        log = findings.study.log
        schema = log.schema
        self.summary: dict[str, Any] = outputs.plain(
            {
                "rows": len(log.x),
                "dropped_rows": log.dropped,
                "model": agent.model.family.name,
                "log_likelihood": findings.log_likelihood,
                "advice": self._advice.verdict,
                "evaluation": findings.evaluation(),
                "warnings": [caution.sentence for caution in findings.cautions],
                "notices": notices,
                "elasticities": {
                    name: rows[0].elasticity._asdict()
                    for name, rows in zip(schema.price, findings.elasticities, strict=True)
                },
                "coefficients": outputs.coefficient_table(
                    agent, schema.feature_names, schema.products or schema.price
                ),
            }
        )

    def write(self, folder: StrPath) -> None:
        """Write report.html, agent.pt, coefficients.csv and summary.json.

        Args:
            folder: Where to write them. It is made if need be, and earlier results in it are replaced.

        Raises:
            OSError: If the folder, the report, the agent or the summary cannot be written.
            DataError: If coefficients.csv cannot be written.
        """
        # This is imported here, because matplotlib is slow to load and only the report needs it.
        from torchpricing.reporting.report import log_report

        folder = Path(folder)
        outputs.prepare_folder(folder)
        page = log_report(self._findings, self._advice, self.summary, self._title)
        outputs.write_text(folder / outputs.REPORT_FILE, page)
        outputs.write_outputs(folder, self.agent, self.summary)

    def __repr__(self) -> str:
        return "\n".join([*self._advice.lines, *(f"Warning: {text}" for text in self.summary["warnings"])])


def learn_from_log(
    source: Source, *, overrides: Iterable[str] | None = None, seed: int | None = None, **keys: object
) -> LogResult:
    """Fit an agent on a log of offers and evaluate it, as `torchpricing train data.path=...` does.

    Nothing is printed or written. The warnings are in the result, and also go to the `torchpricing` logger.

    Args:
        source: The path of a CSV, TSV, Parquet or Excel file, or a pandas or polars frame.
        overrides: Settings as on the command line, such as `["model=poisson"]`.
        seed: The random seed. It wins over a `seed=` among the overrides.
        **keys: The `data.` keys without that prefix, which `torchpricing.data.LogSpec` describes. `price` and
            `response` are required, and `features` and `cost` are the usual others.

    Returns:
        The fitted agent with a summary of its evaluation. The result's `write` method saves both, and a
        report.

    Raises:
        DataError: If the log cannot be read, or does not fit the keys.
        ValueError: If a key is unknown, or the seed or an override is invalid.
    """
    cfg = compose(overrides or ())
    if seed is not None:
        cfg.seed = whole_number("seed", seed, least=0)
    result = _learn(cfg, source, keys)
    for sentence in result.summary["warnings"]:
        logger.warning("%s", sentence)
    return result


def run_log(cfg: DictConfig, folder: Path) -> dict[str, Any]:
    """Learn from the log that `cfg.data` describes and write the run's folder. Returns the summary."""
    result = _learn(cfg, str(cfg.data.path), {})
    result.write(folder)
    outputs.print_messages(result.summary["notices"], result.summary["warnings"])
    print(*(textwrap.fill(line, 100) for line in result._advice.lines), sep="\n")
    print(console.files_line(folder))
    return result.summary


def _learn(cfg: DictConfig, source: Source, keys: dict[str, Any]) -> LogResult:
    spec, family = _spec(cfg, keys), _chosen_family(cfg)
    log = read_log(source, spec, family)
    study = Study.of(log, spec.randomised, whole_number("seed", cfg.seed, least=0))

    pooled = _pooled_categories(cfg, log)

    def new_agent() -> Agent:
        response: dict[str, Any] = {"family": log.family, "outside_option": log.outside_option}
        shared = log.schema.product_features
        agent = build_agent(
            cfg, log.x.shape[1], _price_range(log), product_features=shared, categories=pooled, **response
        )
        attach_schema(agent, log.schema)
        return agent

    complaints: list[str] = []
    with console.collect_warnings(complaints, hide=True):
        agent = new_agent()
        agent.fit(log.x, log.price, log.y, cost=log.cost)
    # The agents that are fitted here serve only the evaluation, so their warnings are dropped.
    with console.collect_warnings([], hide=True):
        findings = examine(agent, study, new_agent, may_hold=spec.price_range is None)
    cautions = [*findings.cautions, *(Caution("fit", sentence) for sentence in complaints)]
    cautions += [Caution("file", sentence, grave=False) for sentence in log.warnings]
    notices = list(log.notices)
    if OmegaConf.select(cfg, "model.family") == "auto":
        notices.append(f"Chose model={log.family} from the response; set model= to choose another.")
    title = Path(source).name if isinstance(source, str | os.PathLike) else "a data frame"
    return LogResult(agent, replace(findings, cautions=cautions), notices, title)


def _spec(cfg: DictConfig, keys: dict[str, Any]) -> LogSpec:
    settings: Any = OmegaConf.to_container(cfg.data, resolve=True)
    del settings["path"]
    known = [field.name for field in fields(LogSpec)]
    if unknown := [key for key in settings | keys if key not in known]:
        raise ValueError(f"{unknown[0]!r} is not a data key; the keys are {', '.join(sorted(known))}")
    return LogSpec(**settings | keys)


def _chosen_family(cfg: DictConfig) -> str | None:
    """Return the name of the built-in family that the user asked for, if any."""
    family = OmegaConf.select(cfg, "model.family", default="")
    target = family.get("_target_", "") if isinstance(family, DictConfig) else family
    name = str(target).rpartition(".")[2].lower()
    return name if name in FAMILIES else None


def _pooled_categories(cfg: DictConfig, log: OfferLog) -> dict[str, list[int]]:
    """Return the one-hot columns of each category that has too many levels for a coefficient to each column.

    Plain maximum likelihood pools nothing, and a price that is monotone in a column of x needs its columns.
    """
    keys = [f"{part}.{rule}" for part in ("guardrails", "policy") for rule in ("increasing", "decreasing")]
    rules = [rule for key in keys if (rule := OmegaConf.select(cfg, key)) is not None]
    ordered = [name for rule in rules for name in (rule if OmegaConf.is_list(rule) else [rule])]
    by_column = any(not isinstance(name, str) or "[" in name for name in ordered)
    if by_column or OmegaConf.select(cfg, "model.penalty") == 0:
        return {}
    many = (feature.name for feature in log.schema.features if len(feature.levels) > FEW_LEVELS)
    return {name: log.schema.columns_of(name) for name in many}


def _price_range(log: OfferLog) -> PriceRange:
    """Return the agent's price range.

    A log with one price gives no ground for another, so its range is widened only as far as an agent needs.
    """
    ranges = np.array(log.price_range, dtype=np.float64)
    low, high = ranges[..., 0], ranges[..., 1]
    ranges[..., 1] = np.where(high > low, high, low + 1e-6 * np.maximum(np.abs(low), 1e-3))
    return ranges.tolist()
