"""Exploration where the uncertainty in θ costs profit."""

from torchpricing.exploration.simple import Local


class Informed(Local):
    """Local exploration, for now."""
