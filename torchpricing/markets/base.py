"""What every simulated market shares: a stream of customers, their responses, and the optimum."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.core import Array, ArrayLike, PriceRange, Problem, State
from torchpricing.markets.noise import Noise
from torchpricing.optim.search import best_prices
from torchpricing.rewards import Profit, Reward

DemandCurve = Callable[[Tensor], Tensor]
"""Maps the prices [B, K] offered to given customers to their responses' natural parameters [B, K]."""

_BLOCK = 2048  # customers drawn at once; part of what a seed means, so changing it changes every run
_PARAMETERS, _CUSTOMERS, _RESPONSES, _SAMPLES = range(4)  # independent random streams of one seed


@dataclass(frozen=True)
class Customers:
    """B customers: features x [B, F], cost [B] or [B, K], and time [B], their places in the stream."""

    x: Array
    cost: Array
    time: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | NDArray[np.integer] | NDArray[np.bool_]) -> "Customers":
        return Customers(self.x[rows], self.cost[rows], self.time[rows])


class Market(ABC):
    """A seller's world, with its truth in the open.

    A subclass says who comes (`draw`) and how they answer a price (`demand_curve`), and takes its own
    parameters from `self.rng`. The customers depend on the seed alone, not on the prices or on how many are
    asked for at once, so that two agents can be compared on the same people.

    Prices, costs and responses are [B] for one product and [B, K] for several.

    Args:
        family: The responses' family: bernoulli, poisson, gaussian, gamma or multinomial.
        price_range: (low, high), or one such pair a product.
        feature_names: A name for each of the F features.
        seed: Draws the market's parameters, its customers and their responses.
        dispersion: The Gaussian's variance, or one over the Gamma's shape.
        overdispersion: For counts, the spread of a hidden factor on each customer's log rate.
    """

    def __init__(
        self,
        family: str,
        price_range: PriceRange,
        feature_names: Sequence[str],
        seed: int = 0,
        dispersion: float = 1.0,
        overdispersion: float = 0.0,
    ) -> None:
        problem = Problem(len(feature_names), price_range, seed=seed)
        self.family, self.seed = family, problem.seed
        self.feature_names = list(feature_names)
        self.n_features, self.n_products = problem.n_features, problem.n_products
        self.low, self.high = problem.low, problem.high
        pairs = list(zip(self.low.tolist(), self.high.tolist(), strict=True))
        self.price_range: PriceRange = pairs[0] if self.n_products == 1 else pairs
        self.price_names = ["price"] if len(pairs) == 1 else [f"product_{k + 1}" for k in range(len(pairs))]
        self.noise = Noise(family, dispersion, overdispersion)
        self.position = 0
        self.rng = np.random.default_rng([seed, _PARAMETERS])
        self._response_rng = np.random.default_rng([seed, _RESPONSES])
        self._kept_block: tuple[int, Customers] | None = None

    @abstractmethod
    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        """The features [B, F] and costs of customers who arrive at the given times [B]."""

    @abstractmethod
    def demand_curve(self, customers: Customers) -> DemandCurve:
        """These customers' true natural parameter, as a function of their prices."""

    def true_coefficients(self) -> dict[str, float] | None:
        """Today's coefficients in raw units, named as the model names them; None if no GLM is true."""
        return None

    def next_customers(self, n: int) -> Customers:
        """The next n customers of the stream."""
        customers = self.customers_between(self.position, self.position + n)
        self.position += n
        return customers

    def customers_between(self, start: int, stop: int) -> Customers:
        """The stream's customers from `start` up to `stop`, past or future. The position stays."""
        if not 0 <= start < stop:
            raise ValueError(f"no customers lie between {start} and {stop}; ask for at least one")
        parts = [
            self._block(index)[max(start - index * _BLOCK, 0) : stop - index * _BLOCK]
            for index in range(start // _BLOCK, (stop - 1) // _BLOCK + 1)
        ]
        # Joining copies, so nothing that a caller does to the arrays reaches the kept block.
        x, cost = np.concatenate([p.x for p in parts]), np.concatenate([p.cost for p in parts])
        return Customers(x, cost, np.arange(start, stop))

    def sample_customers(self, n: int) -> Customers:
        """n customers from outside the stream, as they would come today; the same ones at each call."""
        time = np.full(n, self.position)
        return Customers(*self.draw(np.random.default_rng([self.seed, _SAMPLES]), time), time)

    def demand(self, customers: Customers, price: ArrayLike) -> Array:
        """The true mean response at these prices."""
        return self._public(self._mean(customers, price))

    def respond(self, customers: Customers, price: ArrayLike) -> Array:
        """Random responses to these prices. A choice among products is one-hot, or all zeros."""
        return self._public(self.noise.sample(self._mean(customers, price), self._response_rng))

    def expected_reward(self, customers: Customers, price: ArrayLike, reward: Reward | None = None) -> Array:
        """The true mean reward [B] at these prices; profit unless another reward is given."""
        return self._reward_curve(customers, reward)(self._columns(customers, price)).detach().numpy()

    def best_price(self, customers: Customers, reward: Reward | None = None) -> Array:
        """The prices in the range that earn the most. It is a search: ask for many customers at once."""
        low, high = self._columns(customers, self.low), self._columns(customers, self.high)
        return self._public(best_prices(self._reward_curve(customers, reward), low, high).detach().numpy())

    def state_dict(self) -> State:
        """Where the stream stands, as plain values."""
        return {"position": self.position, "responses": json.dumps(self._response_rng.bit_generator.state)}

    def load_state_dict(self, state: State) -> None:
        """Carry on from `state_dict()` of a market built with the same arguments."""
        self.position = state["position"]
        self._response_rng.bit_generator.state = json.loads(state["responses"])

    def _block(self, index: int) -> Customers:
        if self._kept_block is None or self._kept_block[0] != index:
            time = np.arange(index * _BLOCK, (index + 1) * _BLOCK)
            x, cost = self.draw(np.random.default_rng([self.seed, _CUSTOMERS, index]), time)
            self._kept_block = index, Customers(x, cost, time)
        return self._kept_block[1]

    def _mean(self, customers: Customers, price: ArrayLike) -> Array:
        return self.noise.family.mean(self.demand_curve(customers)(self._columns(customers, price))).numpy()

    def _reward_curve(self, customers: Customers, reward: Reward | None) -> Callable[[Tensor], Tensor]:
        chosen = Profit() if reward is None else reward
        curve = self.demand_curve(customers)
        x, cost = torch.from_numpy(customers.x), self._columns(customers, customers.cost)
        return lambda price: self.noise.expected_reward(chosen, curve(price), x, price, cost)

    def _columns(self, customers: Customers, price: ArrayLike) -> Tensor:
        """Prices as [B, K], from one for each customer or one for all."""
        values, shape = np.asarray(price, dtype=np.float64), (len(customers), self.n_products)
        if self.n_products == 1 and values.shape == shape[:1]:
            values = values[:, None]
        if values.shape not in (shape, shape[1:], ()):
            raise ValueError(
                f"price has shape {values.shape}, for {shape[0]} customers and {shape[1]} product(s)"
            )
        if not np.isfinite(values).all():
            raise ValueError("price holds NaN or infinity")
        return torch.from_numpy(np.full(shape, values))

    def _public(self, values: Array) -> Array:
        return values[:, 0] if self.n_products == 1 else values
