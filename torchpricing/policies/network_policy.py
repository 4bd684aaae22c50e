"""A policy made from any network: raw units go in, and admissible prices come out."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpricing.core import Metrics, Offers, Problem, autograd_on, clamp_inward, logger, seeded, unshared
from torchpricing.policies.ascent.base import AscentRule
from torchpricing.policies.ascent.natural import NaturalAscent
from torchpricing.policies.base import Policy, Sampler
from torchpricing.policies.monotone import Shaped
from torchpricing.policies.networks import MLP
from torchpricing.policies.scales import Scales
from torchpricing.rewards import Objective, Profit

_LOSS_LEADER_ROWS = 64  # customers on whom the objective is asked whether it gains from a price below cost
_FOLLOWED_ROWS = 256  # customers who give the typical scale, price and cost
_SMALL_LOSS = 1e-3  # of the range: how far below the cost that price lies
_ROUNDING = 1e-12  # of the usual reward; a smaller gain is none


class NetworkPolicy(Policy):
    """φ(x) = clamp(centre + unit × network(standardised features and costs)).

    The scales are part of the `state_dict`. A new policy takes them from the first batch that it is trained
    on, by the agent or by a loop of your own.

    The price is clamped to the range, and is at least the cost unless the objective gains from a lower one.
    A clamped price still passes on the gradients that point back inside. Behind a sigmoid they would vanish.

    Args:
        architecture: A class or a function that builds the network as `architecture(n_inputs, n_outputs)`.
        ascent: How the agent trains the network. The default is `NaturalAscent()`.

    Attributes:
        network: The network, in float32.
        scales: The centres and units of its inputs and its output.
        least_margin: For each product [K], 0 if its price is kept at or above the cost, and −∞ if not.

    Raises:
        ValueError: If `architecture` is a built network, or does not build one of the right shape.
    """

    saved = ("corridor", "band", "least_margin")
    fixed = ("architecture",)
    replaceable = ("ascent",)

    def __init__(
        self, architecture: Callable[[int, int], nn.Module] = MLP, ascent: AscentRule | None = None
    ) -> None:
        super().__init__()
        if isinstance(architecture, nn.Module) or not callable(architecture):
            raise ValueError(
                "the policy must be a class or function that builds a network as Net(n_inputs, n_outputs), "
                f"not a {type(architecture).__name__} object; functools.partial can give it further arguments"
            )
        self.architecture = architecture
        self.ascent = NaturalAscent() if ascent is None else ascent
        self.least_margin, self._any_losses = torch.tensor(-math.inf), True
        self._rules: dict[str, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "ascent" and "network" in self._modules:  # a new rule takes over the trained network
            self._attach(value)
        super().__setattr__(name, value)

    def set_objective(self, objective: Objective) -> None:
        super().set_objective(objective)
        # This is a first guess, until `improve` has customers to ask the objective about.
        self._allow_losses([type(objective.reward) is not Profit] * objective.model.problem.n_products)

    def after_load(self) -> None:
        self._any_losses = bool(self.least_margin.any())  # most quotes can then save an operation

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.scales = Scales(problem)
        self.set_corridor(None)
        with seeded(problem.rng("network"), problem.device):
            self.network = self._build(len(self.scales.gain), problem.n_products)
        self._attach(self.ascent)
        self.eval()

    def forward(self, x: Tensor, cost: Tensor, reference: Tensor | None = None) -> Tensor:
        """Price the customers `x`, given their `cost`, and their `reference` [B, K] if they have one."""
        # nn.Module's attribute look-up takes as long as an operation on a few customers.
        modules: Any = self._modules
        buffers: Any = self._buffers
        scales = modules["scales"]
        if training := torch.is_grad_enabled():
            self.problem.check_shapes(x, cost=cost, reference=cost if reference is None else reference)
        if first := training and len(x) and not scales.measured:
            self._start(x, cost, reference)
        size = scales.size(x, cost, reference)
        price = scales.price(modules["network"](scales.inputs(x, cost, size)), size)
        if reference is not None and not first:  # an untrained policy charges the reference
            price = torch.where(scales.measured | ~(reference > 0), price, reference)
        if first and price.requires_grad:  # the scales stay only if this batch is trained on
            price.register_hook(scales.keep)
        if buffers["corridor"].ndim > 1:
            ends = torch.cat([x, cost], 1).double() @ self.corridor[:, :-1] + self.corridor[:, -1:]
            price = clamp_inward(price, ends[0], ends[1])
        if buffers["band"].ndim > 1:
            price = clamp_inward(price, *self._band(x, reference))
        clamp = clamp_inward if training else torch.clamp_
        price = clamp(price, cost + buffers["least_margin"] if self._any_losses else cost, buffers["high"])
        return clamp(price, buffers["low"], buffers["high"])

    def improve(self, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        plain = type(self.objective.reward) is Profit and not self.objective.bonus and len(self.low) == 1
        self._allow_losses([False] if plain else self._loss_leaders(sample(_LOSS_LEADER_ROWS)))
        if self.band.ndim > 1:
            sample = partial(self._sample_within_band, sample)
        self._follow_model(sample)
        leaps = isinstance(self.ascent, NaturalAscent) and not self.objective.model.single_peaked
        if len(self.scales.gap) and not leaps:
            self.scales.set_gap([])
        return self.ascent.climb(self, sample, learning_rate, thorough)

    def restrict(self, rules: Mapping[str, list[int]]) -> bool:
        """Wrap the architecture so that it keeps the `rules` whatever its weights, and build it anew."""
        if (wanted := {rule: columns for rule, columns in rules.items() if columns}) == self._rules:
            return False
        if self.corridor.ndim > 1 or self.band.ndim > 1:  # their edges may break the rules
            logger.warning("With new rules on features, prices are no longer held near those of the log.")
        self._rules = wanted
        with autograd_on():
            self.bind(self.problem)
        return True

    def set_corridor(self, corridor: Tensor | None) -> None:
        """Keep each price between two linear functions of the customer.

        Args:
            corridor: The coefficients [2, F + K + 1, K] of the lower and the upper function, on the
                features, the costs and 1. None sets the prices free, also from a band.
        """
        self.corridor = self.low.new_zeros(0) if corridor is None else corridor
        if corridor is None:
            self.band = self.low.new_zeros(0)

    def set_band(self, band: Tensor) -> None:
        """Keep each price near those that its item, or its reference price, has had.

        Args:
            band: For an agent of items, the lowest and the highest price [items, 2] of each, in the order of
                their codes; later items are free. Otherwise, those two as multiples [1, 2] of the reference.
        """
        free = torch.cat([self.low, self.high])[None]
        self.band = band if self.problem.item is None else torch.cat([band, free])

    hold = set_corridor  # the name that release 1.0 gave it

    def _band(self, x: Tensor, reference: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the band's two ends [B, K] for the customers `x`."""
        if (item := self.problem.item) is not None:
            ends = self.band[item.rows(x, len(self.band) - 1)]
            return ends[:, :1], ends[:, 1:]
        if reference is None:
            return self.low, self.high
        known, (least, most) = reference > 0, self.band[0]
        low = torch.where(known, least * reference, self.low)
        return low, torch.where(known, most * reference, self.high)

    def _sample_within_band(self, sample: Sampler, n: int) -> Offers:
        offers = sample(n)
        low, high = (end.clamp(offers.low, offers.high) for end in self._band(offers.x, offers.reference))
        return offers.replaced(low=low, high=high.maximum(offers.cost.minimum(offers.high)))

    def _start(self, x: Tensor, cost: Tensor, reference: Tensor | None) -> None:
        """Take the scales from the first batch of a training loop of the user's own."""
        fields = {"x": x, "cost": cost} | ({} if reference is None else {"reference": reference})
        blank = Offers.of(self.problem, len(x), **{name: v.detach().cpu() for name, v in fields.items()})
        offers = blank.tensors(self.problem.device)
        self.scales.row.measure(offers, offers.weight)
        if (offers.reference > 0).any():
            self.scales.row.set_exponents({"reference": 1.0}, offers)
        self.scales.start(offers)

    def _follow_model(self, sample: Sampler) -> None:
        """Take over the model's scale for each row, and what it has learned of the levels."""
        model, scales = self.objective.model, self.scales
        if scales.embedding or scales.row.factors or (model.row_scale and model.row_scale.factors):
            hidden = self._rules.get("hidden", ())
            scales.follow(model, offers := sample(_FOLLOWED_ROWS), self._allowed_factors(hidden), hidden)
            if not scales.measured:
                scales.start(offers)

    def _allowed_factors(self, hidden: Collection[int]) -> list[str]:
        """List the factors of the model's scale that break none of the rules on features."""
        if (scale := self.objective.model.row_scale) is None:
            return []
        numeric = self.problem.numeric
        curved = self.network.curved.tolist() if isinstance(self.network, Shaped) else []
        ruled = {*hidden, *(numeric[j] for j in curved if j < len(numeric))}
        barred = {f"x{j}" for j in ruled} | ({"cost"} if max(curved, default=-1) >= len(numeric) else set())
        return [name for name in scale.factors if name not in barred and scale.source(name) not in ruled]

    def _attach(self, ascent: AscentRule) -> None:
        ascent.bind(self.problem)
        ascent.attach(self.network, self.scales)

    def _build(self, width: int, k: int) -> nn.Module:
        architecture, device = self.architecture, self.problem.device
        place = {column: j for j, column in enumerate(self.problem.numeric)}  # among the network's inputs
        rules: Any = {
            rule: [place[column] for column in self._rules[rule] if column in place]
            for rule in ("hidden", "increasing", "decreasing")
            if rule in self._rules
        }
        try:
            network = Shaped(width, k, architecture, **rules) if rules else architecture(width, k)
            if not isinstance(network, nn.Module):
                raise TypeError(f"it gave a {type(network).__name__}, which is no torch.nn.Module")
            network = unshared(network, self.problem).to(device, torch.float32).eval()
            output = network(torch.zeros(2, width, dtype=torch.float32, device=device))
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"the policy network cannot be built and run as Net({width}, {k}): {error}"
            ) from error
        if not isinstance(output, Tensor) or output.shape != (2, k):
            got = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(f"the policy network must map [B, {width}] to [B, {k}]; for B = 2 it gave {got}")
        if not any(p.requires_grad for p in network.parameters()):
            raise ValueError("the policy network has no parameters to train")
        return network

    def _allow_losses(self, allowed: list[bool]) -> None:
        self.least_margin = self.objective.model.problem.tensor([-math.inf if on else 0.0 for on in allowed])
        self.after_load()

    def _loss_leaders(self, offers: Offers) -> list[bool]:
        """Return whether the objective gains from selling each product below its cost.

        It can for revenue, under a demand target, or for a product that helps to sell another. Half of
        the customers are given costs from across the range, so that the answer outlasts a change of cost.
        """
        cost, span = offers.cost.clone(), self.high - self.low
        cost[::2] = self.low + span * torch.linspace(0, 1, len(cost[::2])).to(cost)[:, None]
        curve = self.objective.curve(offers.x, cost, offers.reference)
        usual = offers.price + cost - offers.cost

        def reward(k: int, price: Tensor) -> Tensor:
            """Return r̄_θ [B] with the product k at `price`, and the others at their usual margins."""
            prices = usual.clone()
            prices[:, k] = price[:, k]
            return curve(prices.clamp(self.low, self.high))

        gains = [reward(k, cost - _SMALL_LOSS * span) - reward(k, cost) for k in range(len(span))]
        return (torch.stack(gains) > _ROUNDING * curve(offers.price).abs().nanmean()).any(1).tolist()
