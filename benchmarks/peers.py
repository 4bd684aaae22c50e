"""Other sellers to measure the agent against: two libraries, and textbook methods on a GLM.

Each has the agent's `quote` and `observe`, for one product, and is told more than the agent: the features'
means and deviations, the response's dispersion and the size of a typical profit.
"""

from contextlib import suppress
from importlib.util import find_spec
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.special import expit, wrightomega

from torchpricing.core import Array
from torchpricing.markets import Market

Setting = dict[str, float]


class Offer(NamedTuple):
    """Prices [B], and in place of ids whatever the peer needs to learn from their outcomes."""

    price: Array
    id: Any


class Hints:
    """What a peer is told of a market, from a sample of customers outside its stream."""

    def __init__(self, market: Market) -> None:
        sample = market.sample_customers(2000)
        self.family, self.dispersion = market.family, market.noise.dispersion
        self.low, self.high = market.price_range
        self.middle, self.radius = (self.low + self.high) / 2, (self.high - self.low) / 2
        self.mean, self.deviation = sample.x.mean(0), sample.x.std(0)
        self.profit = float(market.expected_reward(sample, market.best_price(sample)).mean())

    def standardise(self, x: Array) -> Array:
        """[B, F] -> [B, 1 + F], with a column of ones first."""
        z = np.ones((len(x), 1 + x.shape[1]))
        z[:, 1:] = (x - self.mean) / self.deviation
        return z


def best_price(family: str, level: Array, slope: Array, cost: Array, low: float, high: float) -> Array:
    """The most profitable prices [B] when the natural parameter is level + slope × price, in closed form."""
    fall = np.maximum(-slope, 1e-12)
    if family == "gaussian":
        # Where demand rises with the price, profit is convex, and the better end wins.
        end = np.where(level + slope * (low + high - cost) > 0, high, low)
        return np.where(slope < 0, np.clip((cost + level / fall) / 2, low, high), end)
    odds = wrightomega(level - fall * cost - 1) if family == "bernoulli" else 0.0
    return np.clip(cost + (1 + odds) / fall, low, high)


class Peer:
    """`settings` are tried on each market, on `tuning_seeds` seeds; slow peers get fewer of both."""

    name: ClassVar[str]
    settings: ClassVar[list[Setting]]
    tuning_seeds: ClassVar[int]
    package: ClassVar[str | None] = None

    def __init__(self, hints: Hints, seed: int) -> None:
        self.hints, self.rng = hints, np.random.default_rng(seed)

    def quote(self, x: Array, *, cost: Array) -> Offer:
        raise NotImplementedError

    def observe(self, ids: Any, y: Array) -> None:
        raise NotImplementedError


class _GLMPeer(Peer):
    """Holds a normal belief about θ on the columns (z, z × u), where u is the price mapped onto [-1, 1]."""

    theta: Array
    root: Array  # the upper Cholesky factor of θ's precision
    noise = 1.0  # a factor on the deviation of the draws of θ; 0 is greedy

    def quote(self, x: Array, *, cost: Array) -> Offer:
        z = self.hints.standardise(x)
        price = self._price(z, cost)
        u = (price - self.hints.middle) / self.hints.radius
        return Offer(price, np.concatenate([z, z * u[:, None]], 1))

    def _price(self, z: Array, cost: Array) -> Array:
        hints, theta = self.hints, self.theta[:, None]
        if self.noise:  # one draw a customer
            theta = theta + self.noise * dtrtrs(self.root, self.rng.standard_normal((len(theta), len(z))))[0]
        at_middle, tilt = (theta.reshape(2, z.shape[1], -1) * z.T).sum(1)
        slope = tilt / hints.radius
        return best_price(hints.family, at_middle - slope * hints.middle, slope, cost, hints.low, hints.high)


