"""Render report.html for a log, as one file that needs no network and runs no script."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np

from torchpricing.evaluation.offline.curves import Points, calibration
from torchpricing.evaluation.offline.findings import Findings
from torchpricing.evaluation.offline.intervals import Estimate
from torchpricing.evaluation.offline.value import PolicyValue
from torchpricing.evaluation.offline.wording import pretty
from torchpricing.reporting import CONSTANT, plots
from torchpricing.reporting.advice import METHODS, Advice, relative_gain, span

_SCALES = {
    "bernoulli": "the log-odds of a sale",
    "poisson": "the logarithm of the expected count",
    "quasi_poisson": "the logarithm of the expected amount",
    "gamma": "the logarithm of the expected amount",
    "gaussian": "the expected amount",
    "multinomial": "the log-odds of choosing a product over another",
}
_DEMAND = {"bernoulli": "share who buy", "multinomial": "share who choose it"}
_FLEXIBLE = re.compile(r"P\d\(.*\)|bend\(.*\)|(.*:)?S\d+\(.*\)")


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, so users' text stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchpricing.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": pretty, "span": span, "count": "{:,}".format}
    return environment.get_template(template).render(values)


def coefficient_values(
    summary: Mapping[str, Any], family: str, without: Sequence[str] = ()
) -> dict[str, Any]:
    """Prepare the rows for the templates' table of coefficients, with the flexible terms set apart.

    Constants are left out, and so are the names that begin with one of `without`.
    """
    rows: dict[str, list[dict[str, Any]]] = {"plain": [], "flexible": []}
    for name, row in summary["coefficients"].items():
        if name.startswith((CONSTANT, *without)):
            continue
        known = row["estimate"] is not None and row["std_error"] is not None
        interval = Estimate.around(row["estimate"], row["std_error"]) if known else None
        significant = interval is not None and interval.low * interval.high > 0
        shown = {"name": name, "interval": interval, "significant": significant, **row}
        rows["flexible" if _FLEXIBLE.match(name) else "plain"].append(shown)
    return {**rows, "scale": _SCALES.get(family, "the natural parameter")}


def log_report(findings: Findings, advice: Advice, summary: Mapping[str, Any], title: str) -> str:
    """Render the page for a log called `title`."""
    log = findings.study.log
    return render(
        "log.html",
        title=title,
        schema=log.schema,
        findings=findings,
        value=findings.value,
        advice=advice,
        doubtful=findings.doubtful,
        gain=relative_gain(findings),
        methods=METHODS,
        summary=summary,
        products=[_product(findings, advice, k) for k in range(len(log.schema.price))],
        coefficients=coefficient_values(summary, summary["model"]),
    )


def _calibration(value: PolicyValue, k: int) -> Points | None:
    """Compare the predicted demand with the observed, unless the stock hid some of that."""
    return None if value.tested.sold_out.any() else calibration(value.predicted[:, k], value.tested, k)


def _product(findings: Findings, advice: Advice, k: int) -> dict[str, Any]:
    """Gather the figures and plots that the page shows for product `k`."""
    log, value = findings.study.log, findings.value
    old, new = findings.study.sample.price[:, k], findings.new_price[:, k]
    slack = 0.005 * np.abs(old)
    product = {
        "name": (log.schema.products or log.schema.price)[k],
        "price": log.schema.price[k],
        "old": np.quantile(old, [0.05, 0.5, 0.95]),
        "new": np.quantile(new, [0.05, 0.5, 0.95]),
        "raised": np.mean(new > old + slack),
        "lowered": np.mean(new < old - slack),
        "elasticities": findings.elasticities[k],
        "plots": None,
    }
    if k < len(findings.curves):
        curves = findings.curves[k]
        label = _DEMAND.get(log.family, "mean demand")
        points = value and _calibration(value, k)
        if points:
            missed = np.abs(points.value - points.at) > points.error
            product["missed"] = f"{missed.sum()} of {len(missed)}"
        product["plots"] = {
            "demand": plots.demand_plot(curves, label),
            "reward": plots.reward_plot(curves, f"{advice.noun} per offer"),
            "histogram": plots.histogram_plot(old, new),
            "scatter": plots.scatter_plot(old, new, "old price", "new price", "unchanged"),
            "calibration": points and plots.calibration_plot(points),
        }
    return product
