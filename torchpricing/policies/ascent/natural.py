"""The policy gradient, preconditioned by the reward's curvature and kept within a trust region."""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchpricing.core import TINY, Metrics, Offers, Problem, number
from torchpricing.policies.ascent.base import AscentRule, OptimizerFactory
from torchpricing.policies.ascent.heads import Heads, Pass
from torchpricing.policies.ascent.peaks import Peaks, highest_peaks, valley
from torchpricing.policies.base import Policy, Sampler
from torchpricing.policies.scales import Scales
from torchpricing.rewards import Objective


class _Budget(NamedTuple):
    """How long a climb goes on."""

    rounds: int
    settled: float
    """A step that moves prices by less than this share of the trusted distance may be the last."""
    lag: float
    """The share of `tolerance` that may then be left to gain."""
    gain: float
    """The multiple of `tolerance` that the step may have gained, as a short one gains much at a cliff."""


class _Step(NamedTuple):
    """A Newton step from `start` to `target` for B offers. `reward` is [B], and the other tensors [B, K]."""

    offers: Offers
    size: Tensor | float
    start: Tensor
    target: Tensor
    weight: Tensor
    reward: Tensor
    gradient: Tensor
    curvature: Tensor


_ONLINE = _Budget(rounds=8, settled=0.25, lag=math.inf, gain=math.inf)  # the next block carries on
_THOROUGH = _Budget(rounds=30, settled=0.02, lag=0.1, gain=1.0)
_BETAS = (0.8, 0.99)  # Adam's memory is short, as its targets move with every block
_DIFFERENCE = 1e-3  # of the trusted distance: the step over which the curvature is measured
_LEAST_WEIGHT = 0.03  # of the mean, so that customers who are unlikely to buy still get a sensible price
_BEYOND_WEIGHT = 0.05  # for a price that is rightly beyond its bound, and only has to stay near it
_POOR, _GOOD = 0.25, 0.75  # the usual shares of the predicted gain at which a trust region shrinks and grows
# Measuring the scales costs a fifth of a round, so it waits unless an input or an output is this large.
_RESCALE_EVERY, _OUT_OF_SCALE = 8, 8.0
_HIGHER = 0.02  # the share by which another peak must be higher for a price to leap there
_LEAST_TRUST = 1e-3  # so that the region can always grow back within a few blocks


