"""How good are the prices? Regret on a simulated market, and value on a log."""

from torchpricing.evaluation.regret import RegretCurve, Simulation, Window, simulate

__all__ = ["RegretCurve", "Simulation", "Window", "simulate"]
