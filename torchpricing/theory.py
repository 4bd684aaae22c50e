"""The released name of `torchpricing.paper.theory`."""

from torchpricing.paper.theory import *  # noqa: F403
from torchpricing.paper.theory import __all__ as __all__
