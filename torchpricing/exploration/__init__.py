"""Exploration kernels."""

from torchpricing.exploration.base import Bands, Kernel
from torchpricing.exploration.informed import Informed
from torchpricing.exploration.simple import Local, Uniform

__all__ = ["Bands", "Informed", "Kernel", "Local", "Uniform"]