class Thompson(_GLMPeer):
    """Thompson sampling from the Laplace approximation, in the market's own family.

    θ takes a Newton step after each call, and is refitted on all offers whenever they have grown by a fifth.
    `spread` is the prior deviation of a feature's effect. That of the intercept and of the price's effect is
    five times as much, and at least 5.
    """

    name, tuning_seeds = "Thompson", 2
    settings: ClassVar = [{"spread": 0.3}, {"spread": 1}, {"spread": 0.5, "noise": 0.5}, {"spread": 10}]

    def __init__(self, hints: Hints, seed: int, spread: float = 1.0, noise: float = 1.0) -> None:
        super().__init__(hints, seed)
        deviations = np.tile(np.append(5 * max(spread, 1), np.full(len(hints.mean), spread)), 2)
        self.prior, self.noise = np.diag(deviations**-2.0), noise
        self.theta = np.zeros(len(deviations))
        self._set_precision(self.prior)
        self.offers: list[tuple[Array, Array]] = []
        self.seen = self.fitted = 0

    def observe(self, ids: Array, y: Array) -> None:
        if self.hints.family == "gaussian":
            y = y / self.hints.dispersion**0.5
        self.offers.append((ids, y))
        self.seen += len(y)
        if self.seen >= 1.2 * self.fitted:
            self.refit()
            return
        step = self._newton_step(ids, y, self.precision, 0.0)
        if self.hints.family == "poisson" and np.abs(ids @ step).max() > 2:
            self.refit()  # one long step on an exponential can diverge
        else:
            self.theta = self.theta + step

    def refit(self) -> None:
        """Move θ to the posterior's mode."""
        rows, y = map(np.concatenate, zip(*self.offers, strict=True))
        self.offers, self.fitted = [(rows, y)], self.seen
        for _ in range(100):
            step = self._newton_step(rows, y, self.prior, self.prior @ self.theta)
            # Newton's method overshoots on an exponential, so no offer's w may move far at once.
            move = np.abs(rows @ step).max()
            self.theta = self.theta + step * (np.log1p(move) / move if move > 1 else 1.0)
            if move < 1e-2:
                return

    def _newton_step(self, rows: Array, y: Array, precision: Array, prior_gradient: Array | float) -> Array:
        residual, weight = self._score(rows @ self.theta, y)
        self._set_precision(precision + (rows.T * weight) @ rows)
        return dpotrs(self.root, residual @ rows - prior_gradient)[0]

    def _score(self, w: Array, y: Array) -> tuple[Array, Array | float]:
        """The log-likelihood's derivative in w, and the Fisher information."""
        family, dispersion = self.hints.family, self.hints.dispersion
        if family == "gaussian":
            return y - w, 1.0
        if family == "bernoulli":
            mean = expit(w)
            return y - mean, mean * (1 - mean)
        mean = np.exp(w.clip(-25, 25))
        return (y - mean, mean) if family == "poisson" else ((y / mean - 1) / dispersion, 1 / dispersion)

    def _set_precision(self, precision: Array) -> None:
        self.precision, self.root = precision, dpotrf(precision)[0]


class ExploreThenGreedy(Thompson):
    """Uniform prices for the first `explore` customers, and then the best price by the same fitted GLM."""

    name = "Explore, then greedy"
    settings: ClassVar = [*({"explore": n} for n in (50, 200, 600, 2000)), {"explore": 600, "spread": 10}]

    def __init__(self, hints: Hints, seed: int, explore: float = 200, spread: float = 0.5) -> None:
        super().__init__(hints, seed, spread, noise=0.0)
        self.explore = explore

    def _price(self, z: Array, cost: Array) -> Array:
        if self.seen < self.explore:
            return self.rng.uniform(self.hints.low, self.hints.high, len(z))
        return super()._price(z, cost)


