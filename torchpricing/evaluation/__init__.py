"""Measure how good prices are, by their regret on a simulated market or their value on a log."""

from torchpricing.evaluation.regret import RegretCurve, Simulation, Window, simulate

__all__ = ["RegretCurve", "Simulation", "Window", "simulate"]
