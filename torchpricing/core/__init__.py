"""What every part shares: the problem's sizes, tables of offers, scaling, validation and the base classes."""

from torchpricing.core.offers import Offers
from torchpricing.core.part import Part
from torchpricing.core.problem import Problem
from torchpricing.core.types import Array, ArrayLike, Frame, PriceRange, State, StrPath
from torchpricing.core.validation import number, whole_number

__all__ = [
    "Array",
    "ArrayLike",
    "Frame",
    "Offers",
    "Part",
    "PriceRange",
    "Problem",
    "State",
    "StrPath",
    "number",
    "whole_number",
]
