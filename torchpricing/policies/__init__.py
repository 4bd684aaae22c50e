"""Pricing policies: torch modules that climb the model-based reward."""

from torchpricing.policies.ascent import Ascent
from torchpricing.policies.base import Policy
from torchpricing.policies.exact import Replay, Table
from torchpricing.policies.monotone import Monotone
from torchpricing.policies.network_policy import NetworkPolicy
from torchpricing.policies.networks import MLP, Constant, Linear, Residual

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
