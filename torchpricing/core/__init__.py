"""What every part shares: the problem's sizes, tables of offers, scaling, validation and the base classes."""

from torchpricing.core.offers import Offers
from torchpricing.core.part import ModulePart, Part
from torchpricing.core.problem import Problem
from torchpricing.core.types import Array, ArrayLike, Frame, PriceRange, State, StrPath
from torchpricing.core.validation import TINY, number, whole_number

__all__ = ["Offers", "Part", "Problem"]  # the other names are for the package's own use
