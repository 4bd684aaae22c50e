"""Online pricing by ε-policy gradient."""

from torchpricing.agent import Agent, Quote
from torchpricing.config import make_agent
from torchpricing.loading import load

__version__ = "1.0.0"
__all__ = ["Agent", "Quote", "load", "make_agent"]