class ForgetfulThompson(Thompson):
    """Thompson sampling for a market that changes: a weight falls by 1/e over `memory` later offers."""

    name = "Thompson, forgetful"
    settings: ClassVar = [{"memory": n, "noise": noise} for n in (600, 1800, 5400) for noise in (0.5, 1)]

    def __init__(self, hints: Hints, seed: int, memory: float = 1800, noise: float = 1.0) -> None:
        super().__init__(hints, seed, 0.5, noise)
        self.memory = memory

    def observe(self, ids: Array, y: Array) -> None:
        if self.seen < self.memory:  # until then, nothing is forgotten and θ is refitted
            return super().observe(ids, y)
        kept = self.prior + np.exp(-len(y) / self.memory) * (self.precision - self.prior)
        self.theta = self.theta + self._newton_step(ids, y, kept, 0.0)
        return None


class SplineThompson(Thompson):
    """Thompson sampling for sales that are not linear in the features, with its prices from a grid.

    The log-odds are a linear spline in each feature, the products of all pairs, and a slope in the log price.
    """

    name = "Thompson, splines"
    settings: ClassVar = [{"spread": spread, "noise": noise} for spread in (0.3, 1) for noise in (0.5, 1)]
    knots = np.linspace(-1.8, 1.8, 9)  # in standard deviations

    def __init__(self, hints: Hints, seed: int, spread: float = 0.5, noise: float = 1.0) -> None:
        super().__init__(hints, seed, spread, noise)
        self.pairs = np.triu_indices(len(hints.mean), 1)
        self.grid = np.geomspace(hints.low, hints.high, 200)
        self.log_grid = np.linspace(-1, 1, len(self.grid))
        width = len(hints.mean) * len(self.knots) + len(self.pairs[0])
        self.prior, self.theta = np.diag(np.r_[np.full(width, spread), 5, 5] ** -2.0), np.zeros(width + 2)
        self._set_precision(self.prior)

    def quote(self, x: Array, *, cost: Array) -> Offer:
        z = self.hints.standardise(x)[:, 1:]
        hats = (1 - np.abs(z[..., None] - self.knots) / (self.knots[1] - self.knots[0])).clip(0)
        columns = np.c_[hats.reshape(len(z), -1), z[:, self.pairs[0]] * z[:, self.pairs[1]], np.ones(len(z))]
        draws = self.noise * dtrtrs(self.root, self.rng.standard_normal((len(self.theta), len(z))))[0]
        theta = self.theta + draws.T
        chance = expit((theta[:, :-1] * columns).sum(1)[:, None] + theta[:, -1:] * self.log_grid)
        best = ((self.grid - cost[:, None]) * chance).argmax(1)
        return Offer(self.grid[best], np.c_[columns, self.log_grid[best]])


class BayesianBandits(_GLMPeer):
    """Thompson sampling on that library's online posterior, which forgets over `memory` offers if given.

    It has no Gamma family, so amounts are fitted on their logarithm, which has the same slope in the price.
    """

    name, package, tuning_seeds = "bayesianbandits", "bayesianbandits", 1
    settings: ClassVar = [{"alpha": 0.01}, {"alpha": 0.1}, {"alpha": 1}, {"alpha": 0.1, "memory": 2500}]

    def __init__(self, hints: Hints, seed: int, alpha: float = 0.1, memory: float | None = None) -> None:
        import bayesianbandits as library

        super().__init__(hints, seed)
        forgetting = library.ExponentialForgetting(1 - 1 / memory) if memory else None
        if hints.family in ("bernoulli", "poisson"):
            link = "logit" if hints.family == "bernoulli" else "log"
            self.learner = library.BayesianGLM(alpha, link=link, forgetting=forgetting)
        else:
            self.learner = library.NormalRegressor(alpha, beta=1.0, forgetting=forgetting)
        self.theta = np.zeros(2 + 2 * len(hints.mean))
        self.root = alpha**0.5 * np.eye(len(self.theta))

    def observe(self, ids: Array, y: Array) -> None:
        family, deviation = self.hints.family, self.hints.dispersion**0.5
        with suppress(np.linalg.LinAlgError):  # a rare update fails, and the last posterior then stays
            if family == "gamma":
                self.learner.partial_fit(ids, np.log(y), np.full(len(y), deviation**-2))
            else:
                self.learner.partial_fit(ids, y / deviation if family == "gaussian" else y)
            self.theta, self.root = self.learner.coef_, dpotrf(self.learner.cov_inv_)[0]