class NaturalAscent(AscentRule):
    """Moves each customer's price by η ∇_a r̄_θ / κ, where κ is the curvature of their reward.

    That is a Newton step in the price. The network follows it by least squares weighted by κ, whose gradient
    in the weights is exactly the policy gradient. Dividing by κ also brings back a price that is so high that
    its gradient has all but vanished.

    No price is moved further than a trust region allows. The region shrinks when a step gains much less than
    predicted, as at a cliff in demand, and grows back when it gains as much. A step that loses is undone.

    Args:
        batch_size: Past customers in each batch.
        natural: Whether the network's last linear layer takes a Newton step, which is the natural gradient.
            The optimiser trains all other weights.
        steps: The optimiser's steps on each batch.
        adam_rate: The default optimiser's learning rate at η = 1.
        tolerance: The optimiser rests while less than this share of the reward is left to gain.
        other_costs: The share of a batch that gets a made-up cost, so that the policy is ready for a change.
        optimizer: It builds an optimiser from the weights, in place of Adam.

    Attributes:
        trust: The size of the trust region, as a share of the longest step, which is half of the margin.

    Raises:
        ValueError: If a setting is out of range, or the optimiser cannot be built.
    """

    saved = (*AscentRule.saved, "trust", "rounds")
    fixed = ("optimizer",)

    def __init__(
        self,
        batch_size: int = 512,
        natural: bool = True,
        steps: int = 8,
        adam_rate: float = 0.03,
        tolerance: float = 3e-4,
        other_costs: float = 0.25,
        optimizer: OptimizerFactory | None = None,
    ) -> None:
        super().__init__(batch_size, steps, other_costs)
        self.natural, self.optimizer = natural, optimizer
        self.adam_rate, self.tolerance = number("adam_rate", adam_rate), number("tolerance", tolerance)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.trust, self.rounds = 1.0, 0

    def attach(self, network: nn.Module, scales: Scales) -> None:
        super().attach(network, scales)
        self.heads = Heads(network, self._example if self.natural else None, self.batch_size)
        solved = {id(p) for p in self.heads.parameters()}
        others = [p for p in network.parameters() if p.requires_grad and id(p) not in solved]
        self._build_optimizer(self.optimizer or partial(torch.optim.Adam, betas=_BETAS, fused=True), others)

    def climb(self, policy: Policy, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        budget, rate = _THOROUGH if thorough else _ONLINE, min(1.0, learning_rate)  # 1 is a full Newton step
        if len(self.scales.gap):
            self.trust = 1.0
        leaping = not policy.objective.model.single_peaked and self.problem.n_products == 1
        for _ in range(budget.rounds):
            offers, real = self._batch(sample, thorough)
            offers.low = (offers.cost + cast(Tensor, policy.least_margin)).clamp(offers.low, offers.high)
            size = self.scales.size(offers.x, offers.cost, offers.reference)
            run = self.heads.run(self.scales.inputs(offers.x, offers.cost, size))
            if peak := highest_peaks(policy.objective, offers) if leaping else None:
                best, second = ((p if size is None else p / size)[real] for p in (peak.price, peak.second))
                self.scales.set_gap(valley(best, second, self.scales.unit))
            start = self.scales.price(run.output, size)
            step = self._newton_step(policy.objective, offers, size, start, rate, peak)
            self.rounds += 1
            due = self.rounds <= _RESCALE_EVERY or self.rounds % _RESCALE_EVERY == 0
            due = due or float(max(run.inputs.abs().max(), run.output.abs().max())) > _OUT_OF_SCALE
            if rescaled := due and self.scales.update(offers[real], step.target[real]):
                run = self.heads.run(self.scales.inputs(offers.x, offers.cost, size))
            before, trust = [weight.detach().clone() for weight in self.network.parameters()], self.trust
            price, settled = self._follow(step, run, rate, budget)
            # Across a valley, some prices always land on the wrong side, and later steps mend that.
            gained = rescaled or len(self.scales.gap) or self._judge(policy.objective, step, price, before)
            if leaping and not gained:  # that says nothing of how far a Newton step may go, so try one
                leaping, self.trust = False, trust
            if gained and settled and not rescaled:
                break
        norm = float(step.gradient.square().sum(1).mean().sqrt())
        return {"learning_rate": rate, "gradient_norm": norm, "trust_region": self.trust}

    def _newton_step(
        self,
        objective: Objective,
        offers: Offers,
        size: Tensor | None,
        start: Tensor,
        rate: float,
        peak: Peaks | None,
    ) -> _Step:
        """Find each price's target, where `start` [B, K] are the network's prices before any bound."""
        cost, price = offers.cost, start.clamp(offers.low, offers.high)
        scale = 1.0 if size is None else size
        radius = self.trust * torch.maximum(self.scales.unit * scale, (price - cost).abs() / 2)
        expansion = objective.derivatives(offers.x, cost, price, _DIFFERENCE * radius, offers.reference)
        reward, gradient, curvature = (values.nan_to_num(0.0, 0.0, 0.0) for values in expansion)
        curvature = torch.maximum(curvature, gradient.abs() / radius)  # this keeps the step within the region
        # Where nobody would buy there is no slope to follow, so the price goes back towards the cost.
        move = torch.where(curvature > 0, gradient / curvature, (cost - price).clamp(-radius, radius))
        weight = curvature
        if peak is not None:  # for these the step is no Newton step, so it predicts no gain
            near = reward[:, None] + move * (gradient - curvature * move / 2)
            far = (peak.height > near + _HIGHER * near.abs()) & ((peak.price - price).abs() > radius)
            move = torch.where(far, peak.price - price, move)
            weight = torch.where(far, peak.curvature.maximum(weight), weight)
            gradient, curvature = gradient * ~far, curvature * ~far
        weight = weight * scale**2
        weight = (torch.maximum(weight, _LEAST_WEIGHT * weight.mean(0)) + TINY) * offers.weight[:, None]
        beyond = (start - price) * move > 0
        weight = torch.where(beyond, _BEYOND_WEIGHT * weight, weight)
        return _Step(offers, scale, start, price + rate * move, weight, reward, gradient * ~beyond, curvature)

    def _follow(self, step: _Step, run: Pass, rate: float, budget: _Budget) -> tuple[Tensor, bool]:
        """Fit the network to the targets. Returns its new prices, and whether the climb may end here."""
        goal = ((step.target / step.size - self.scales.centre) / self.scales.unit).float()
        weight = step.weight * self.scales.unit.square()
        to_reward = float(weight.sum() / (2 * step.offers.weight @ step.reward.abs() + TINY))
        weight = (weight / weight.sum()).float()
        output = self.heads.fit(run, goal, weight)
        lag = to_reward * float((weight * (goal - output).square()).sum())  # the share of reward left to gain
        gain = to_reward * float((weight * (output - run.output).square()).sum())
        # Online, a lag that is smaller than the last gain is lost in the model's own error.
        enough = min(budget.lag * self.tolerance, max(self.tolerance, gain))
        if self.torch_optimizer and (lag > enough or not self.heads.layers):
            self._regress(run.inputs, goal, weight, rate * self.trust)
            output = self.heads.fit(self.heads.run(run.inputs), goal, weight)
        moved = float((weight * (output - run.output).square()).sum().sqrt())
        caught_up = lag <= budget.lag * self.tolerance or not self.torch_optimizer
        small = moved < budget.settled * self.trust and not gain > budget.gain * self.tolerance
        return self.scales.price(output) * step.size, caught_up and small

    @torch.no_grad()
    def _judge(self, objective: Objective, step: _Step, price: Tensor, before: list[Tensor]) -> bool:
        """Resize the region by what the new `price` gains, and undo a loss. Returns whether all went well."""
        offers, price = step.offers, price.clamp(step.offers.low, step.offers.high)
        move = price - step.start.clamp(offers.low, offers.high)
        predicted = float(offers.weight @ (move * (step.gradient - step.curvature * move / 2)).sum(1))
        gain = objective.curve(offers.x, offers.cost, offers.reference)(price)
        gain = gain.nan_to_num(0.0, 0.0, 0.0) - step.reward
        # A loss within the tolerance is the price of serving unlikely buyers too.
        actual = float(offers.weight @ (gain + self.tolerance * step.reward.abs()))
        if poor := actual < _POOR * max(0.0, predicted):
            self.trust = max(_LEAST_TRUST, self.trust / 2)
        elif actual > _GOOD * predicted:
            self.trust = min(1.0, 2 * self.trust)
        if actual < 0:
            for parameter, old in zip(self.network.parameters(), before, strict=True):
                parameter.copy_(old)
        return not poor

    def _regress(self, inputs: Tensor, goal: Tensor, weight: Tensor, rate: float) -> None:
        """Let the optimiser move the network's output for `inputs` towards `goal` [B, K]."""
        optimizer = cast(torch.optim.Optimizer, self.torch_optimizer)
        group = optimizer.param_groups[0]
        group["lr"] = rate * (optimizer.defaults["lr"] if self.optimizer else self.adam_rate)

        def backward() -> Any:
            optimizer.zero_grad()
            loss = (weight * (self.network(inputs) - goal).square()).sum()
            if loss.isfinite():
                loss.backward(inputs=group["params"])
            return loss.detach()

        with self._training():
            for _ in range(self.steps):
                optimizer.step(backward)
