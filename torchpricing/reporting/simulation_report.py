"""Render report.html for a simulated run, where the truth is known."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array, squeezed
from torchpricing.evaluation.offline.sample import as_columns
from torchpricing.evaluation.regret import RegretCurve, percent
from torchpricing.markets import Customers, Market
from torchpricing.reporting import plots
from torchpricing.reporting.advice import reward_noun
from torchpricing.reporting.report import coefficient_values, render

_CUSTOMERS, _CURVE_POINTS, _MOST_PRODUCTS = 500, 41, 4


def write_simulation_report(
    path: Path, agent: Agent, market: Market, curve: RegretCurve, summary: Mapping[str, Any]
) -> None:
    """Write the page for an `agent` that has served the `market`; neither is changed."""
    customers, noun = market.sample_customers(_CUSTOMERS), reward_noun(agent.reward)
    best = as_columns(market.best_price(customers, agent.reward))
    learned = as_columns(agent.recommend(customers.x, cost=customers.cost))
    most = float(market.expected_reward(customers, squeezed(best), agent.reward).mean())
    earned = float(market.expected_reward(customers, squeezed(learned), agent.reward).mean())
    page = render(
        "simulation.html",
        title="a simulated market",
        summary=summary,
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
    grid, rows = np.linspace(market.low[k], market.high[k], _CURVE_POINTS), []
    for level in grid:
        price = squeezed(np.where(np.arange(best.shape[1]) == k, level, best))
        demands = agent.demand(customers.x, price), market.demand(customers, price)
        modelled = agent.expected_reward(customers.x, price, customers.cost)
        true = market.expected_reward(customers, price, agent.reward)
        rows.append([*(as_columns(demand)[:, k].mean() for demand in demands), modelled.mean(), true.mean()])
    curves = np.array(rows).T
    return {
        "demand": plots.truth_plot(grid, curves[0], curves[1], "mean demand"),
        "reward": plots.truth_plot(grid, curves[2], curves[3], f"{reward_noun(agent.reward)} per offer"),
        "scatter": scatter,
    }
