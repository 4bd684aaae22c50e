"""What a policy network sees of categories: not their levels, but what the levels do to demand."""

from collections.abc import Collection

import torch
from torch import Tensor

from torchpricing.core import UNKNOWN, ModulePart, Offers, Problem
from torchpricing.models import DemandModel

_ASKED_CELLS = 2**22  # of x, for the levels that the model is asked about at once


class LevelEmbedding(ModulePart):
    """Replaces the categories by two numbers a product: how a row's levels move w and its price slope.

    The network therefore needs no weight for a level, and prices a rare or a new one as well as any other.
    The numbers are read off the demand model, whatever its kind.

    Attributes:
        table: For each level of each category in turn, and then for an unknown one, those numbers [·, 2K].
        known: The number of levels of each category in the table.
    """

    saved = ("table", "known", "levels")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.known, self.levels = [0] * len(problem.categories), problem.levels
        self.table = problem.tensor(problem.low).new_zeros(len(self.known), 2 * problem.n_products)

    def after_load(self) -> None:
        self.problem.levels = self.levels

    def forward(self, x: Tensor) -> Tensor:
        """Return the numeric features of `x` [B, F], followed by the 2K numbers."""
        parts, start = [], 0
        for category, known in zip(self.problem.categories, self.known, strict=True):
            parts.append(self.table[start + category.rows(x, known)])
            start += known + 1
        return torch.cat([x[:, self.problem.numeric], sum(parts[1:], parts[0])], 1)

    @torch.no_grad()
    def follow(self, model: DemandModel, offer: Offers, prices: Tensor, hidden: Collection[int]) -> None:
        """Ask the `model` about each level.

        Args:
            model: The demand model.
            offer: One typical offer, whose scale is 1 and whose levels are replaced.
            prices: A low and a high price [2, K], for a row whose scale is 1.
            hidden: The columns of x that the price may not depend on.
        """
        categories, parts, scale = self.problem.categories, [], model.row_scale
        # Where the level sets the scale, the cost must follow it, or it would differ between the levels.
        by_level = scale is not None and list(scale.factors) == ["price"]
        for category in categories:
            codes = torch.tensor([*range(len(category)), UNKNOWN], device=prices.device)
            answers = []
            for some in codes.split(max(1, _ASKED_CELLS // offer.x.shape[1])):
                x, cost, reference = (v.repeat(len(some), 1) for v in (offer.x, offer.cost, offer.reference))
                category.write(x, some)
                if by_level and self.problem.item is not None:  # these would size the unknown item
                    cost, reference = cost * 0, reference * 0
                size = scale(x, cost, reference) if scale else None
                size = torch.ones_like(cost) if size is None else size
                curve = model.curve_for(x, cost * size if by_level else cost, reference)
                low, high = curve(prices[0] * size), curve(prices[1] * size)
                answers.append(torch.cat([(low + high) / 2, high - low], 1))
            effects = torch.cat(answers).nan_to_num(0.0, 0.0, 0.0)
            parts.append((effects - effects[-1]) * set(category.columns).isdisjoint(hidden))
        self.table, self.known = torch.cat(parts), list(map(len, categories))
        self.levels = self.problem.levels
