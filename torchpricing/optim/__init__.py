"""Numerical optimisation: L-BFGS and the search for a best price. It imports nothing else of ours."""

from torchpricing.optim.lbfgs import minimise, minimise_module
from torchpricing.optim.linalg import FitError, cholesky, inverse, inverse_root, solve
from torchpricing.optim.search import best_prices
