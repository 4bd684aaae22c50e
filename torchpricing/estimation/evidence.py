"""Would more columns explain what a fit has left over? A score test, as a Bayes factor."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchpricing.estimation.lbfgs import cholesky
from torchpricing.offers import Offers

if TYPE_CHECKING:
    from torchpricing.models.family import Family


class Proposal(NamedTuple):
    """A block of columns that could join a model."""

    margin: float
    """By how much its log Bayes factor passes the threshold."""
    accept: Callable[[], None]


class Residuals:
    """A fit's scores on `offers`, with its design `psi` [N, K, d] and its prior.

    `pull` [d] is the gradient of the prior's penalty and `precision` [d] its curvature. The tests allow
    for all that θ could absorb, so `offers` may be a sample of the rows that were fitted.
    """

    def __init__(
        self,
        offers: Offers,
        psi: Tensor,
        w: Tensor,
        family: "Family",
        dispersion: float,
        scale: float,
        precision: Tensor,
        pull: Tensor,
    ) -> None:
        self.offers, self.psi, self.scale = offers, psi, scale
        weight = offers.weight / dispersion
        self.score = family.score(w, offers.y) * weight[:, None]
        eye = torch.eye(w.shape[1], dtype=w.dtype, device=w.device).expand(len(w), -1, -1)
        self._root = family.whiten(w, eye) * weight.sqrt()[:, None, None]
        design = (family.whiten(w, psi) * weight.sqrt()[:, None, None]).flatten(0, 1)
        root = cholesky(design.T @ design + precision.diag())
        unwhiten = torch.linalg.solve_triangular(root.T, torch.eye(len(root)).to(root), upper=True)
        # Whitened in float64, the design is well enough conditioned for the float32 products below.
        self._design = (design @ unwhiten).float()
        self._left = (self.score.flatten() @ psi.flatten(0, 1) - pull) @ unwhiten

    def log_bayes_factors(self, columns: Tensor, deviations: Sequence[float]) -> Tensor:
        """[G] for G blocks of c candidate columns each, `columns` [G, c, N, K].

        A block's coefficients have a normal prior, whose deviation is one of `deviations` with equal odds.
        """
        columns = columns.float()
        root = self._root.float()
        if root.shape[1:] == (1, 1):
            whitened = columns[..., 0] * root[:, 0, 0]
        else:
            whitened = torch.einsum("nrk,gcnk->gcnr", root, columns).flatten(2)
        overlap = (whitened @ self._design).double()
        information = (whitened @ whitened.mT).double() - overlap @ overlap.mT
        score = (columns.flatten(2) @ self.score.flatten().float()).double() - overlap @ self._left
        values, vectors = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0))
        squares = (score[:, None] @ vectors)[:, 0].square()
        variance = (self.scale * values.new_tensor(deviations)).square()[:, None, None]
        gain = 1 + variance * values.clamp(min=0)
        factors = (variance * squares / gain - gain.log()).sum(-1).nan_to_num(0.0) / 2
        return factors.logsumexp(0) - values.new_tensor(len(deviations)).log()

    def log_bayes_factors_by_product(self, factors: Tensor, deviations: Sequence[float]) -> Tensor:
        """The same for customer factors [G, c, N] that get a coefficient in each product's w."""
        k = self.score.shape[1]
        if k == 1:
            return self.log_bayes_factors(factors[..., None], deviations)
        eye = torch.eye(k, dtype=factors.dtype, device=factors.device)[:, None]
        blocks = ((block[:, None, :, None] * eye).flatten(0, 1)[None] for block in factors)
        return torch.cat([self.log_bayes_factors(block, deviations) for block in blocks])
