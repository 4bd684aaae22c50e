"""Pricing policies: torch modules that climb the model's expected reward."""

from torchpricing.lazy import lazy_names
from torchpricing.policies.ascent.base import AscentRule
from torchpricing.policies.ascent.gradient import GradientAscent
from torchpricing.policies.ascent.natural import NaturalAscent
from torchpricing.policies.base import Policy, Sampler
from torchpricing.policies.monotone import Monotone
from torchpricing.policies.network_policy import NetworkPolicy
from torchpricing.policies.networks import MLP, Constant, Linear, Residual

__all__ = ["MLP", "AscentRule", "Constant", "GradientAscent", "Linear", "Monotone", "NaturalAscent"]
__all__ += ["NetworkPolicy", "Policy", "Residual"]

# The names that release 1.0 had here.
Ascent = NaturalAscent
__getattr__ = lazy_names(__name__, {"Replay": "paper:Replay", "Table": "paper:TabularPolicy"})
__all__ += ["Ascent", "Replay", "Table"]
