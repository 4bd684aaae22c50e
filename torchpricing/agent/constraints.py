"""What the guardrails need as the agent learns: the typical customer, and the multiplier of a target."""

import numpy as np

from torchpricing.agent.learner import Learner
from torchpricing.core import autograd_on

_RECENT = 8192  # customers whose mean demand stands for that of all
# The most Newton steps, and the share of the target that may be missed.
_ONLINE, _THOROUGH = (3, 0.05), (30, 1e-3)
_NEARLY_MET = 0.02  # further from the target than this, a thorough climb would be wasted


def follow_guardrails(learner: Learner, thorough: bool = False) -> None:
    """Do what is due. `thorough` is for after a log or a change of rules, and goes on to convergence."""
    quoter, history = learner.quoter, learner.history
    guardrails, target = quoter.guardrails, quoter.guardrails.target
    if guardrails.ruled_columns and history.size and (thorough or learner.seen >= guardrails.typical_due):
        guardrails.note_typical(history.offers(), learner.seen)
    if target is None or not history.size or (learner.seen < target.due and not thorough):
        return
    # After a log the target is for the recommended prices, as the agent may never explore.
    epsilon, rate = (0.0, 1.0) if thorough else (learner.epsilon, learner.learning_rate)
    target.plan(learner.seen, learner.age)
    customers = history.offers(0 if thorough else max(0, history.size - _RECENT)).arrays()
    if grid := guardrails.grid:  # these offers may be older than the grid
        customers.low = grid.up(customers.low)
        customers.high = np.maximum(customers.low, grid.down(customers.high))
    (rounds, tolerance), problem = _THOROUGH if thorough else _ONLINE, learner.problem
    with autograd_on():
        for _ in range(rounds):
            own = quoter.recommend(customers)
            customers.price = quoter.explore(customers, own, epsilon, target.rng)[0]
            offers = customers.tensors(problem.device)
            if missed := target.step(learner.objective, offers, problem.tensor(own), learner.seen, rate):
                learner.climb(rate, thorough and missed < _NEARLY_MET)
            if missed < tolerance:
                break
