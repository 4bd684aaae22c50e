"""Business rules that hold for every quote, and within which the policy learns."""

from torchpricing.guardrails.rules import Guardrails

__all__ = ["Guardrails"]
