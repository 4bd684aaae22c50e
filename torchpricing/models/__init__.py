"""Demand models: a family for the response, and a map from customer and price to its parameter."""

from torchpricing.models.base import DemandModel
from torchpricing.models.drift import Drift
from torchpricing.models.families import Bernoulli, Gamma, Gaussian, Multinomial, Poisson
from torchpricing.models.family import ExponentialFamily, Family
from torchpricing.models.feature_map import FeatureMap
from torchpricing.models.flexible import FlexibleMap
from torchpricing.models.glm import GLM
from torchpricing.models.least_squares import LeastSquares
from torchpricing.models.linear import LinearMap
from torchpricing.models.neural import NeuralMap
from torchpricing.models.paper_glm import PaperGLM
from torchpricing.models.paper_model import PaperModel
from torchpricing.models.priors import Hierarchical, Prior, Ridge

__all__ = [
    "GLM",
    "Bernoulli",
    "DemandModel",
    "Drift",
    "ExponentialFamily",
    "Family",
    "FeatureMap",
    "FlexibleMap",
    "Gamma",
    "Gaussian",
    "Hierarchical",
    "LeastSquares",
    "LinearMap",
    "Multinomial",
    "NeuralMap",
    "PaperGLM",
    "PaperModel",
    "Poisson",
    "Prior",
    "Ridge",
]
