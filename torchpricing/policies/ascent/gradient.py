"""The method as it is usually stated: differentiate the mean of r̄_θ(x, φ(x)), and step a torch optimiser."""

import math
from functools import partial
from typing import Any, cast

import torch
from torch import nn

from torchpricing.core import Metrics, Offers, clamp_inward
from torchpricing.policies.ascent.base import AscentRule, OptimizerFactory
from torchpricing.policies.base import Policy, Sampler, prices_for
from torchpricing.policies.scales import Scales

_ADAM = partial(torch.optim.Adam, lr=0.01)
_LARGEST_NORM = 1.0  # gradients are clipped to this, as a steep demand curve gives rare and huge ones
_LEAST_SIZE = 1e-12  # of the price's unit; a smaller reward would overflow the network's float32 gradient
_THOROUGH_ROUNDS = 12  # a thorough climb repeats the steps this often, at a rate that falls towards 0


class GradientAscent(AscentRule):
    """Plain policy gradient, with any torch optimiser.

    Args:
        optimizer: It builds the optimiser from the weights. The default is Adam at a rate of 0.01. The
            agent's step size η multiplies the optimiser's own rate.
        batch_size: Past customers in each batch.
        steps: The optimiser's steps after each block of offers.
        other_costs: The share of a batch that gets a made-up cost, so that the policy is ready for a change.

    Raises:
        ValueError: If a setting is out of range, or the optimiser cannot be built.
    """

    fixed = ("optimizer",)

    def __init__(
        self,
        optimizer: OptimizerFactory | None = None,
        batch_size: int = 256,
        steps: int = 40,
        other_costs: float = 0.25,
    ) -> None:
        super().__init__(batch_size, steps, other_costs)
        self.optimizer = optimizer

    def attach(self, network: nn.Module, scales: Scales) -> None:
        super().attach(network, scales)
        self._build_optimizer(self.optimizer or _ADAM, [p for p in network.parameters() if p.requires_grad])

    def climb(self, policy: Policy, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        optimizer = cast(torch.optim.Optimizer, self.torch_optimizer)
        rounds = _THOROUGH_ROUNDS if thorough else 1
        for done in range(rounds):
            rate = optimizer.defaults["lr"] * learning_rate * (1 - done / rounds)
            optimizer.param_groups[0]["lr"] = rate
            size = self._measure(policy, sample(self.batch_size))
            with self._training():
                for _ in range(self.steps):
                    optimizer.step(partial(self._backward, policy, self._batch(sample, thorough)[0], size))
        return {"learning_rate": rate, "gradient_norm": self._norm}

    def _backward(self, policy: Policy, offers: Offers, size: float) -> Any:
        """Put the gradient of minus the mean reward into the weights, and return that loss."""
        policy.zero_grad()
        price = clamp_inward(prices_for(policy, offers), offers.low, offers.high)
        reward = policy.objective(offers.x, price, offers.cost, offers.reference)
        # Where nobody would buy there is no slope to follow, so those prices are led downwards.
        stranded = (price / self.scales.units(offers)).sum(1) * (reward == 0)
        loss = offers.weight @ (stranded - reward / size)
        loss.backward()
        self._norm = float(nn.utils.clip_grad_norm_(policy.parameters(), _LARGEST_NORM))
        if not math.isfinite(self._norm):  # one undefined reward must not spoil the weights
            policy.zero_grad(set_to_none=False)
        return loss.detach()

    @torch.no_grad()
    def _measure(self, policy: Policy, offers: Offers) -> float:
        """Update the scales, and return the reward's size, so that one rate suits cents and millions."""
        self.scales.update(offers, prices_for(policy, offers))
        reward = policy.objective(offers.x, prices_for(policy, offers), offers.cost, offers.reference)
        return max(float(reward.abs().nanmean()), _LEAST_SIZE * float(self.scales.unit.mean()))
