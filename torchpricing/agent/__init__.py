"""The agent, and the parts that only it uses."""

from torchpricing.agent.agent import Agent, Quote
from torchpricing.agent.learner import Learner
from torchpricing.agent.ledger.ledger import Ledger

__all__ = ["Agent", "Learner", "Ledger", "Quote"]
