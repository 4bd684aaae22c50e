"""The built-in families: buy or not, counts, real and positive amounts, and choice among products."""

import math
from abc import abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid, pad, softplus

from torchpricing.core import TINY, Array, Offers, Problem, number
from torchpricing.models.family import ExponentialFamily, Family

LARGEST_EXPONENT = 60.0  # no real mean is as large as e to this power
_MOST_OUTCOMES = 4096  # terms in one customer's expected reward, which bounds time and memory
_MOST_NODES, _LEAST_NODES = 257, 16  # for one product; a kinked reward needs the most to be right within 0.2%
_TAIL_NATS = 20.0  # a quadrature ends where the log density has fallen this far
_POISSON_REACH = (7, 8)  # that is this many deviations from a Poisson mean, plus this many units
_WHOLE = 1e-6  # a count may be this far from a whole number, relative to its size, as after float32
_LEAST_MEAN = 1e-3  # in a residual's divisor, so that one sale where none was expected is not infinite
_MOST_ODDS = 2.0  # a higher conversion more likely shows a low price than a steep market
_SPREAD_EVIDENCE = 2.5  # standard errors by which the variance must outgrow the mean for a spread
_SPREAD_CHANGE = 0.1  # a new spread that moves a typical row's weight by less than this needs no new fit
_LEAST_UNIT = 0.02  # of the variance over the mean; an amount has no natural unit, and this stands for one
_LEAST_EXCESS = 1e-6  # a negative binomial with this excess variance stands in for the Poisson
_CORRELATIONS = (1e-7, 1.0, 20)  # the range in which a correlation is sought, and the halvings of that range
# At the best price, log demand falls by 1 over a whole margin, and so by 0.45 over the price's unit. That
# unit follows the prices charged, so a steeper prior would lower them with each refit while sales are few. It
# is measured where most is sold, a little below the policy's price, so the mean is a little flatter still.
_LOG_LINK_EFFECT = (-0.4, 0.4)


def _exp(w: Tensor) -> Tensor:
    """Return exp(w), continued by its tangent far out, so that a line search cannot overflow."""
    capped = w.clamp(max=LARGEST_EXPONENT)
    return capped.exp() * (1 + (w - capped))


def _refuse(family: Family, y: Array, bad: NDArray[np.bool_], allowed: str) -> None:
    if np.count_nonzero(bad):
        row = int(np.argwhere(bad)[0][0])
        shown = f"{y[row, 0]:g}" if y.shape[1] == 1 else str(y[row].tolist())
        raise ValueError(
            f"the response in row {row} is {shown}, but the {family.name} model needs {allowed}; "
            "correct it or choose another model"
        )


def _average(y: Tensor, weight: Tensor) -> Tensor:
    return weight @ y / weight.sum()


class _Independent(Family):
    """Each product's response is drawn on its own."""

    independent = True

    @abstractmethod
    def curvature(self, w: Tensor) -> Tensor:
        """Return the loss's expected second derivative [B, K]."""

    @abstractmethod
    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        """Return up to `count` values of each response [B, K, Q], with unnormalised log-probabilities."""

    def whiten(self, w: Tensor, rows: Tensor) -> Tensor:
        return rows * self.curvature(w).sqrt()[..., None]

    def outcomes(self, w: Tensor, dispersion: float = 1.0) -> tuple[Tensor, Tensor]:
        k = w.shape[1]
        count = min(_MOST_NODES, max(_LEAST_NODES, round(_MOST_OUTCOMES ** (1 / k))))
        values, log_weights = self._nodes(w[..., None], dispersion, count)
        q = values.shape[-1]
        if q**k > _MOST_OUTCOMES:
            raise ValueError(
                f"a reward that is not linear in y needs {q}^{k} terms for {k} {self.name} products, "
                f"over the limit of {_MOST_OUTCOMES}; declare the reward linear, or price fewer products"
            )
        products = torch.arange(k, device=w.device)
        which = torch.arange(q**k, device=w.device)[:, None] // q**products % q
        return values[:, products, which], log_weights.softmax(-1)[:, products, which].prod(-1)


