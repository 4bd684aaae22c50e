"""Online pricing by ε-policy gradient."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchpricing.lazy import lazy_names

if TYPE_CHECKING:
    from torchpricing.agent import Agent, Quote
    from torchpricing.config import make_agent
    from torchpricing.guardrails import Guardrails
    from torchpricing.io.loading import load
    from torchpricing.io.onnx import export_onnx
    from torchpricing.runs.log import learn_from_log

__version__ = "1.1.0"
__all__ = ["Agent", "Guardrails", "Quote", "export_onnx", "learn_from_log", "load", "make_agent"]

# Each name is imported on first use. So `--help` loads no torch, and an agent that is built by hand and works
# on arrays loads neither Hydra nor polars.
_HOMES = {"Agent": "agent", "Quote": "agent", "Guardrails": "guardrails", "make_agent": "config"}
_HOMES |= {"load": "io.loading", "export_onnx": "io.onnx", "learn_from_log": "runs.log"}
_find = lazy_names(__name__, {name: f"{home}:{name}" for name, home in _HOMES.items()})


def __getattr__(name: str) -> Any:
    if (
        name.isidentifier()
        and not name.startswith("_")
        and name not in _HOMES
        and find_spec(f"{__name__}.{name}")
    ):
        return import_module(f"{__name__}.{name}")
    globals()[name] = _find(name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
