"""What every simulated market shares: a stream of customers, their responses, and the optimum."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.core import Array, ArrayLike, PriceRange, Problem, State, squeezed
from torchpricing.markets.noise import Noise
from torchpricing.optim import best_prices
from torchpricing.rewards import Profit, Reward

DemandCurve = Callable[[Tensor], Tensor]
"""Maps the prices [B, K] offered to given customers to their responses' natural parameters [B, K]."""

# Customers are drawn in blocks of this size. Changing it would change the customers of every seed.
_BLOCK = 2048
# These number the independent random streams of one seed.
_PARAMETERS, _CUSTOMERS, _RESPONSES, _SAMPLES = range(4)


@dataclass(frozen=True)
class Customers:
    """A batch of B simulated customers. Indexing it with a slice, indices or a mask gives a smaller batch.

    Attributes:
        x: Their features, [B, F].
        cost: The cost of selling one unit to each, [B] or [B, K].
        time: Their positions in the market's stream, counted from 0, [B].
    """

    x: Array
    cost: Array
    time: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | NDArray[np.integer] | NDArray[np.bool_]) -> "Customers":
        return Customers(self.x[rows], self.cost[rows], self.time[rows])


class Market(ABC):
    """A simulated stream of customers whose true demand, and so whose best prices, are known.

    A subclass says who comes (`draw`) and how they answer a price (`demand_curve`), and draws its own
    parameters from `self.rng`. The customers depend on the seed alone, not on the prices or on how many are
    asked for at once, so that two agents can be compared on the same people.

    Prices, costs and responses are [B] for one product and [B, K] for several.

    Args:
        family: The responses' family: bernoulli, poisson, gaussian, gamma or multinomial.
        price_range: The pair (low, high), or one such pair for each product.
        feature_names: A name for each of the F features.
        seed: The seed of the market's parameters, its customers and their responses.
        dispersion: The Gaussian's variance, or one over the Gamma's shape.
        overdispersion: For counts, the standard deviation of a hidden term in each customer's log rate.

    Attributes:
        n_features: The number F of features.
        n_products: The number K of products.
        low: The lowest price of each product, [K].
        high: The highest price of each product, [K].
        price_names: A name for each product's price.
        position: The number of customers that `next_customers` has handed out.
        rng: The generator from which a subclass draws its parameters.
        category_levels: For each feature that is a category, the names of its levels. Its column of x holds
            their positions. A subclass sets this.
        response_delay: How many further customers come before a response is known. A subclass sets this.

    Raises:
        ValueError: If the family is unknown, the price range or the seed is invalid, the dispersion is not
            positive, or overdispersion is negative or is set for a family other than poisson.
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
        self.position = self.response_delay = 0
        self.category_levels: dict[str, list[str]] = {}
        self.rng = np.random.default_rng([seed, _PARAMETERS])
        self._response_rng = np.random.default_rng([seed, _RESPONSES])
        self._kept_block: tuple[int, Customers] | None = None

    @abstractmethod
    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        """Draw new customers. A subclass must implement this.

        Args:
            rng: The generator that all randomness must come from.
            time: The customers' positions in the stream, [B].

        Returns:
            Their features [B, F], and their costs [B] or [B, K].
        """

    @abstractmethod
    def demand_curve(self, customers: Customers) -> DemandCurve:
        """Give the true demand of some customers. A subclass must implement this.

        Args:
            customers: B customers of this market.

        Returns:
            A function from their prices [B, K] to the natural parameters [B, K] of their responses, such as
            the log-odds of a sale.
        """

    def true_coefficients(self) -> dict[str, float] | None:
        """Give the coefficients of the true demand at the stream's present position.

        Returns:
            The coefficients in raw units, under the names that the model gives them, or None if the true
            demand is not a GLM.
        """
        return None

    def price_limits(self, customers: Customers) -> dict[str, Array]:
        """Give what the seller knows of each customer's price. A subclass may override this.

        Args:
            customers: B customers of this market.

        Returns:
            Any of `floor`, `ceiling` and `reference`, each [B] or [B, K], as `Agent.quote` takes them. The
            best price keeps to the first two.
        """
        return {}

    def seller_view(self, customers: Customers) -> Any:
        """Describe some customers as a seller sees them.

        Args:
            customers: B customers of this market.

        Returns:
            Their `x`, or if the market has categories, a dict of columns in which the levels are text.
        """
        if not self.category_levels:
            return customers.x
        columns: dict[str, Any] = dict(zip(self.feature_names, customers.x.T, strict=True))
        for name, levels in self.category_levels.items():
            columns[name] = [levels[code] for code in columns[name].astype(int).tolist()]
        return columns

    @property
    def category_columns(self) -> dict[str, int]:
        """The column of x that holds each category, as `Agent` takes it."""
        return {name: self.feature_names.index(name) for name in self.category_levels}

    def next_customers(self, n: int) -> Customers:
        """Take the next customers from the stream, and move past them.

        Args:
            n: The number of customers.

        Returns:
            The n customers.

        Raises:
            ValueError: If `n` is less than 1.
        """
        customers = self.customers_between(self.position, self.position + n)
        self.position += n
        return customers

    def customers_between(self, start: int, stop: int) -> Customers:
        """Look at past or future customers of the stream, without moving its position.

        Args:
            start: The position of the first customer, counted from 0.
            stop: The position after the last customer.

        Returns:
            The `stop - start` customers.

        Raises:
            ValueError: Unless 0 <= start < stop.
        """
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
        """Draw customers from outside the stream, like those who would come at its present position.

        Args:
            n: The number of customers.

        Returns:
            The n customers. Calls with the same n at the same position give the same ones.
        """
        time = np.full(n, self.position)
        return Customers(*self.draw(np.random.default_rng([self.seed, _SAMPLES]), time), time)

    def demand(self, customers: Customers, price: ArrayLike) -> Array:
        """Give the true mean response to some prices.

        Args:
            customers: B customers of this market.
            price: Their prices, [B] or [B, K]. A number or a row [K] applies to all of them.

        Returns:
            The mean responses, [B] or [B, K].

        Raises:
            ValueError: If `price` has the wrong shape or is not finite.
        """
        return squeezed(self._mean(customers, price))

    def respond(self, customers: Customers, price: ArrayLike) -> Array:
        """Draw the customers' random responses to some prices.

        Args:
            customers: B customers of this market.
            price: Their prices, [B] or [B, K]. A number or a row [K] applies to all of them.

        Returns:
            The responses, [B] or [B, K]. A choice among products is one-hot, or all zeros for no purchase.

        Raises:
            ValueError: If `price` has the wrong shape or is not finite.
        """
        return squeezed(self.noise.sample(self._mean(customers, price), self._response_rng))

    def expected_reward(self, customers: Customers, price: ArrayLike, reward: Reward | None = None) -> Array:
        """Give the true expected reward of some prices.

        Args:
            customers: B customers of this market.
            price: Their prices, [B] or [B, K]. A number or a row [K] applies to all of them.
            reward: What a sale earns. The default is profit.

        Returns:
            The expected reward from each customer, [B].

        Raises:
            ValueError: If `price` has the wrong shape or is not finite.
        """
        return self._reward_curve(customers, reward)(self._columns(customers, price)).detach().numpy()

    def price_bounds(self, customers: Customers) -> tuple[Array, Array]:
        """Give the lowest and the highest price [B, K] that each of B `customers` may be offered."""
        limits = self.price_limits(customers)
        low = self._columns(customers, limits.get("floor", self.low)).numpy()
        high = self._columns(customers, limits.get("ceiling", self.high)).numpy()
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def best_price(self, customers: Customers, reward: Reward | None = None) -> Array:
        """Search each customer's bounds for the prices with the highest true expected reward.

        The search is cheap only in bulk, so ask for many customers at once.

        Args:
            customers: B customers of this market.
            reward: What a sale earns. The default is profit.

        Returns:
            The best prices, [B] or [B, K].
        """
        low, high = (torch.from_numpy(bound) for bound in self.price_bounds(customers))
        return squeezed(best_prices(self._reward_curve(customers, reward), low, high).detach().numpy())

    def state_dict(self) -> State:
        """Record where the market stands, so that a run can be resumed.

        Returns:
            The stream's position and the state of the responses' generator, as plain values.
        """
        return {"position": self.position, "responses": json.dumps(self._response_rng.bit_generator.state)}

    def load_state_dict(self, state: State) -> None:
        """Carry on from a recorded state.

        Args:
            state: What `state_dict` returned, in a market that was built with the same arguments.
        """
        self.position = state["position"]
        self._response_rng.bit_generator.state = json.loads(state["responses"])

    def _block(self, index: int) -> Customers:
        """Draw one block of the stream. The latest block is kept, as the next call usually needs it too."""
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
        """Check prices that are given for each customer, or once for all, and return them as [B, K]."""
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
