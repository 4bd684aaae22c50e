"""Online pricing by ε-policy gradient."""

from typing import TYPE_CHECKING, Any

from torchpricing.agent import Agent, Quote
from torchpricing.config import make_agent
from torchpricing.export import export_onnx
from torchpricing.guardrails import Guardrails
from torchpricing.loading import load

if TYPE_CHECKING:
    from torchpricing.runs.log import learn_from_log

__version__ = "1.0.0"
__all__ = ["Agent", "Guardrails", "Quote", "export_onnx", "learn_from_log", "load", "make_agent"]


def __getattr__(name: str) -> Any:
    if name == "learn_from_log":  # on first use, so that an agent on arrays never loads polars
        from torchpricing.runs.log import learn_from_log

        return learn_from_log
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