class Bernoulli(_Independent, ExponentialFamily):
    """Buy or not, with the logit link."""

    name = "bernoulli"
    saved = ("correlation",)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.correlation = 0.0

    def learn_variance(self, offers: Offers, w: Tensor, used: float) -> bool:
        """Find the correlation at which rows of several trials scatter as expected, by Williams' method."""
        if not (grouped := offers.trials > 1).any():
            return False
        trials, w, old = offers.trials[grouped], w[grouped], self.correlation
        squares = trials * (
            (offers.y[grouped] - self.mean(w)).square() / self.curvature(w).clamp(min=TINY)
        ).mean(1)
        free = len(trials) * (1 - used / (len(offers) * w.shape[1]))
        low, high, halvings = _CORRELATIONS
        for _ in range(halvings if free >= 1 else 0):
            middle = math.sqrt(low * high)
            low, high = (
                (middle, high) if (squares / (1 + middle * (trials - 1))).sum() > free else (low, middle)
            )
        self.correlation, others = low * (low > _CORRELATIONS[0]), float(trials.mean()) - 1
        return abs(math.log((1 + self.correlation * others) / (1 + old * others))) > _SPREAD_CHANGE

    def cumulant(self, w: Tensor) -> Tensor:
        return softplus(w, threshold=LARGEST_EXPONENT).sum(-1)

    def mean(self, w: Tensor) -> Tensor:
        return w.sigmoid()

    def check(self, y: Array) -> None:
        _refuse(self, y, y * y != y, "0 or 1")

    def usual_price_effect(self, level: Array) -> tuple[float, float]:
        if self.price_effect != Family.price_effect:  # a subclass has set its own
            return self.price_effect
        # At the best price, the log odds fall by 1 / (1 − conversion) = 1 + odds over a whole margin.
        steepness = 1 + min(_MOST_ODDS, math.exp(float(level.mean())))
        return _LOG_LINK_EFFECT[0] * steepness, _LOG_LINK_EFFECT[1] * steepness

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        return ((weight @ y + 1) / (weight.sum() + 2)).logit(), 1.0

    def curvature(self, w: Tensor) -> Tensor:
        return w.sigmoid() * (-w).sigmoid()

    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        y = w.new_tensor([0.0, 1.0]).expand(*w.shape[:2], 2)
        return y, y * w


