"""Keep each customer's new price within a corridor around the prices offered to similar customers.

The log's overall price range is too loose a limit when prices are personal. If one customer always paid about
100 and another about 2,000, it would let a model that has seen neither price move charge the first customer
2,000.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.data.offers.items import group_quantile
from torchpricing.data.offers.log import Items
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.old_prices import OldPrices, Trend
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.policies import NetworkPolicy
from torchpricing.policies.monotone import Shaped

# Prices count as personal if the customer accounts for more than this share of their variance.
_PERSONAL = 0.5
_TAIL = 0.05  # This share of the offered prices lies beyond each side of the corridor.
_ROWS = 50_000
_STEP = 0.01  # of the price, to see which way demand goes
ROOM = 0.05
"""The share by which an item's new price, or its ratio to a reference, may go beyond those tried."""


def item_corridor(items: Items, price: Array) -> Array:
    """Give the lowest and the highest price [L, 2] that each item may get, from the log's `price` [N]."""
    low, high = (group_quantile(price, items.codes, share) for share in (_TAIL, 1 - _TAIL))
    current = price[items.last]
    return np.column_stack([np.minimum(low * (1 - ROOM), current), np.maximum(high * (1 + ROOM), current)])


def keep_rising_items(predictor: Predictor, last: LoggedOffers, corridor: Array) -> None:
    """Narrow the agent's `corridor` [L, 2] to the current price for each item whose demand rises with it.

    Its sales then say nothing of its best price, and the model would promise a gain from any rise. `last`
    holds each item's latest row.
    """
    lower, higher = (predictor.mean(last.at(last.price * (1 + step))) for step in (-_STEP, _STEP))
    policy = cast(NetworkPolicy, predictor.agent.policy)
    policy.set_band(predictor.tensor(np.where(higher > lower, last.price, corridor)))


def corridor_applies(agent: Agent, sample: LoggedOffers, rules: list[OldPrices]) -> bool:
    """Tell whether the old prices were personal, and the agent's policy may be put into a corridor.

    It may not if the user set guardrails or chose a monotone policy, because the corridor knows nothing of
    their rules.
    """
    guardrails = agent.guardrails
    limited = guardrails.needs_reference or any(guardrails.sources.values())
    ruled = limited or guardrails.ruled_columns or guardrails.target
    personal = all(rule.explained > _PERSONAL for rule in rules) or sample.has_reference
    free = isinstance(agent.policy, NetworkPolicy) and not isinstance(agent.policy.network, Shaped)
    return bool(personal and sample.price.min() > 0 and free and not ruled)


def _planes(sample: LoggedOffers) -> Array:
    """Fit the planes [2, F + K + 1, K] in (x, cost, 1) between which nine in ten offered prices lie.

    Both planes are multiples of the usual price. If the cost never varied in the log, a later change in it is
    passed on to the price in full.
    """
    sample = sample[:_ROWS]
    f, k = sample.x.shape[1], sample.price.shape[1]
    inputs = np.column_stack([sample.x, sample.cost])
    planes = np.zeros((2, f + k + 1, k))
    for product, price in enumerate(sample.price.T):
        trend = Trend.fit(inputs, price)
        ratios = np.quantile(price / np.maximum(trend(inputs), price.min()), [_TAIL, 1 - _TAIL])
        planes[..., product] = np.outer(ratios, [*trend.slope, trend.level - trend.centre @ trend.slope])
        if not np.ptp(sample.cost[:, product]):
            planes[:, f + product, product] = 1.0
            planes[:, -1, product] -= sample.cost[0, product]
    return planes


def fit_corridor(sample: LoggedOffers) -> Callable[[Agent], Agent]:
    """Make the function that keeps an agent in the corridor, which follows the reference if there is one."""
    relative = sample.has_reference
    ends = np.quantile(sample.price / sample.reference, [[_TAIL, 1 - _TAIL]]) if relative else _planes(sample)

    def confine(agent: Agent) -> Agent:
        if isinstance(policy := agent.policy, NetworkPolicy):
            (policy.set_band if relative else policy.set_corridor)(agent.problem.tensor(ends))
        return agent

    return confine
