"""Render report.html for a table of sales by item, with the whole price list."""

import base64
import hashlib
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from torchpricing.data.offers.items import SEPARATOR
from torchpricing.evaluation.offline.findings import Findings
from torchpricing.evaluation.offline.price_list import UNCHANGED, PriceList
from torchpricing.evaluation.offline.wording import pretty
from torchpricing.models.glm.inputs import FEW_LEVELS
from torchpricing.reporting import plots
from torchpricing.reporting.advice import Advice, relative_gain
from torchpricing.reporting.report import coefficient_values, render

_SHOWN_ROWS = 100  # of the list at first; the page's script shows more on request


def sales_report(findings: Findings, advice: Advice, summary: Mapping[str, Any], title: str) -> str:
    """Render the page for a sales table called `title`."""
    prices, schema = findings.prices, findings.study.log.schema
    assert prices is not None
    script = (files(__package__) / "templates" / "price_list.js").read_text(encoding="utf-8")
    change, elasticity, curves = prices.change, prices.column("elasticity"), findings.curves[0]
    item = next(feature for feature in schema.features if feature.name == schema.item)
    by_level = [
        f"{feature.name}[" for feature in schema.features if feature.parts or len(feature.levels) > FEW_LEVELS
    ]
    units = prices.units.sum()
    return render(
        "sales.html",
        title=title,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        schema=schema,
        item=item,
        findings=findings,
        prices=prices,
        advice=advice,
        doubtful=findings.doubtful,
        gain=relative_gain(findings),
        units_change=prices.column("units_change").sum() / units if units > 0 else None,
        raised=int(np.sum(change >= UNCHANGED)),
        lowered=int(np.sum(change <= -UNCHANGED)),
        rows=_rows(prices, len(item.parts)),
        shown=_SHOWN_ROWS,
        summary=summary,
        elasticities=findings.elasticities[0],
        plots={
            "demand": plots.demand_plot(curves, f"units per item and {prices.period}", "item"),
            "reward": plots.reward_plot(curves, f"{advice.noun} per item and {prices.period}", "item"),
            "changes": plots.count_plot(100 * change, "change in price, %"),
            "elasticities": plots.count_plot(elasticity, "elasticity"),
        },
        coefficients=coefficient_values(summary, summary["model"], by_level),
    )


def _rows(prices: PriceList, n_parts: int) -> Iterator[dict[str, Any]]:
    """Format each item's cells, with the largest gain first."""
    table, change = prices.table, prices.change.tolist()
    order = np.argsort(-prices.column("profit_change"), kind="stable")
    for i, row in zip(order.tolist(), table[order].iter_rows(), strict=True):
        current, new, elasticity, low, high, units, profit, note = row[n_parts:]
        yield {
            "name": SEPARATOR.join(map(str, row[:n_parts])),
            "current": _money(current),
            "new": _money(new),
            "change": _signed(f"{change[i]:+.1%}"),
            "elasticity": f"{elasticity:.2f}",
            "interval": f"{low:.1f} to {high:.1f}",
            "units": _amount(units),
            "profit": _amount(profit),
            "note": note,
        }


def _money(price: float) -> str:
    return f"{price:,.2f}" if price >= 1 else f"{price:.3f}" if price >= 0.1 else pretty(price, 3)


def _amount(value: float) -> str:
    return _signed(f"{value:+,.{0 if abs(value) >= 100 else 1 if abs(value) >= 1 else 2}f}")


def _signed(text: str) -> str:
    """Drop the sign of a number that has been rounded to 0."""
    return text if text.strip("+-0.%") else text[1:]
