"""Demand models: a family for the response, and a map from customer and price to its parameter."""

from torchpricing.lazy import lazy_names
from torchpricing.models.base import DemandModel
from torchpricing.models.families import Bernoulli, Gamma, Gaussian, Multinomial, Poisson, QuasiPoisson
from torchpricing.models.family import ExponentialFamily, Family
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.features.flexible import FlexibleMap
from torchpricing.models.features.linear import LinearMap
from torchpricing.models.features.neural import NeuralMap
from torchpricing.models.glm.drift import Drift
from torchpricing.models.glm.model import GLM
from torchpricing.models.glm.priors import Hierarchical, Prior, Ridge

__all__ = ["GLM", "DemandModel", "Drift", "Hierarchical", "Prior", "Ridge"]
__all__ += ["Bernoulli", "ExponentialFamily", "Family", "Gamma", "Gaussian", "Multinomial", "Poisson"]
__all__ += ["QuasiPoisson"]
__all__ += ["FeatureMap", "FlexibleMap", "LinearMap", "NeuralMap"]

# The names that release 1.0 had here.
__all__ += ["LeastSquares", "PaperGLM", "PaperModel"]
__getattr__ = lazy_names(__name__, {name: f"paper:{name}" for name in __all__[-3:]})