class _VowpalWabbit(Peer):
    """Learns from the profit alone, with no model of demand."""

    package, tuning_seeds = "vowpalwabbit", 1

    def __init__(self, hints: Hints, seed: int, options: str) -> None:
        import vowpalwabbit

        super().__init__(hints, seed)
        self.workspace = vowpalwabbit.Workspace(f"{options} --random_seed {seed} --quiet")
        self._template = "|customer " + " ".join(f"z{j}:%.3f" for j in range(1 + len(hints.mean)))

    def _describe(self, x: Array) -> list[str]:
        return [self._template % tuple(row) for row in self.hints.standardise(x).tolist()]


class CATS(_VowpalWabbit):
    """The learner for continuous actions: a tree with `leaves` stretches of the price range."""

    name = "VW CATS"
    settings: ClassVar = [{"leaves": 4}, {"leaves": 8}]

    def __init__(self, hints: Hints, seed: int, leaves: int = 4) -> None:
        tree = f"--cats {leaves} --min_value 0 --max_value 1 --bandwidth {1 / (2 * leaves)}"
        super().__init__(hints, seed, f"{tree} --learning_rate 0.02")

    def quote(self, x: Array, *, cost: Array) -> Offer:
        customers = self._describe(x)
        u, density = zip(*map(self.workspace.predict, customers), strict=True)
        price = np.interp(u, (0, 1), (self.hints.low, self.hints.high))
        return Offer(price, (customers, u, density, (cost - price) / self.hints.profit))

    def observe(self, ids: Any, y: Array) -> None:
        *offers, loss_per_unit = ids
        for customer, u, density, loss in zip(*offers, (loss_per_unit * y).tolist(), strict=True):
            self.workspace.learn(f"ca {u}:{loss:.5f}:{density} {customer}")


class SquareCB(_VowpalWabbit):
    """A regression of the profit on features × ten prices, which favours the best more as `gamma` grows."""

    name = "VW SquareCB"
    settings: ClassVar = [{"gamma": 10, "rate": 2}, {"gamma": 100, "rate": 0.5}]

    def __init__(self, hints: Hints, seed: int, gamma: float = 10, rate: float = 2) -> None:
        rule = f"--cb_explore_adf --squarecb --gamma_scale {gamma}"
        super().__init__(hints, seed, f"{rule} --quadratic cp --learning_rate {rate}")
        grid = np.linspace(-0.9, 0.9, 10)
        self.prices = hints.middle + hints.radius * grid
        self.actions = [f"|price is{i} u:{u:.2f} uu:{u * u:.2f}" for i, u in enumerate(grid)]

    def quote(self, x: Array, *, cost: Array) -> Offer:
        examples = [[f"shared {customer}", *self.actions] for customer in self._describe(x)]
        odds = np.array([self.workspace.predict(example) for example in examples])
        picks = (odds / self.rng.exponential(size=odds.shape)).argmax(1)  # a draw from each row's odds
        price = self.prices[picks]
        chance = odds[np.arange(len(x)), picks]
        return Offer(price, (examples, picks, chance, (cost - price) / self.hints.profit))

    def observe(self, ids: Any, y: Array) -> None:
        *offers, loss_per_unit = ids
        for example, pick, chance, loss in zip(*offers, loss_per_unit * y, strict=True):
            example[1 + pick] = f"{pick}:{loss:.5f}:{chance:.6g} {self.actions[pick]}"
            self.workspace.learn(example)


def installed(*peers: type[Peer]) -> list[type[Peer]]:
    """Those that can run here. Each of the others gets a line that says what to install."""
    missing = [peer for peer in peers if peer.package and find_spec(peer.package) is None]
    for peer in missing:
        print(f"{peer.name} is left out, as it needs the peers extra: pip install 'torchpricing[peers]'\n")
    return [peer for peer in peers if peer not in missing]