class Poisson(_Independent, ExponentialFamily):
    """Counts, with the log link, whose variance is dispersion × mean × (1 + spread × mean).

    Attributes:
        spread: 0 until the residuals show that large counts vary more than that. The loss is then the
            negative binomial's, so that a few busy rows do not outweigh all the others.
    """

    name = "poisson"
    least_dispersion = 1.0
    price_effect = _LOG_LINK_EFFECT
    saved = ("spread",)
    spread = 0.0

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.spread = 0.0

    def cumulant(self, w: Tensor) -> Tensor:
        return _exp(w).sum(-1)

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        if not self.spread:
            return super().loss(w, y)
        return (-(y + 1 / self.spread) * logsigmoid(-w - math.log(self.spread)) - y * w).sum(-1)

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        mean = self.mean(w)
        return self._weighted(y - mean, mean)

    def learn_variance(self, offers: Offers, w: Tensor, used: float) -> bool:
        """Regress each squared residual, over its mean, on that mean."""
        if type(self) not in (Poisson, QuasiPoisson):  # a subclass may have another loss
            return False
        real = offers.real > 0
        mean, old = self.mean(w[real]).flatten().clamp(min=_LEAST_MEAN), self.spread
        squares = (offers.y[real].flatten() - mean).square() / mean
        unit = self._count_unit(squares)
        weight = 1 / ((1 + old * mean).square() + unit / (2 * mean))  # one over the squares' variance
        weight = weight / weight.sum()
        centre, average = weight @ mean, weight @ squares
        lever = weight * (mean - centre) / (weight @ (mean - centre).square())
        slope = lever @ squares
        error = (lever * (squares - average - slope * (mean - centre))).norm()
        if slope > _SPREAD_EVIDENCE * error or (old and slope > 0):
            dispersion = (average - slope * centre).clamp(min=unit)
            self.spread = max(0.0, float((average / dispersion - 1) / centre))
        elif len(mean):
            self.spread = 0.0
        return abs(math.log((1 + self.spread * centre) / (1 + old * centre))) > _SPREAD_CHANGE

    def distribution(self, w: Tensor, dispersion: float) -> distributions.Distribution:
        mean = self.mean(w).clamp(min=TINY)
        excess = (dispersion * (1 + self.spread * mean) - 1).clamp(min=_LEAST_EXCESS)
        return distributions.NegativeBinomial(mean / excess, logits=excess.log(), validate_args=False)

    def _count_unit(self, squares: Tensor) -> float:
        """Return the least that a sale adds to the variance over the mean, whose samples are `squares`."""
        return 1.0

    def _weighted(self, values: Tensor, mean: Tensor) -> Tensor:
        return values / (1 + self.spread * mean) if self.spread else values

    def mean(self, w: Tensor) -> Tensor:
        return w.clamp(max=LARGEST_EXPONENT).exp()

    def check(self, y: Array) -> None:
        _refuse(self, y, np.abs(y - np.abs(np.rint(y))) > _WHOLE * (1 + np.abs(y)), "a count: 0, 1, 2, …")

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        return (_average(y, weight) + 0.5 / weight.sum()).log(), 1.0

    def pearson(self, w: Tensor, y: Tensor) -> Tensor:
        mean = self.mean(w)
        return self._weighted((y - mean).square() / mean.clamp(min=_LEAST_MEAN), mean)

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        return -super().loss(w, y) - (y + 1).lgamma().sum(-1)

    def curvature(self, w: Tensor) -> Tensor:
        mean = self.mean(w)
        return self._weighted(mean, mean)

    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        mean = self.mean(w.detach())
        reach = _POISSON_REACH[0] * mean.sqrt() + _POISSON_REACH[1]
        first = (mean - reach).floor().clamp(min=0)
        needed = mean + reach - first
        count = min(count, int(needed.max()) + 2)
        y = first + (needed / count).ceil() * torch.arange(count, device=w.device)
        return y, y * w - (y + 1).lgamma()


class QuasiPoisson(Poisson):
    """Amounts that can be 0, such as goods sold by weight, with the log link and the variance of `Poisson`.

    The dispersion is free, so the amounts may be in any unit.
    """

    name = "quasi_poisson"
    least_dispersion = 0.0

    def check(self, y: Array) -> None:
        _refuse(self, y, y < 0, "an amount from 0 up")

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        return (_average(y, weight) + (float(y.mean()) or 1.0) / (2 * weight.sum())).log(), 1.0

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        return super().log_likelihood(w - math.log(dispersion), y / dispersion)

    def distribution(self, w: Tensor, dispersion: float) -> distributions.Distribution:
        mean = self.mean(w).clamp(min=TINY)
        rate = 1 / (dispersion * (1 + self.spread * mean))
        return distributions.Gamma(mean * rate, rate, validate_args=False)

    def _count_unit(self, squares: Tensor) -> float:
        return _LEAST_UNIT * float(squares.mean())

    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        y, log_weights = super()._nodes(w - math.log(dispersion), 1.0, count)  # sales of one size
        return y * dispersion, log_weights


class Gaussian(_Independent, ExponentialFamily):
    """Real amounts, with the identity link.

    Args:
        noise: The amounts' standard deviation, or None to estimate it.

    Raises:
        ValueError: If `noise` is not above 0.
    """

    name = "gaussian"
    price_effect = (-0.4, 0.4)  # at the best price, a line falls to 0 over a whole margin
    fixed = ("noise",)

    def __init__(self, noise: float | None = None) -> None:
        self.noise = noise
        if noise is None:
            self.least_dispersion = 0.0
        else:
            self.dispersion = number("noise", noise, open=True) ** 2

    def cumulant(self, w: Tensor) -> Tensor:
        return w.square().sum(-1) / 2

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        return (y - w).square().sum(-1) / 2  # b(w) - wy would lose digits for large amounts

    def mean(self, w: Tensor) -> Tensor:
        return w

    def distribution(self, w: Tensor, dispersion: float) -> distributions.Distribution:
        return distributions.Normal(w, dispersion**0.5, validate_args=False)

    def at_least_no_sale(self, w: Tensor) -> Tensor:
        return w.clamp(min=0)

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        return _average(y, weight), float(_average(y.square(), weight).mean().sqrt()) or 1.0

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        return -self.loss(w, y) / dispersion - y.shape[1] * math.log(2 * math.pi * dispersion) / 2

    def curvature(self, w: Tensor) -> Tensor:
        return torch.ones_like(w)

    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        reach = math.sqrt(2 * _TAIL_NATS * dispersion)
        y = w.detach() + torch.linspace(-reach, reach, count, dtype=w.dtype, device=w.device)
        return y, -(y - w).square() / (2 * dispersion)


