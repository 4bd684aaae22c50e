"""What every part shares: the problem's sizes, tables of offers, scaling, validation and the base classes."""

import logging

from torchpricing.core.categories import UNKNOWN, Category
from torchpricing.core.modules import autograd_on, clamp_inward, frozen, in_mode, seeded, unshared
from torchpricing.core.offers import Offers, Quotes
from torchpricing.core.part import ModulePart, Part, snapshot
from torchpricing.core.problem import Problem
from torchpricing.core.scaling import feature_scale, price_scale
from torchpricing.core.types import (
    Array,
    ArrayLike,
    Frame,
    Index,
    Mask,
    Metrics,
    PriceRange,
    State,
    StrPath,
    squeezed,
)
from torchpricing.core.validation import LARGEST, TINY, any_size, number, too_large, whole_number

logger = logging.getLogger("torchpricing")
__all__ = ["Offers", "Part", "Problem"]  # the other names are for the package's own use
