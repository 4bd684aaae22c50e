"""Figures of what an agent has learned, against a simulated market's truth."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpricing.agent import Agent
from torchpricing.core import squeezed
from torchpricing.evaluation.offline.offers import as_columns
from torchpricing.markets import Customers, Market

_MOST_PANELS = 4
_CURVE_POINTS = 81
_WIDE, _LOG_MARGIN = 8.0, 1.2  # Prices that differ by the first factor get a logarithmic axis.
# The customers that are shown lie at these quantiles of the best price.
_SHOWN_CUSTOMERS = {"a thrifty": 0.1, "a middling": 0.5, "a keen": 0.9}


def demand_figure(agent: Agent, market: Market, customers: Customers) -> Figure:
    """Plot learned and true demand against the price for a few customers, with a panel for each product.

    A dot marks each customer's best price. The other products stay at their best prices.
    """
    best = as_columns(market.best_price(customers, agent.reward))
    low, high = market.price_bounds(customers)
    figure, panels = _panels(market, "Demand: learned (solid), true (dashed)")
    for product, axes in enumerate(panels):
        ranked = np.argsort(best[:, product])
        shown = _SHOWN_CUSTOMERS if market.n_features else {"every": 0.5}
        for colour, (name, quantile) in enumerate(shown.items()):
            row = ranked[int(quantile * len(ranked))]
            same = customers[np.full(_CURVE_POINTS + 1, row)]
            grid = np.linspace(low[row, product], high[row, product], _CURVE_POINTS)
            price = np.tile(best[row], (_CURVE_POINTS + 1, 1))  # The last row stays at the best price.
            price[:-1, product] = grid
            true = as_columns(market.demand(same, price))[:, product]
            x, reference = market.seller_view(same), market.price_limits(same).get("reference")
            learned = as_columns(agent.demand(x, squeezed(price), same.cost, reference=reference))[:, product]
            axes.plot(grid, learned[:-1], color=f"C{colour}", label=f"{name} customer")
            axes.plot(grid, true[:-1], "--", price[-1, product], true[-1], "o", color=f"C{colour}")
        axes.set(xlabel="price", ylabel="mean demand", xscale=_scale(best[:, product]))
    panels[0].legend(frameon=False, fontsize=8)
    return figure


def prices_figure(agent: Agent, market: Market, customers: Customers) -> Figure:
    """Plot the policy's price against the best price for each customer, with a panel for each product."""
    best = as_columns(market.best_price(customers, agent.reward))
    x, limits = market.seller_view(customers), market.price_limits(customers)
    learned = as_columns(agent.recommend(x, customers.cost, **limits))
    figure, panels = _panels(market, "Prices: the best policy is the dashed line")
    for product, axes in enumerate(panels):
        both = np.concatenate([best[:, product], learned[:, product]])
        margin = 0.05 * max(np.ptp(both), np.abs(both).max()) or 1.0
        ends, scale = (both.min() - margin, both.max() + margin), _scale(both)
        ends = (both.min() / _LOG_MARGIN, both.max() * _LOG_MARGIN) if scale == "log" else ends
        axes.plot(ends, ends, "--", color="grey")
        axes.scatter(best[:, product], learned[:, product], s=12, alpha=0.5, linewidths=0)
        axes.set(xlabel="best price", ylabel="policy's price", xscale=scale, yscale=scale)
        axes.set(xlim=ends, ylim=ends)
    return figure


def _scale(prices: np.ndarray) -> str:
    return "log" if prices.max() > _WIDE * prices.min() > 0 else "linear"


def _panels(market: Market, title: str) -> tuple[Figure, list[Axes]]:
    count = min(market.n_products, _MOST_PANELS)
    rows, columns = math.ceil(count / 2), min(count, 2)
    # The figure is small, because TensorBoard shrinks a picture to fit its card.
    figure = Figure(figsize=(1.6 + 2.4 * columns, 1.0 + 2.2 * rows), dpi=100, layout="constrained")
    figure.suptitle(title, fontsize=11)
    panels = [figure.add_subplot(rows, columns, 1 + index) for index in range(count)]
    for axes, name in zip(panels, market.price_names, strict=False):
        axes.set_title(name if market.n_products > 1 else "", fontsize=10)
        axes.grid(alpha=0.3)
    return figure, panels
