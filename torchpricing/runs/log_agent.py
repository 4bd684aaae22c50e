"""Build an untrained agent that suits a log: its categories, its price range and its items' corridors."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from torchpricing.agent import Agent
from torchpricing.config import attach_schema, build_agent
from torchpricing.core import PriceRange
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline.corridor import ROOM
from torchpricing.evaluation.offline.movement import pricing_category
from torchpricing.evaluation.offline.study import Study
from torchpricing.models.glm.inputs import FEW_LEVELS
from torchpricing.policies import NetworkPolicy

_RANGE_ROOM = 2.0  # the factor by which the range of items exceeds their corridors, for new costs and items
_REFERENCE_ROOM = 10.0  # the same beyond the log's prices, where they are held to a reference
# Shrinking a level's effect leaks differences between levels into the price's. That matters once the price's
# variance between the levels, over that within them, is this many times the rows of a level.
_LEAKAGE = 0.01


def suited_to(cfg: DictConfig, log: OfferLog) -> DictConfig:
    """Return the config for this log. Items start from a constant elasticity, if the model can bend."""
    flexible = OmegaConf.select(cfg, "model.flexible") and OmegaConf.select(cfg, "model.penalty")
    if log.items and flexible and log.family != "gaussian":
        cfg = deepcopy(cfg)
        cfg.model.log_price = True
    return cfg


def agent_builder(cfg: DictConfig, study: Study, own_range: bool) -> Callable[[], Agent]:
    """Make the function that builds an untrained agent. `own_range` says that the user gave a price range."""
    log, schema, corridor = study.log, study.log.schema, study.corridor
    price_range: PriceRange = study.price_range
    if corridor is not None and not own_range:
        price_range = (corridor.min() / _RANGE_ROOM, max(corridor.max(), log.cost.max()) * _RANGE_ROOM)
    elif log.reference is not None and not own_range and log.price.min() > 0:
        # A later customer's reference may lie beyond the log's, so the limits are multiples of it.
        ratio = log.price / log.reference
        corridor = np.array([[ratio.min() * (1 - ROOM), ratio.max() * (1 + ROOM)]])
        price_range = (log.price.min() / _REFERENCE_ROOM, log.price.max() * _REFERENCE_ROOM)
    described: dict[str, Any] = {
        "family": log.family,
        "outside_option": log.outside_option,
        "product_features": schema.product_features,
        "categories": schema.coded_columns or _pooled_categories(cfg, study),
        "item": schema.item,
        "controls": [
            j
            for f in schema.features
            if f.is_period or f.kind == "control"
            for j in schema.columns_of(f.name)
        ],
    }

    def new_agent() -> Agent:
        agent = build_agent(cfg, log.x.shape[1], price_range, **described)
        attach_schema(agent, schema)
        if corridor is not None:
            if not isinstance(agent.policy, NetworkPolicy):
                key = "item" if log.items else "reference"
                raise ValueError(f"data.{key} needs a policy that is a network, such as policy=mlp or linear")
            agent.policy.set_band(agent.problem.tensor(corridor))
        return agent

    return new_agent


def _pooled_categories(cfg: DictConfig, study: Study) -> dict[str, list[int]]:
    """Return the one-hot columns of each category that has many levels, or levels with prices of their own.

    Plain maximum likelihood pools nothing, and a price that is monotone in a column of x needs its columns.
    """
    keys = [f"{part}.{rule}" for part in ("guardrails", "policy") for rule in ("increasing", "decreasing")]
    rules = [rule for key in keys if (rule := OmegaConf.select(cfg, key)) is not None]
    ordered = [name for rule in rules for name in (rule if OmegaConf.is_list(rule) else [rule])]
    by_column = any(not isinstance(name, str) or "[" in name for name in ordered)
    if by_column or OmegaConf.select(cfg, "model.penalty") == 0:
        return {}
    log = study.log
    many = [feature.name for feature in log.schema.features if len(feature.levels) > FEW_LEVELS]
    if category := pricing_category(log, study.sample):
        name, explained, n_levels = category
        if explained > 0.5 and explained * n_levels > _LEAKAGE * (1 - explained) * len(log.x):
            many.append(name)
    return {name: log.schema.columns_of(name) for name in many}
