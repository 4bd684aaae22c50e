"""Keep prices near those that similar customers were offered, where the log's range says nothing of them.

If one customer always paid about 100 and another about 2,000, the log's range would let a model that has
seen neither move charge the first 2,000.
"""

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.evaluation.offline.old_prices import OldPrices, Trend
from torchpricing.evaluation.offline.sample import Sample
from torchpricing.policies import NetworkPolicy
from torchpricing.policies.monotone import Shaped

_PERSONAL = 0.5  # the share of the price's variance that the customer must account for
_TAIL = 0.05
_ROWS = 50_000


def corridor_applies(agent: Agent, sample: Sample, rules: list[OldPrices]) -> bool:
    """Not under a user's guardrails, or a monotone policy, which the corridor knows nothing of."""
    guardrails = agent.guardrails
    ruled = (
        guardrails.needs_reference
        or any(guardrails.sources.values())
        or guardrails.shaped
        or guardrails.target
    )
    personal = all(rule.explained > _PERSONAL for rule in rules) and sample.price.min() > 0
    free = isinstance(agent.policy, NetworkPolicy) and not isinstance(agent.policy.network, Shaped)
    return bool(personal and free and not ruled)


def fit_corridor(sample: Sample) -> Array:
    """The planes [2, F + K + 1, K] in (x, cost, 1) between which nine in ten of the offered prices lie.

    Both are multiples of the usual price. A cost that never varied in the log is passed on in full.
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


def apply_corridor(agent: Agent, planes: Array | None) -> None:
    """Put the agent's policy into a corridor, if there is one."""
    if planes is not None and isinstance(agent.policy, NetworkPolicy):
        agent.policy.hold(agent.problem.tensor(planes))
