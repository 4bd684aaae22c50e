"""The report's plots, as SVG images that a page can hold.

Users' text never enters a plot, where matplotlib would read `$…$` as mathematics and lack most scripts'
letters; it goes in the captions.
"""

import base64
import io
import re
import threading
from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchpricing.core import Array
from torchpricing.evaluation.offline.curves import Curves, Points
from torchpricing.evaluation.offline.wording import pretty

_MODEL, _NEW, _GREY, _INK = "#1f5fa8", "#c2570c", "#8a929c", "#1c2430"
_DOTS = 600
# The salt of the SVG's ids is a global setting of matplotlib, so only one thread at a time may set it.
_LOCK = threading.Lock()


def demand_plot(curves: Curves, label: str, whose: str = "customer") -> str:
    """Plot the mean demand against the price. `whose` says what has a usual price."""
    raw, adjusted = curves.observed, curves.adjusted
    differs = (np.abs(raw.value - adjusted.value) > adjusted.error / 2).any()
    return _image(_curve(curves, curves.demand, adjusted, label, whose, raw if differs else None))


def reward_plot(curves: Curves, label: str, whose: str = "customer") -> str:
    """Plot the mean reward against the price."""
    return _image(_curve(curves, curves.reward, curves.adjusted_reward, label, whose))


def calibration_plot(points: Points) -> str:
    """Plot observed against predicted demand."""
    axes = _axes("predicted demand", "observed demand")
    ends = points.at.min(), points.at.max()
    axes.plot(ends, ends, "--", color=_GREY, lw=1, label="perfect")
    axes.errorbar(*points, fmt="o", ms=4, lw=1, color=_MODEL, label="rows")
    return _image(axes)


def histogram_plot(old: Array, new: Array) -> str:
    """Plot the distributions of the old prices [N] and of the new."""
    axes = _axes("price", "% of customers")
    low, high = np.quantile(np.concatenate([old, new]), [0.001, 0.999])
    margin = 0.02 * max(high - low, 0.1 * abs(high)) or 1.0
    edges = np.linspace(low - margin, high + margin, 31)
    for prices, colour, name in ((old, _GREY, "old"), (new, _NEW, "new")):
        shares = 100 * np.histogram(prices.clip(low, high), edges)[0] / len(prices)
        axes.stairs(shares, edges, fill=True, alpha=0.6, color=colour, label=name)
    return _image(axes)


def count_plot(values: Array, label: str) -> str:
    """Plot how many items have each of the `values` [L]."""
    axes = _axes(label, "items")
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.05 * (high - low) or 0.5
    edges = np.linspace(low - margin, high + margin, int(np.clip(2 * len(values) ** 0.5, 8, 30)))
    axes.hist(values.clip(low, high), edges.tolist(), color=_MODEL, rwidth=0.9)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _image(axes)


def scatter_plot(x: Array, y: Array, x_label: str, y_label: str, diagonal: str) -> str:
    """Plot two prices [N] against each other for the first customers. `diagonal` labels the line y = x."""
    axes = _axes(x_label, y_label)
    x, y = x[:_DOTS], y[:_DOTS]
    ends = min(x.min(), y.min()), max(x.max(), y.max())
    axes.plot(ends, ends, "--", color=_GREY, lw=1, label=diagonal)
    axes.plot(x, y, "o", ms=3, mew=0, alpha=0.4, color=_NEW, label="a customer")
    return _image(axes)


def line_plot(customers: Array, values: Array, label: str) -> str:
    """Plot a running total or share against the number of customers."""
    axes = _axes("customers", label)
    axes.plot(customers, values, color=_MODEL, marker="o" if len(values) < 2 else "")
    axes.set_ylim(bottom=0)
    return _image(axes)


def truth_plot(price: Array, learned: Array, true: Array, label: str, axis: str) -> str:
    """Plot a learned curve beside the simulator's true one. `axis` names the unit of `price`."""
    axes = _axes(axis, label)
    axes.plot(price, learned, color=_MODEL, label="learned")
    axes.plot(price, true, "--", color=_INK, lw=1.2, label="true")
    return _image(axes)


def _curve(
    curves: Curves, line: Points, dots: Points, label: str, whose: str, raw: Points | None = None
) -> Axes:
    axes = _axes(f"price, % of the {whose}'s usual one" if curves.relative else "price", label)
    axes.plot(line.at, line.value, color=_MODEL, label="model")
    axes.errorbar(*dots, fmt="o", ms=4, lw=1, color=_INK, label="observed")
    if raw is not None:
        axes.plot(raw.at, raw.value, "o", ms=4, mfc="none", color=_GREY, label="observed, raw")
    (low, high), lower, upper = axes.get_ylim(), line.value - line.error, line.value + line.error
    # An interval that has blown up must not flatten the curve.
    axes.set_ylim(max(min(low, lower.min()), 2 * low - high), min(max(high, upper.max()), 2 * high - low))
    axes.fill_between(line.at, lower, upper, color=_MODEL, alpha=0.2, lw=0)
    axes.axvline(curves.means[0], color=_GREY, ls=":", label="old mean")
    axes.axvline(curves.means[1], color=_NEW, ls="--", label="new mean")
    for start, end in ((line.at[0], curves.tried[0]), (curves.tried[1], line.at[-1])):
        if end > start:
            axes.axvspan(start, end, color=_GREY, alpha=0.15, lw=0)
    return axes


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(4.4, 3.3), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: pretty(round(value, 12), 6)))
    return axes


def _image(axes: Axes) -> str:
    """Render the plot as a data URL. The same numbers always give the same bytes."""
    figure = cast(Figure, axes.figure)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9, columnspacing=1.2)
    text = io.StringIO()
    with _LOCK, matplotlib.rc_context({"svg.hashsalt": "torchpricing", "svg.fonttype": "path"}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = re.sub(r"\s+", " ", text.getvalue()[text.getvalue().index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
