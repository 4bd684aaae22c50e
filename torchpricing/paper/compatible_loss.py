"""The loss of the paper's Example 2.1, as a function of the natural parameter."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Problem
from torchpricing.models import Multinomial
from torchpricing.models.family import ExponentialFamily, Family, derivative

_BOUNDS = {"multinomial": (-4.0, 2.0), "poisson": (-5.0, 12.0)}
_USUAL_BOUNDS = (-6.0, 6.0)  # on the logit, chances from one in 400 to all but that
_NEAR, _FAR, _STILL_GROWING = 10, 20, 1.1  # a curvature that grows by more between these two has no bound
_LINE_POINTS, _RANDOM_DIRECTIONS, _SHELLS = 2001, 64, 16  # the points at which the curvature is sampled
_MARGINS = (0.5, 1.25)  # factors on the least and the greatest of a sample, which can miss the extremes
_RIM = 0.1  # the width, as a share of the ball's radius, over which the added curvature sets in


class CompatibleLoss:
    """ℓ = (2c₁/c₂)(b̃(w) − y·w), where b̃ equals the cumulant b on 𝓗 and is strongly convex everywhere.

    𝓗 holds every w whose entries all lie within `bounds`. Where b is a sum over the products, b̃ continues
    each term by its Taylor polynomial of degree two. Otherwise, as in a choice, 𝓗 is the ball around that
    box, and b̃ adds a convex function of the distance from the ball. Where only differences between the
    products matter, all of this is read on w less its mean.

    A family whose curvature has no upper bound has no c₂, and keeps its plain log-likelihood.

    Attributes:
        c1: the least curvature of b̃.
        c2: the greatest curvature of b, or infinity.
        factor: 2c₁/c₂, or 1 where there is no c₂.
        weight: ℓ over the family's own loss; `factor` divided by the family's known dispersion.
        information_scale: H over ψᵀψ, which is 2c₁²/c₂.
    """

    def __init__(self, family: Family, problem: Problem, bounds: Sequence[float] | None = None) -> None:
        self.family, self.problem = family, problem
        self.low, self.high = _checked(_BOUNDS.get(family.name, _USUAL_BOUNDS) if bounds is None else bounds)
        self.exponential = isinstance(family, ExponentialFamily)
        k = problem.n_products
        sample = self._curvature(self._directions())
        self.separable = bool((sample - sample.diagonal(dim1=1, dim2=2).diag_embed()).abs().max() < 1e-12)
        self.centre = 0.0 if family.relative else (self.low + self.high) / 2
        self.radius = math.sqrt(k) * (self.high - self.low) / 2
        least, most = self._limits_by_product() if self.separable else self._limits_on_ball()
        if not least > 1e-150:
            raise ValueError(
                f"the {family.name} family has no curvature left at bounds=({self.low:g}, {self.high:g}), "
                "so c₁ is 0; give narrower bounds"
            )
        self._least = least
        self._edges = self._curvature(problem.tensor([[self.low] * k, [self.high] * k])).diagonal(0, 1, 2)
        most = most if self.exponential else math.inf
        self.c1, self.c2 = least / family.dispersion, most / family.dispersion
        self.factor = 2 * least / most if most < math.inf else 1.0
        self.weight = self.factor / family.dispersion
        self.information_scale = self.factor * self.c1

    def __call__(self, w: Tensor, y: Tensor) -> Tensor:
        """Return ℓ [B] for w and y [B, K], up to terms free of w."""
        near = self.nearest(w)
        loss = self.family.loss(near, y)
        if near is not w:
            beyond = w - near
            loss = loss + (beyond * (self._edge(beyond) * beyond / 2 - self.family.score(near, y))).sum(1)
        if not self.separable:
            loss = loss + self._outside_ball(w)
        return self.weight * loss

    def gradient(self, w: Tensor, y: Tensor) -> Tensor:
        """Return ∂ℓ/∂w [B, K] for `w` and `y` [B, K]."""
        near = self.nearest(w)
        gradient = -self.family.score(near, y)
        if near is not w:
            gradient = gradient + self._edge(w - near) * (w - near)
        if not self.separable:
            gradient = gradient + derivative(self._outside_ball, w)
        return self.weight * gradient

    def nearest(self, w: Tensor) -> Tensor:
        """Return where b is evaluated for `w` [B, K]: the nearest point of the box, or else `w` itself."""
        if not (self.separable and self.exponential):
            return w
        least, most = w.detach().aminmax()
        return w if self.low <= float(least) and float(most) <= self.high else w.clamp(self.low, self.high)

    def contains(self, w: Tensor) -> Tensor:
        """Return whether [B] ℓ at `w` [B, K] is still a multiple of the family's own loss."""
        if not self.exponential or self.c1 == self.c2:
            return w.new_ones(len(w), dtype=torch.bool)
        return (self.nearest(w) == w).all(1) if self.separable else self._distance(w) <= self.radius

    def _edge(self, beyond: Tensor) -> Tensor:
        return torch.where(beyond < 0, self._edges[0], self._edges[1])

    def _distance(self, w: Tensor) -> Tensor:
        offset = w - (w.mean(1, keepdim=True) if self.family.relative else self.centre)
        return offset.square().sum(1).clamp(min=1e-12 * self.radius**2).sqrt()

    def _outside_ball(self, w: Tensor) -> Tensor:
        """Return a term [B] that is 0 on the ball, cubic on its rim, and then curves by at least c₁.

        Across the radius the curvature is slope / distance, which is least at the rim's outer edge.
        """
        rim = _RIM * self.radius
        beyond = (self._distance(w) - self.radius).clamp(min=0)
        on_rim = beyond.clamp(max=rim)
        strength = 2 * self._least * (self.radius + rim) / rim
        return strength * (on_rim**3 / (6 * rim) + (beyond - on_rim) * beyond / 2)

    def _curvature(self, w: Tensor) -> Tensor:
        """Return ∇²b [B, K, K]."""
        eye = torch.eye(w.shape[1], dtype=w.dtype, device=w.device).expand(len(w), -1, -1)
        root = self.family.whiten(w, eye).detach()
        return root.mT @ root

    def _directions(self) -> Tensor:
        """Return unit vectors [n, K]: the axes, the diagonal, differences of axes, and random ones."""
        k = self.problem.n_products
        eye = torch.eye(k, dtype=torch.float64, device=self.problem.device)
        random = self.problem.tensor(self.problem.rng("directions").standard_normal((_RANDOM_DIRECTIONS, k)))
        rows = torch.cat([eye, eye.sum(0, keepdim=True), (eye[:, None] - eye).flatten(0, 1), random])
        rows = rows[rows.any(1)]
        return torch.cat([rows, -rows]) / rows.norm(dim=1, keepdim=True).repeat(2, 1)

    def _limits_by_product(self) -> tuple[float, float]:
        def along(low: float, high: float) -> Tensor:
            line = torch.linspace(low, high, _LINE_POINTS, dtype=torch.float64, device=self.problem.device)
            return self._curvature(line[:, None].repeat(1, self.problem.n_products)).diagonal(0, 1, 2)

        inside = along(self.low, self.high)
        return float(inside.min()), _greatest(along(-_NEAR, _NEAR), along(-_FAR, _FAR), inside)

    def _limits_on_ball(self) -> tuple[float, float]:
        k, reach = self.problem.n_products, (1 + _RIM) * self.radius
        if type(self.family) is Multinomial:
            # The inverse of ∇²b is diag(1/p) + 11ᵀ/p₀, and the ball bounds each 1/p.
            inverse = 1 + (k - 1) * _exp(math.sqrt(2) * reach)
            if self.family.outside_option:
                inverse += _exp(reach - self.centre) + k * (1 + k * _exp(reach + self.centre))
            return 1 / inverse, 0.5

        def within(radius: float) -> Tensor:
            points = torch.cat([self._directions() * size for size in np.linspace(0, radius, _SHELLS + 1)])
            return torch.linalg.eigvalsh(self._curvature(self.centre + points))[:, self.family.relative :]

        inside = within(reach)
        return _MARGINS[0] * float(inside.min()), _MARGINS[1] * _greatest(within(_NEAR), within(_FAR), inside)


def _greatest(near: Tensor, far: Tensor, inside: Tensor) -> float:
    """Return the greatest of these curvatures, or infinity if those further out are still growing."""
    if not far.max() <= _STILL_GROWING * near.max():
        return math.inf
    return max(float(values.max()) for values in (near, far, inside))


def _exp(value: float) -> float:
    return math.exp(min(value, 700.0))


def _checked(bounds: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"bounds={bounds!r} must be two finite numbers, (low, high), with low < high")
    return low, high
