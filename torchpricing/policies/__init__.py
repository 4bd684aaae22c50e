"""Pricing policies: torch modules that climb the model-based reward."""

from torchpricing.core.lazy import lazy_names
from torchpricing.policies.ascent.natural import Ascent
from torchpricing.policies.base import Policy
from torchpricing.policies.monotone import Monotone
from torchpricing.policies.network_policy import NetworkPolicy
from torchpricing.policies.networks import MLP, Constant, Linear, Residual

__getattr__ = lazy_names(__name__, {"Replay": "paper:Replay", "Table": "paper:TabularPolicy"})
__all__ = [
    "MLP",
    "Ascent",
    "Constant",
    "Linear",
    "Monotone",
    "NetworkPolicy",
    "Policy",
    "Replay",
    "Residual",
    "Table",
]
