"""The agent, and the parts that only it uses."""

from torchpricing.agent.agent import Agent, Quote
from torchpricing.agent.learner import Learner

__all__ = ["Agent", "Learner", "Quote"]
