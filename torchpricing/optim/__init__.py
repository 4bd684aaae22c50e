"""Numerical optimisation: L-BFGS and the search for a best price. It imports nothing else of ours."""