class Gamma(_Independent):
    """Positive amounts, with the log link. The dispersion is the squared coefficient of variation."""

    name = "gamma"
    least_dispersion = 0.0
    price_effect = _LOG_LINK_EFFECT

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        return (y * _exp(-w) + w).sum(-1)

    def mean(self, w: Tensor) -> Tensor:
        return w.clamp(max=LARGEST_EXPONENT).exp()

    def check(self, y: Array) -> None:
        _refuse(self, y, y <= 0, "an amount above 0")

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        return _average(y, weight).log(), 1.0

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        return y * self.mean(-w) - 1

    def pearson(self, w: Tensor, y: Tensor) -> Tensor:
        return self.score(w, y).square()

    def distribution(self, w: Tensor, dispersion: float) -> distributions.Distribution:
        return distributions.Gamma(1 / dispersion, self.mean(-w) / dispersion, validate_args=False)

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        shape = 1 / dispersion
        rest = shape * math.log(shape) - math.lgamma(shape) + (shape - 1) * y.log()
        return rest.sum(-1) - shape * self.loss(w, y)

    def curvature(self, w: Tensor) -> Tensor:
        return torch.ones_like(w)

    def _nodes(self, w: Tensor, dispersion: float, count: int) -> tuple[Tensor, Tensor]:
        # The nodes are evenly spaced in log y.
        reach = math.sqrt(2 * _TAIL_NATS * dispersion)
        ends = -reach - _TAIL_NATS * dispersion, math.log(1 + reach + _TAIL_NATS * dispersion)
        log_y = w.detach() + torch.linspace(*ends, count, dtype=w.dtype, device=w.device)
        return log_y.exp(), (log_y - w - (log_y - w).exp()) / dispersion


class Multinomial(ExponentialFamily):
    """A choice of one of K products, with the multinomial logit. y is one-hot.

    Args:
        outside_option: Whether a customer may buy nothing, which is a row of zeros.
    """

    name = "multinomial"
    choice = True
    fixed = ("outside_option",)

    def __init__(self, outside_option: bool = True) -> None:
        self.outside_option, self.relative = outside_option, not outside_option

    def _utilities(self, w: Tensor) -> Tensor:
        return pad(w, (0, 1)) if self.outside_option else w

    def cumulant(self, w: Tensor) -> Tensor:
        return self._utilities(w).logsumexp(-1)

    def mean(self, w: Tensor) -> Tensor:
        return self._utilities(w).softmax(-1)[..., : w.shape[-1]]

    def check(self, y: Array) -> None:
        bought = y.sum(1)
        bad = (y * y != y).any(1) | (bought > 1) | (bought < self.relative)
        _refuse(self, y, bad, f"{'at most' if self.outside_option else 'exactly'} one 1 among zeros")

    def whiten(self, w: Tensor, rows: Tensor) -> Tensor:
        share = self._utilities(w).softmax(-1)[..., None]
        rows = pad(rows, (0, 0, 0, int(self.outside_option)))
        return (rows - (share * rows).sum(1, keepdim=True)) * share.sqrt()

    def outcomes(self, w: Tensor, dispersion: float = 1.0) -> tuple[Tensor, Tensor]:
        share = self._utilities(w).softmax(-1)
        y = torch.eye(share.shape[1], w.shape[1], dtype=w.dtype, device=w.device)
        return y.expand(len(w), -1, -1), share


FAMILIES = {f.name: f for f in (Bernoulli, Poisson, QuasiPoisson, Gamma, Gaussian, Multinomial)}
"""The built-in families by name."""
