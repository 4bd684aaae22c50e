"""What the guardrails do as the agent learns: follow the typical customer, and steer to the book's target."""

import numpy as np
import torch
from torch import Tensor

from torchpricing.agent.learner import Learner
from torchpricing.agent.quoting import Customers, explore, policy_price
from torchpricing.core import Offers
from torchpricing.guardrails import Guardrails

_RECENT = 8192  # customers whose mean demand stands for the book's
_MOST_ROUNDS = 30


def steer(rails: Guardrails, learner: Learner, epsilon: float, thorough: bool = False) -> None:
    """Do what is due. `thorough` is for after a log or a change of rules, and goes on to convergence."""
    history, target = learner.history, rails.target
    if not history.size:
        return
    if rails.shaped and (thorough or learner.seen >= rails.typical_due):
        rails.note_typical(history.offers(), learner.seen)
    if target is None or (learner.seen < target.due and not thorough):
        return

    def prices(offers: Offers, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        x, cost, low, high = (v.cpu().numpy() for v in (offers.x, offers.cost, offers.low, offers.high))
        if rails.grid:  # these offers may be older than the grid
            low = rails.grid.up(low)
            high = np.maximum(low, rails.grid.down(high))
        customers = Customers(x, cost, (low, high))
        own = policy_price(learner.policy, rails, customers)
        # After a log the target is for the recommended prices, as the agent may never explore.
        offered = own if thorough else explore(learner.kernel, rails, customers, own, epsilon, rng)[0]
        return rails.problem.tensor(own), rails.problem.tensor(offered)

    target.plan(learner.seen, learner.age)
    rate = 1.0 if thorough else learner.lr_schedule(max(1, learner.age))
    with torch.inference_mode(False), torch.enable_grad():
        offers = history.offers(0 if thorough else max(0, history.size - _RECENT))
        for _ in range(_MOST_ROUNDS if thorough else 3):
            missed = target.step(learner.objective, offers, prices, learner.seen, rate)
            if missed:
                learner.policy.improve(history.sample, rate, thorough and missed < 0.02)
            if missed < (1e-3 if thorough else 0.05):
                break
