"""What the rules for training a policy network share: an optimiser, and batches of past customers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchpricing.core import (
    TINY,
    Metrics,
    Offers,
    Part,
    Problem,
    State,
    in_mode,
    number,
    seeded,
    whole_number,
)
from torchpricing.core.part import snapshot
from torchpricing.policies.base import Policy, Sampler
from torchpricing.policies.scales import Scales

OptimizerFactory = Callable[[Iterable[Tensor]], torch.optim.Optimizer]
"""Builds an optimiser for some weights, as `functools.partial(torch.optim.Adam, lr=0.01)` does."""

_EXAMPLE_ROWS = 8  # of the random input on which a network is examined
_COST_REACH = 1.2  # a made-up cost is at most this many times the offer's price
# What a made-up cost counts for, beside a real one. A thorough climb has the time to serve both well.
_OTHER_WEIGHT, _THOROUGH_OTHER_WEIGHT = 0.05, 0.3
_INPUTS_PER_BATCH, _MOST_BATCHES = 24, 4  # a network with many features would overfit one usual batch
_THOROUGH_BATCHES = 4  # a thorough climb has batches that are this many times larger, and so less noisy


class AscentRule(Part, ABC):
    """A rule by which a `NetworkPolicy` climbs r̄_θ. A subclass needs only `climb`.

    Like a torch optimiser, a rule keeps its state apart from the module that it trains.

    Args:
        batch_size: Past customers in each batch. With dozens of features, it is up to four times that.
        steps: The optimiser's steps after each block of offers.
        other_costs: The share of a batch that gets a made-up cost, so that the policy is ready for a change.

    Attributes:
        torch_optimizer: The optimiser, once a network is attached; None if it has no weights to train.

    Raises:
        ValueError: If a setting is out of range.
    """

    role = "Ascent"  # its name in a saved file
    saved: ClassVar[tuple[str, ...]] = ("rng",)

    def __init__(self, batch_size: int, steps: int, other_costs: float) -> None:
        self.batch_size = whole_number("batch_size", batch_size, 2)
        self.steps = whole_number("steps", steps, 1)
        self.other_costs = number("other_costs", other_costs, most=0.9)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.rng = problem.rng("ascent")

    def attach(self, network: nn.Module, scales: Scales) -> None:
        """Take the `network` to train, and its `scales`. A subclass builds its optimiser here."""
        self.network, self.scales = network, scales
        self.torch_optimizer: torch.optim.Optimizer | None = None
        with seeded(self.problem.rng("example"), self.problem.device), torch.no_grad():
            self._example = torch.randn_like(scales.gain.expand(_EXAMPLE_ROWS, -1), dtype=torch.float32)
            before = torch.get_rng_state()
            deepcopy(network).train()(self._example)
            self._draws = not self._example.is_cpu or not torch.equal(before, torch.get_rng_state())

    @abstractmethod
    def climb(self, policy: Policy, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        """Train the attached network.

        Args:
            policy: The policy that the network belongs to. It has the objective.
            sample: `sample(n)` draws n past offers.
            learning_rate: The step size η.
            thorough: Whether to climb all the way to the top.

        Returns:
            Metrics, with the step size that was taken as `learning_rate`.
        """

    def state_dict(self) -> State:
        moments = self.torch_optimizer.state_dict()["state"] if self.torch_optimizer else {}
        return super().state_dict() | {"optimizer": snapshot(moments)}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        if optimizer := self.torch_optimizer:
            optimizer.load_state_dict(optimizer.state_dict() | {"state": snapshot(state["optimizer"])})

    def _build_optimizer(self, factory: OptimizerFactory, weights: Sequence[Tensor]) -> None:
        try:
            self.torch_optimizer = factory(weights) if weights else None
        except (TypeError, ValueError) as error:
            raise ValueError(f"the optimizer cannot be built for the policy's weights: {error}") from error

    def _batch(self, sample: Sampler, thorough: bool) -> tuple[Offers, slice]:
        """Draw offers whose weights sum to 1. Returns them, and the rows whose costs are not made up."""
        batches = min(_MOST_BATCHES, 1 + len(self.problem.numeric) // _INPUTS_PER_BATCH)
        offers = sample(self.batch_size * max(batches, _THOROUGH_BATCHES * thorough))
        # A summary's weights are for pinning θ, so only a log's own count here.
        weight = offers.weight * offers.real
        offers = offers.replaced(weight=weight * offers.real.sum() / (weight.sum() + TINY) + 1 - offers.real)
        # Where the cost is the scale of the price, the network never sees it, and is ready for any.
        share = self.other_costs * ("cost" not in self.scales.row.factors)
        other = offers[: int(share * len(offers))]
        most = torch.minimum(_COST_REACH * torch.maximum(other.price, other.cost), other.high)
        other.cost = most * self.problem.tensor(self.rng.random(most.shape))
        other.weight *= _THOROUGH_OTHER_WEIGHT if thorough else _OTHER_WEIGHT
        offers.weight /= offers.weight.sum()
        return offers, slice(len(other), None)

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Put the network into training mode. If it has dropout, its draws follow the agent's seed."""
        draws = seeded(self.rng, self.problem.device) if self._draws else nullcontext()
        with in_mode(self.network, training=True), draws:
            yield
        self.network.zero_grad()
