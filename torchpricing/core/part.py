"""The base of every swappable piece of an agent, and how its state is copied out and back in."""

import json
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.core.problem import Problem
from torchpricing.core.types import State

PLAIN_VALUES = "_plain_values"  # the entry of a module's `state_dict` that holds whatever is not a tensor


class Part:
    """A piece of an agent that can be swapped for another of the same role.

    A part is built from its settings alone, and `bind` then sizes it for one agent. A setting is an
    argument of the constructor. If the part keeps it in an attribute of the same name, it may be changed
    later, and the change is saved with the agent.

    Attributes:
        saved: The names of the attributes that learning changes. They make up `state_dict`.
        fixed: The settings that give the part its shape, and so cannot change once it is bound.
        replaceable: The arguments that are parts or functions, and may be replaced by others later.
        arguments: The positional and the named arguments that the part was built with.
        problem: What the part was bound to.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    fixed: ClassVar[tuple[str, ...]] = ()
    replaceable: ClassVar[tuple[str, ...]] = ()
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    problem: Problem

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in vars(cls).get("fixed", ()):
            setattr(cls, name, _Fixed(name))

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        if isinstance(part, nn.Module):  # so that a subclass need not call `super().__init__()`
            nn.Module.__init__(part)
        vars(part)["arguments"] = (args, kwargs)
        return part

    def bind(self, problem: Problem) -> None:
        """Size the part for one agent, and start from scratch. A subclass sets up what it learns here.

        Args:
            problem: The numbers of features and products, the price range, the seed and the device.

        Raises:
            ValueError: If the part's settings do not suit the problem.
        """
        self.problem = problem

    def state_dict(self) -> State:
        """Return a copy of what the part has learned, as tensors and plain values by name."""
        return {name: snapshot(getattr(self, name)) for name in self.saved}

    def load_state_dict(self, state: State) -> Any:
        """Take on a state.

        Args:
            state: What `state_dict` returned for a bound part with the same settings.

        Raises:
            KeyError: If the state lacks an entry.
        """
        for name in self.saved:
            _restore(self, name, state[name])

    def state(self) -> State:
        """Return a copy of `state_dict()`. This is the name that release 1.0 gave it."""
        return snapshot(self)

    def restore(self, state: State) -> None:
        """Call `load_state_dict(state)`. This is the name that release 1.0 gave it."""
        self.load_state_dict(state)


class ModulePart(nn.Module, Part):
    """A part that is a torch module, and whose `state_dict` is torch's own.

    Its parameters, buffers and submodules are saved without being listed. A tensor that is listed in `saved`
    becomes a buffer, and may change its shape as the part learns. The other listed values share one entry,
    as JSON in a tensor of bytes, so that tools which expect only tensors can handle the state.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        buffer = name in self.saved and type(value) is Tensor
        if name in self.saved and (name in self._buffers) != buffer:
            with suppress(AttributeError):
                delattr(self, name)
        if buffer:
            self._buffers[name] = value
        else:
            super().__setattr__(name, value)

    def after_load(self) -> None:
        """Work out again whatever follows from the part's own state, which has just been loaded."""

    def _plain_names(self) -> list[str]:
        return [name for name in self.saved if not isinstance(getattr(self, name), Tensor | nn.Module)]

    def _built_as(self) -> str:
        """Describe what another part must share with this one for a state to mean the same in both."""
        settings = {name: getattr(self, name) for name in self.fixed}
        settings |= {"n_features": self.problem.n_features, "n_products": self.problem.n_products}
        shown = {k: list(v) if isinstance(v, tuple) else getattr(v, "name", v) for k, v in settings.items()}
        return ", ".join(f"{k}={v}" for k, v in shown.items() if isinstance(v, str | int | float | list))

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if plain := {name: snapshot(getattr(self, name)) for name in self._plain_names()}:
            entry: Any = plain | {"built as": self._built_as()}
            with suppress(TypeError):  # what JSON cannot hold exactly stays a dict
                if json.loads(text := json.dumps(entry)) == entry:
                    entry = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
            destination[prefix + PLAIN_VALUES] = entry

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any) -> None:
        missing = arguments[2]  # torch's list of the missing keys
        plain = plain_values(state_dict.pop(prefix + PLAIN_VALUES, {}))
        if plain.get("built as", own := self._built_as()) != own:
            raise RuntimeError(f"the state is of a part with {plain['built as']}, and this one has {own}")
        for name in self.saved:
            present, value = getattr(self, name), state_dict.get(prefix + name)
            if name in plain:
                _restore(self, name, plain[name])
            elif value is None:
                missing += [prefix + name] * (name in self._plain_names())
            elif isinstance(present, nn.Parameter):
                present.data = torch.empty_like(value, dtype=present.dtype, device=present.device)
            else:
                setattr(self, name, torch.empty_like(value, device=self.problem.device))
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self.after_load()


class _Fixed:
    """Refuses a change that would have no effect. With no `__get__`, reading is as fast as ever."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, part: Part, value: object) -> None:
        if "problem" in vars(part):
            raise AttributeError(
                f"{type(part).__name__}.{self.name} cannot change once the agent is built; "
                "make a new part with that setting (for a guardrail, pass it to set_guardrails)"
            )
        vars(part)[self.name] = value


def plain_values(entry: Tensor | State) -> State:
    """Return the values in a module's `PLAIN_VALUES` entry."""
    return dict(json.loads(entry.cpu().numpy().tobytes())) if isinstance(entry, Tensor) else entry


def snapshot(value: Any) -> Any:
    """Copy a part's or a module's state, or any value within it, as CPU tensors and plain values."""
    if isinstance(value, Part) and not isinstance(value, nn.Module):
        return value.state_dict()
    if isinstance(value, nn.Module):
        return snapshot(value.state_dict())
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    return [snapshot(item) for item in value] if isinstance(value, list) else value


def _restore(part: Part, name: str, copied: Any) -> None:
    """Turn a snapshot back into the kind of thing that the attribute `name` now is."""
    present = getattr(part, name)
    if isinstance(present, Part | nn.Module):
        present.load_state_dict(copied)
    elif isinstance(present, np.random.Generator):
        present.bit_generator.state = copied
    elif isinstance(present, Tensor) and isinstance(copied, Tensor):
        present.data = copied.to(present.device, copy=True)
    elif present is not copied:
        setattr(part, name, copied.numpy().copy() if isinstance(present, np.ndarray) else snapshot(copied))
