"""What TensorBoard shows of a run."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.evaluation.regret import Window
from torchpricing.markets import Customers, Market
from torchpricing.models import GLM
from torchpricing.paper import PaperGLM
from torchpricing.reporting.figures import demand_figure, prices_figure
from torchpricing.reporting.tensorboard import Board

_SAMPLE = 256  # customers on whom the agent is examined; they never enter its history
_FIRST_FIGURES, _FIGURE_RATIO = 2000, 4  # figures are slow to draw, so they come ever more rarely
_TAGS = {
    "epsilon": "exploration/epsilon",
    "test_rate": "exploration/test_rate",
    "trust_region": "policy/trust_region",
    "loss": "model/loss",
    "gradient_norm": "policy/gradient_norm",
    "learning_rate": "policy/learning_rate",
}


def record_window(board: Board, agent: Agent, market: Market, window: Window, last: bool) -> None:
    """Write one window's scalars and histograms, and now and then the figures. The agent is left as it is."""
    sample, step = market.sample_customers(_SAMPLE), window.step
    board.scalars(_outcome(window) | _learning(agent, market, sample), step)
    for name, price in zip(market.price_names, window.price.reshape(len(window.price), -1).T, strict=True):
        board.histogram("prices/quoted" if market.n_products == 1 else f"prices/{name}", price, step)
    if last or _figures_due(step) > _figures_due(step - len(window.customers)):
        board.figure("figures/prices", prices_figure(agent, market, sample), step)
        if agent.model.predicts:
            board.figure("figures/demand", demand_figure(agent, market, sample), step)


def record_log(board: Board, summary: Mapping[str, Any]) -> None:
    """A log is fitted once, so it has one point a tag: enough to set a sweep's jobs side by side."""
    rewards = {key: summary["evaluation"][key] for key in ("logged_reward", "policy_reward", "low", "high")}
    values = {f"evaluation/{key}": value for key, value in rewards.items()}
    values["model/log_likelihood"] = summary["log_likelihood"]
    board.scalars({tag: value for tag, value in values.items() if value is not None}, summary["rows"])


def theta_error(agent: Agent, market: Market) -> float:
    """‖θ − θ*‖ in raw units. NaN unless the truth is a GLM of the model's family, and the model holds it."""
    truth = market.true_coefficients()
    if truth is None or not isinstance(agent.model, GLM | PaperGLM):
        return math.nan
    if agent.model.family.name != market.family:
        return math.nan
    fitted = agent.model.coefficients(market.feature_names, market.price_names)
    # An interaction that the model leaves out counts as zero; any other missing name means another basis.
    if any(name not in fitted and ":" not in name for name in truth):
        return math.nan
    return math.hypot(*(fitted.get(name, (0.0,))[0] - truth.get(name, 0.0) for name in {**truth, **fitted}))


def _outcome(window: Window) -> dict[str, float]:
    # TensorBoard sorts tags, and at first shows only the first few: `cumulative` leads.
    return {
        "cumulative/regret": window.curve.regret,
        "cumulative/lost_percent": window.curve.lost_percent,
        "recent/lost_percent": window.lost_percent,
        "recent/reward": float(window.reward.mean()),
        "recent/best_reward": float(window.best_reward.mean()),
    }


def _learning(agent: Agent, market: Market, sample: Customers) -> dict[str, float]:
    scalars = {_TAGS.get(name, f"other/{name}"): value for name, value in agent.metrics().items()}
    if agent.model.predicts:
        x, limits = market.seller_view(sample), market.price_limits(sample)
        price = agent.recommend(x, sample.cost, **limits)
        demand = agent.demand(x, price, sample.cost, reference=limits.get("reference"))
        error = demand - market.demand(sample, price)
        scalars["model/demand_error"] = float(np.sqrt(np.mean(error**2)))
        scalars["model/theta_error"] = theta_error(agent, market)
        scalars["policy/lag"] = agent.lag(x, sample.cost, **limits)
    return scalars


def _figures_due(step: int) -> int:
    """How many times figures have been due by this step."""
    count = 0
    while _FIRST_FIGURES * _FIGURE_RATIO**count <= step:
        count += 1
    return count
