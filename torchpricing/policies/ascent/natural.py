"""Gradient ascent of a network on r̄_θ: the paper's step on the function, carried to the weights."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchpricing.core import Offers, Part, Problem, number, whole_number
from torchpricing.core.modules import seeded
from torchpricing.optim.search import best_prices
from torchpricing.policies.ascent.heads import Heads

if TYPE_CHECKING:
    from torchpricing.policies.network_policy import NetworkPolicy


_THOROUGH_ROUNDS = 30


class Ascent(Part):
    """Each customer's price should move by η ∇_a r̄_θ / κ, where κ is the curvature of their reward.

    The network follows by least squares weighted by κ, whose gradient in the weights is exactly the
    policy gradient. With `natural`, its last linear layer takes a Newton step: the natural gradient.
    The other layers take up to `steps` Adam steps, at `adam_rate` × η, while the share of the reward that
    is still to gain is above `tolerance`. Dividing by κ also brings back a price that is so high that the
    gradient has all but vanished.

    A share `other_costs` of each batch is given a made-up cost, so that the policy is ready for a change.
    """

    saved = ("rng", "rounds")

    def __init__(
        self,
        batch_size: int = 384,
        natural: bool = True,
        steps: int = 8,
        adam_rate: float = 0.03,
        tolerance: float = 3e-4,
        other_costs: float = 0.25,
    ) -> None:
        self.batch_size = whole_number("batch_size", batch_size, 2)
        self.natural, self.steps = natural, whole_number("steps", steps, 1)
        self.adam_rate, self.tolerance = number("adam_rate", adam_rate), number("tolerance", tolerance)
        self.other_costs = number("other_costs", other_costs, most=0.9)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.rng, self.rounds = problem.rng("ascent"), 0

    def attach(self, network: nn.Module, probe: Tensor) -> None:
        """Look at the network once, with `probe` [B, n_inputs] as its input."""
        self.heads = Heads(network, probe)
        if not self.natural:
            self.heads.layers = []
        solved = {id(p) for p in self.heads.parameters()}
        self._body = [p for p in network.parameters() if p.requires_grad and id(p) not in solved]
        self._adam: torch.optim.Adam | None = None
        self._adam_state: dict[int, Any] = {}
        before = torch.get_rng_state()
        with torch.no_grad():
            buffers = [buffer.clone() for buffer in network.buffers()]
            network.train()(probe)
            for buffer, kept in zip(network.eval().buffers(), buffers, strict=True):
                buffer.copy_(kept)
        self._draws = probe.device.type != "cpu" or not torch.equal(before, torch.get_rng_state())

    def state(self) -> dict[str, Any]:
        moments = self._adam.state_dict()["state"] if self._adam else self._adam_state
        return super().state() | {"adam": _copied(moments)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._adam, self._adam_state = None, _copied(state["adam"])

    def climb(
        self, policy: "NetworkPolicy", sample: Callable[[int], Offers], learning_rate: float, thorough: bool
    ) -> dict[str, float]:
        """One step, or more while the prices are far from the top."""
        size = self.batch_size * (4 if thorough else 1)
        for done in range(_THOROUGH_ROUNDS if thorough else 3):
            calm = min(1.0, 2.05 - 2 * done / _THOROUGH_ROUNDS)
            # By a third step, prices may be leaping to and fro across the peak; half a step ends that.
            rate = learning_rate / 2 if done == 2 and not thorough else learning_rate
            moved, left, norm = self._step(policy, sample(size), rate, calm, thorough)
            if thorough and moved < 0.01 and done >= 3 and (left < self.tolerance / 10 or not self._body):
                break
            if not thorough and moved < 0.25:
                break
        return {"gradient_norm": norm}

    def _step(
        self, policy: "NetworkPolicy", offers: Offers, rate: float, calm: float, thorough: bool
    ) -> tuple[float, float, float]:
        """How far prices moved in the policy's unit, the share left to gain, and ‖∇_a r̄‖."""
        # A thorough climb has the steps to serve other costs well without lagging at the real ones.
        x, cost, importance = self._with_other_costs(offers, 0.3 if thorough else 0.05)
        inputs = policy.inputs(x, cost)
        output, seen = self.heads.run(inputs)
        unclamped = torch.addcmul(policy.centre, output, policy.unit)
        price = unclamped.clamp(offers.low, offers.high)
        target, weight, reward, gradient = self._targets(policy, offers, x, cost, unclamped, price, rate)
        self.rounds += 1
        # Measuring the units costs a fifth of a step, so it waits unless something looks out of scale.
        due = self.rounds <= 4 or self.rounds % 8 == 0 or max(inputs.abs().max(), output.abs().max()) > 8
        if due and policy.rescale(offers, target.clamp(offers.low, offers.high)):
            inputs = policy.inputs(x, cost)
            output, seen = self.heads.run(inputs)
        goal = ((target - policy.centre) / policy.unit).float()
        weight = weight * policy.unit.square() * importance
        worth = float(reward.abs() @ importance[:, 0]) / max(float(weight.sum()), 1e-300)
        weight = (weight / weight.sum().clamp(min=1e-300)).float()
        start = output
        output = self._newton(output, seen, goal, weight * calm)
        left, gained = (
            float((weight * gap.square()).sum()) / max(2 * worth, 1e-300)
            for gap in (goal - output, output - start)
        )
        # A lag that is smaller than what the model has just moved by is lost in the model's own error.
        enough = self.tolerance / 10 if thorough else max(self.tolerance, gained)
        if self._body and (left > enough or not self.heads.layers):
            self._adam_steps(policy.network, inputs, goal, weight, rate * calm)
            output = self._newton(*self.heads.run(inputs), goal, weight * calm)
        moved = float((weight * (output - start).square()).sum().sqrt())
        return moved, left, float(gradient.square().sum(1).mean().sqrt())

    def _with_other_costs(self, offers: Offers, worth: float) -> tuple[Tensor, Tensor, Tensor]:
        """x, cost and each row's importance [B, 1]. A made-up cost is `worth` that much of a real one."""
        n, cost = int(self.other_costs * len(offers)), offers.cost.clone()
        reach = torch.minimum(1.2 * torch.maximum(offers.price[:n], cost[:n]), offers.high[:n])
        cost[:n] = reach * self.problem.tensor(self.rng.random((n, cost.shape[1])))
        importance = cost.new_ones(len(cost), 1)
        importance[:n] = worth
        return offers.x, cost, importance

    def _targets(
        self,
        policy: "NetworkPolicy",
        offers: Offers,
        x: Tensor,
        cost: Tensor,
        unclamped: Tensor,
        price: Tensor,
        rate: float,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where each price should go and the curvature that weighs it, [B, K]; r̄ [B]; its gradient."""
        radius = torch.maximum(policy.unit, (price - cost).abs() / 2)
        reward, gradient, curvature = policy.objective.derivatives(x, cost, price, 1e-3 * radius)
        gradient, curvature = gradient.nan_to_num(0.0, 0.0, 0.0), curvature.nan_to_num(0.0, 0.0, 0.0)
        # Where the reward is flat or convex, the step is as long as is trusted.
        curvature = torch.maximum(curvature, gradient.abs() / radius).clamp(min=1e-300)
        step = gradient / curvature
        if (shorter := _step_by_a_cliff(policy, offers, cost, price, reward, step, radius)) is not None:
            step, curvature = shorter, (reward.abs().mean() + 1e-100) / radius.square()
        wanted = price + min(rate, 1.0) * step
        # Past the edge and pushed outwards, a price is as good as it gets: it is only kept from straying.
        out = ((unclamped >= offers.high) & (gradient >= 0)) | ((unclamped <= offers.low) & (gradient <= 0))
        beyond = unclamped.clamp(offers.low - radius, offers.high + radius)
        margin = radius / 4
        wanted = wanted.clamp(offers.low - margin, offers.high + margin)
        # The floor gives a sensible price even to customers who are too unlikely to buy to matter.
        weight = torch.maximum(curvature, 0.03 * curvature.mean(0))
        wanted = torch.where(out & ((beyond - price).abs() > (wanted - price).abs()), beyond, wanted)
        weight = torch.where(out, weight / 20, weight)
        return wanted, weight, reward.nan_to_num(0.0, 0.0, 0.0), gradient.masked_fill(out, 0.0)

    def _newton(self, output: Tensor, seen: Tensor, goal: Tensor, weight: Tensor) -> Tensor:
        """Move the last layer towards `goal` [B, K]; returns the new output."""
        if not self.heads.layers:
            return output
        weighted = weight.T[:, None] * seen.T
        gram = (weighted @ seen).double()
        # Damping keeps what the batch says nothing about, such as a rare segment, as it was.
        damping = 4e-4 * self.batch_size / len(seen) * weight.sum(0, keepdim=True).T + 1e-30
        gram.diagonal(dim1=1, dim2=2).add_(damping)
        step = torch.linalg.solve_ex(gram, (weighted @ (goal - output).T[..., None]).double())[0][..., 0]
        step = step.float().nan_to_num(0.0, 0.0, 0.0)
        self.heads.move(step)
        return torch.addmm(output, seen, step.T)

    def _adam_steps(
        self, network: nn.Module, inputs: Tensor, goal: Tensor, weight: Tensor, rate: float
    ) -> None:
        if len(inputs) < 2:  # batch norm cannot train on one customer
            return
        if self._adam is None:  # built late, because torch's first optimiser takes seconds to import
            self._adam = torch.optim.Adam(self._body, betas=(0.8, 0.99), fused=True)
            self._adam.load_state_dict(self._adam.state_dict() | {"state": self._adam_state})
        self._adam.param_groups[0]["lr"] = self.adam_rate * rate
        network.train()
        try:
            with torch.enable_grad(), seeded(self.rng, inputs.device) if self._draws else nullcontext():
                for _ in range(self.steps):
                    loss = (weight * (network(inputs) - goal).square()).sum()
                    if not loss.isfinite():
                        break
                    gradients = torch.autograd.grad(loss, self._body, allow_unused=True)
                    for parameter, gradient in zip(self._body, gradients, strict=True):
                        parameter.grad = gradient
                    self._adam.step()
        finally:
            self._adam.zero_grad()
            network.eval()


@torch.no_grad()
def _step_by_a_cliff(
    policy: "NetworkPolicy",
    offers: Offers,
    cost: Tensor,
    price: Tensor,
    reward: Tensor,
    step: Tensor,
    radius: Tensor,
) -> Tensor | None:
    """A searched step [B, K] within `radius`, if Newton's `step` takes many customers over a cliff.

    Where sales have next to no noise, demand falls from all to nothing at one price. Below it the curvature
    gives no warning, and above it the gradient underflows.
    """
    if not ((step.abs() > 0.05 * radius).any(1) | (reward == 0)).double().mean() > 0.3:
        return None
    curve = policy.objective.curve(offers.x, cost)
    after = curve((price + step).clamp(offers.low, offers.high))
    if not ((after.abs() <= 0.05 * reward) & (price > cost).any(1)).double().mean() > 0.1:
        return None
    low, high = ((price + side * radius).clamp(offers.low, offers.high) for side in (-1, 1))
    # A little short of the top, as the network's own error would put half of the customers over it.
    return best_prices(curve, low, high) - 0.02 * radius - price


def _copied(moments: dict[int, Any]) -> dict[int, Any]:
    return {i: {name: t.to("cpu", copy=True) for name, t in entry.items()} for i, entry in moments.items()}
