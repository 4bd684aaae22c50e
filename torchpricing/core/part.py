"""The base of every swappable piece: it remembers its arguments and lists what it has learned."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from torchpricing.core.problem import Problem


class Part:
    """A part is built from settings alone, and `bind` then sizes it for one agent.

    Its `arguments` and its `state()` together are enough to build it again, which is how an agent is
    saved without pickling code.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    """The attributes that learning changes."""

    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    problem: "Problem"

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part.__dict__["arguments"] = (args, kwargs)
        return part

    def bind(self, problem: "Problem") -> None:
        """Take the sizes, the price range and the seed, and start from scratch."""
        self.problem = problem

    def state(self) -> dict[str, Any]:
        """A copy of what has been learned, as tensors and plain values."""
        return {name: _freeze(getattr(self, name)) for name in self.saved}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to `state`, on a part that was built with the same arguments and is bound."""
        for name in self.saved:
            setattr(self, name, _thaw(state[name], getattr(self, name)))


def _freeze(value: Any) -> Any:
    if isinstance(value, Part):
        return value.state()
    if isinstance(value, nn.Module):
        return _freeze(dict(value.state_dict()))
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, dict):
        return {key: _freeze(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_freeze(item) for item in value]
    return value


def _thaw(frozen: Any, present: Any) -> Any:
    """Turn `frozen` back into the kind of thing that `present` is."""
    if isinstance(present, Part):
        present.restore(frozen)
    elif isinstance(present, nn.Module):
        present.load_state_dict(frozen)
    elif isinstance(present, np.random.Generator):
        present.bit_generator.state = frozen
    elif isinstance(present, nn.Parameter):
        return nn.Parameter(frozen.to(present.device, copy=True), present.requires_grad)
    elif isinstance(present, Tensor):
        return frozen.to(present.device, copy=True)
    elif isinstance(present, np.ndarray):
        return frozen.numpy().copy()
    else:
        return _freeze(frozen)
    return present
