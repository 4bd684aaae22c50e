"""Render report.html for a simulated run, where the truth is known."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array, squeezed
from torchpricing.evaluation.offline.offers import as_columns
from torchpricing.evaluation.regret import RegretCurve, percent
from torchpricing.markets import Customers, Market
from torchpricing.reporting import plots
from torchpricing.reporting.advice import reward_noun
from torchpricing.reporting.report import coefficient_values, render

_CUSTOMERS, _CURVE_POINTS, _MOST_PRODUCTS = 500, 41, 4
_WIDE, _RELATIVE_ENDS = 4.0, (75.0, 130.0)


def write_simulation_report(
    path: Path, agent: Agent, market: Market, curve: RegretCurve, summary: Mapping[str, Any]
) -> None:
    """Write the page for an `agent` that has served the `market`; neither is changed."""
    customers, noun = market.sample_customers(_CUSTOMERS), reward_noun(agent.reward)
    best = as_columns(market.best_price(customers, agent.reward))
    x, limits = market.seller_view(customers), market.price_limits(customers)
    learned = as_columns(agent.recommend(x, customers.cost, **limits))
    most = float(market.expected_reward(customers, squeezed(best), agent.reward).mean())
    earned = float(market.expected_reward(customers, squeezed(learned), agent.reward).mean())
    page = render(
        "simulation.html",
        title="a simulated market",
        summary=summary,
        cautions=[{"sentence": sentence, "grave": False} for sentence in summary["warnings"]],
        noun=noun,
        family=agent.model.family.name,
        n_customers=_CUSTOMERS,
        final_percent=max(0.0, percent(most - earned, most)),
        regret_plot=plots.line_plot(curve.customers, curve.regrets, "regret"),
        lost_plot=plots.line_plot(curve.customers, curve.lost_percents, f"% of the best {noun} lost"),
        products=[
            {"name": name, **_product_plots(agent, market, customers, best, learned, k)}
            for k, name in enumerate(market.price_names[:_MOST_PRODUCTS])
        ],
        coefficients=coefficient_values(summary, agent.model.family.name),
    )
    path.write_text(page, encoding="utf-8")


def _product_plots(
    agent: Agent, market: Market, customers: Customers, best: Array, learned: Array, k: int
) -> dict[str, str]:
    """Draw the plots of product `k`, while the other products stay at their best prices."""
    scatter = plots.scatter_plot(best[:, k], learned[:, k], "best price", "policy's price", "perfect")
    if not agent.model.predicts:
        return {"scatter": scatter}
    x, reference = market.seller_view(customers), market.price_limits(customers).get("reference")
    low, high = (bound[:, k] for bound in market.price_bounds(customers))
    # Where best prices differ widely, no one price says anything, so each is shown relative to the best.
    relative = bool(best[:, k].max() > _WIDE * best[:, k].min() > 0)
    unit = best[:, k : k + 1] / 100 if relative else 1.0
    start, end = _RELATIVE_ENDS if relative else (low.min(), high.max())
    grid, rows = np.linspace(start, end, _CURVE_POINTS), []
    axis = "% of the best price" if relative else "price"
    for level in grid:
        price = squeezed(np.where(np.arange(best.shape[1]) == k, level * unit, best))
        demands = agent.demand(x, price, customers.cost, reference=reference), market.demand(customers, price)
        modelled = agent.expected_reward(x, price, customers.cost, reference=reference)
        true = market.expected_reward(customers, price, agent.reward)
        rows.append([*(as_columns(demand)[:, k].mean() for demand in demands), modelled.mean(), true.mean()])
    curves, noun = np.array(rows).T, reward_noun(agent.reward)
    return {
        "demand": plots.truth_plot(grid, curves[0], curves[1], "mean demand", axis),
        "reward": plots.truth_plot(grid, curves[2], curves[3], f"{noun} per offer", axis),
        "scatter": scatter,
    }
