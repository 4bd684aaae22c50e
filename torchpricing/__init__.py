"""Online pricing by ε-policy gradient."""

from typing import TYPE_CHECKING

from torchpricing.agent import Agent, Quote
from torchpricing.core.lazy import lazy_names
from torchpricing.guardrails import Guardrails
from torchpricing.io.loading import load
from torchpricing.io.onnx import export_onnx

if TYPE_CHECKING:
    from torchpricing.config import make_agent
    from torchpricing.runs.log import learn_from_log

__version__ = "1.0.0"
__all__ = ["Agent", "Guardrails", "Quote", "export_onnx", "learn_from_log", "load", "make_agent"]

# An agent that is built by hand and works on arrays loads neither Hydra nor polars.
_HOMES = {"config": "config", "make_agent": "config:make_agent", "learn_from_log": "runs.log:learn_from_log"}
__getattr__ = lazy_names(__name__, _HOMES)
