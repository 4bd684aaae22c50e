"""The paper's theory in a simulated run: Theorem 2.4's constant, and the diagnostics for TensorBoard."""

from collections.abc import Callable

from omegaconf import DictConfig

from torchpricing.agent import Agent
from torchpricing.config import build_agent
from torchpricing.markets import Market
from torchpricing.paper import PaperModel
from torchpricing.paper.theory.diagnostics import Diagnostics, market_kernel_constants


def with_theorem_scale(cfg: DictConfig, market: Market) -> DictConfig:
    """Return `cfg` with `schedule.scale=theorem` replaced by this market's 30 C_H / ρ_H."""
    if cfg.schedule.get("scale") != "theorem":
        return cfg
    cfg = cfg.copy()
    cfg.schedule.scale = 1.0
    trial_agent = build_agent(cfg, market.n_features, market.price_range, family=market.family)
    constants = market_kernel_constants(trial_agent, market)
    if not constants.rho_h:
        raise ValueError("schedule.scale=theorem is infinite, because ρ_H is 0 here; give a number")
    cfg.schedule.scale = constants.theorem_scale
    return cfg


def diagnostic_scalars(agent: Agent, market: Market) -> Callable[[], dict[str, float]]:
    """Make a function that gives the `theory/` scalars. It gives none unless the model is the paper's."""
    if not isinstance(agent.model, PaperModel):
        return dict
    diagnostics = Diagnostics(agent, market)
    return lambda: {f"theory/{name}": value for name, value in diagnostics.values().items()}
