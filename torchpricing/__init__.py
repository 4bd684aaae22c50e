"""Online pricing by ε-policy gradient."""

__version__ = "1.0.0"
