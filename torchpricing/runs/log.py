"""A run on a log of past offers, which fits an agent, evaluates it and writes the results."""

import os
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchpricing.agent import Agent
from torchpricing.agent.logs import RISING_DEMAND
from torchpricing.config import compose
from torchpricing.core import StrPath, logger, whole_number
from torchpricing.data import LogSpec, read_log, write_csv
from torchpricing.data.tables.sources import Source
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.findings import Findings
from torchpricing.evaluation.offline.study import Study
from torchpricing.models.families import FAMILIES
from torchpricing.reporting.advice import advise
from torchpricing.runs import console, outputs
from torchpricing.runs.log_agent import agent_builder, suited_to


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
        prices: For a sales table, what prices.csv holds, as a polars frame with one row for each item. It is
            None for a log with no `item`.
    """

    def __init__(self, agent: Agent, findings: Findings, notices: list[str], title: str) -> None:
        self.agent, self._findings, self._title = agent, findings, title
        self._advice = advise(findings, agent.reward)
        log = findings.study.log
        schema, self.prices = log.schema, findings.prices.table if findings.prices else None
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
                    agent, schema.feature_names, schema.products or schema.price, findings.errors.sandwich()
                ),
            }
            | _price_list_summary(findings)
        )

    def write(self, folder: StrPath) -> None:
        """Write report.html, agent.pt, coefficients.csv and summary.json, and for a sales table prices.csv.

        Args:
            folder: Where to write them. It is made if need be, and earlier results in it are replaced.

        Raises:
            OSError: If the folder, the report, the agent or the summary cannot be written.
            DataError: If a CSV file cannot be written.
        """
        # This is imported here, because matplotlib is slow to load and only the report needs it.
        from torchpricing.reporting.report import log_report
        from torchpricing.reporting.sales_report import sales_report

        folder = Path(folder)
        outputs.prepare_folder(folder)
        report = sales_report if self._findings.prices else log_report
        page = report(self._findings, self._advice, self.summary, self._title)
        outputs.write_text(folder / outputs.REPORT_FILE, page)
        if self.prices is not None:
            write_csv(self.prices, folder / outputs.PRICES_FILE)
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
    with console.stages(4) as begin:
        result = _learn(cfg, str(cfg.data.path), {}, begin)
        begin("writing")
        result.write(folder)
    outputs.print_messages(result.summary["notices"], result.summary["warnings"])
    print(*(textwrap.fill(line, 100) for line in result._advice.lines), sep="\n")
    print(console.files_line(folder))
    return result.summary


def _price_list_summary(findings: Findings) -> dict[str, Any]:
    if (prices := findings.prices) is None:
        return {}
    totals = {"current_units": prices.units.sum(), "units_change": prices.column("units_change").sum()}
    totals |= {"current_profit": prices.reward.sum(), "profit_change": prices.gain._asdict()}
    return {"price_list": {"items": len(prices.table), "period": prices.period} | totals}


def _learn(
    cfg: DictConfig, source: Source, keys: dict[str, Any], begin: Callable[[str], object] = str
) -> LogResult:
    """Read, fit and judge. `begin` is told the name of each stage."""
    spec, family = _spec(cfg, keys), _chosen_family(cfg)
    begin("reading")
    log = read_log(source, spec, family)
    cfg, seed = suited_to(cfg, log), whole_number("seed", cfg.seed, least=0)
    study = Study(log, spec.randomised, seed, bool(OmegaConf.select(cfg, "model.log_price")))
    new_agent = agent_builder(cfg, study, own_range=spec.price_range is not None)
    begin("fitting")
    complaints: list[str] = []
    with console.collect_warnings(complaints, hide=True):
        agent = study.fit(new_agent)
    begin("judging")
    # The agents that are fitted here serve only the evaluation, so their warnings are dropped.
    with console.collect_warnings([], hide=True):
        findings = Findings(agent, study, new_agent, may_confine=spec.price_range is None)
    # The evaluation has a closer look at rising demand than the agent does.
    findings.cautions += [Caution("fit", text) for text in complaints if text != RISING_DEMAND]
    findings.cautions += [Caution("file", sentence, grave=False) for sentence in log.warnings]
    notices = list(log.notices)
    if study.discount > 1:
        notices.append(
            f"An item's neighbouring periods share their luck, so {study.discount:.1f} rows count as one."
        )
    if OmegaConf.select(cfg, "model.family") == "auto":
        notices.append(f"Chose model={log.family} from the response; set model= to choose another.")
    title = Path(source).name if isinstance(source, str | os.PathLike) else "a data frame"
    return LogResult(agent, findings, notices, title)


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
    given = str(target).rpartition(".")[2].lower()
    return next((name for name, kind in FAMILIES.items() if given in (name, kind.__name__.lower())), None)
