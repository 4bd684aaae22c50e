"""How to build a part again, in plain values: its class's name, and its arguments by name.

A recipe names code and never holds it. Scalars, tensors, lists and tuples stand for themselves, and all
else is a dict with a `kind`. docs/live.md gives the format.
"""

import inspect
import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.core import Part

P = TypeVar("P")
Resolver = Callable[[dict[str, Any], tuple[str, ...]], Any]
"""Gives the code that a node names, given the names of the arguments that lead to the node."""

_SCALARS = (type(None), bool, int, float, str)


def builtin_name(value: Any) -> str | None:
    """`Role.Class` for one of the package's own parts or networks. Moving a file does not change it."""
    if not isinstance(value, type) or not value.__module__.startswith("torchpricing."):
        return None
    if issubclass(value, Part):
        role = next((base for base in reversed(value.__mro__) if Part in base.__bases__), Part)
        return f"{getattr(role, 'role', role.__name__)}.{value.__qualname__}"
    return f"Network.{value.__qualname__}" if issubclass(value, nn.Module) else None


def describe(value: Any) -> Any:
    """The recipe of a part, or of any argument of one."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in _SCALARS:
        return value
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"kind": "array", "values": torch.from_numpy(value.copy())}
    if type(value) in (list, tuple):
        return type(value)(describe(item) for item in value)
    if isinstance(value, Part):
        return _call("part", type(value), *_named_arguments(value))
    if isinstance(value, partial):
        return _call("partial", value.func, value.args, value.keywords)
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": [(describe(key), describe(item)) for key, item in value.items()]}
    if name := builtin_name(value):
        # A network's sizes are written out, so that a later release may change its defaults.
        return {
            "kind": "builtin",
            "name": name,
            "defaults": {} if issubclass(value, Part) else _defaults(value),
        }
    return _own_code(value)


def build(recipe: Any, resolve: Resolver, place: tuple[str, ...] = ()) -> Any:
    """The inverse of `describe`. All code comes from `resolve`."""
    if type(recipe) in (list, tuple):
        return type(recipe)(build(item, resolve, place) for item in recipe)
    if not isinstance(recipe, dict):
        return recipe
    kind = recipe["kind"]
    if kind == "array":
        return recipe["values"].numpy()
    if kind == "dict":
        return dict(build(recipe["items"], resolve, place))
    if kind in ("part", "partial"):
        target, args = build(recipe["target"], resolve, place), build(recipe["args"], resolve, place)
        named = {name: build(item, resolve, (*place, name)) for name, item in recipe["arguments"].items()}
        return target(*args, **named) if kind == "part" else partial(target, *args, **named)
    code = resolve(recipe, place)
    if kind == "builtin" and recipe["defaults"] and recipe["defaults"] != _defaults(code):
        return partial(code, **recipe["defaults"])
    return code


def unbound(value: P) -> P:
    """`value` itself, or a new one with the same settings if it or a part in it serves another agent."""
    if isinstance(value, Part):
        args, named = value.arguments
        new_args, new_named = unbound(args), unbound(named)
        if "problem" in vars(value) or new_args is not args or new_named is not named:
            return type(value)(*new_args, **new_named)
    elif isinstance(value, list | tuple | dict):
        old = list(value.values() if isinstance(value, dict) else value)
        new = [unbound(item) for item in old]
        if any(a is not b for a, b in zip(old, new, strict=True)):
            rebuilt: Any = dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
            return rebuilt
    return value


def _call(kind: str, target: Any, args: tuple[Any, ...], named: Mapping[str, Any]) -> dict[str, Any]:
    arguments = {name: describe(item) for name, item in named.items()}
    return {"kind": kind, "target": describe(target), "args": describe(args), "arguments": arguments}


def _named_arguments(part: Part) -> tuple[tuple[Any, ...], dict[str, Any]]:
    args, named = part.arguments
    slots = list(inspect.signature(type(part).__init__).parameters.values())[1 : len(args) + 1]
    if len(slots) < len(args) or any(slot.kind != slot.POSITIONAL_OR_KEYWORD for slot in slots):
        return args, named
    defaults = _defaults(type(part)) if builtin_name(type(part)) else {}
    return (), defaults | {slot.name: value for slot, value in zip(slots, args, strict=True)} | named


def _defaults(cls: Any) -> dict[str, Any]:
    slots = inspect.signature(cls.__init__).parameters.values()
    return {slot.name: slot.default for slot in slots if type(slot.default) in _SCALARS}


def _own_code(value: Any) -> dict[str, Any]:
    named = isinstance(value, type) or (inspect.isroutine(value) and not inspect.ismethod(value))
    source = value if named or inspect.ismethod(value) else type(value)
    node = {"module": str(getattr(source, "__module__", "")), "name": source.__qualname__}
    if named:
        return {"kind": "code", **node}
    try:  # kept as inert bytes, which are only unpickled for a caller who trusts the file
        pickled = torch.frombuffer(bytearray(pickle.dumps(value, protocol=4)), dtype=torch.uint8)
    except Exception:  # an object's own __reduce__ may raise anything
        pickled = None
    return {"kind": "object", **node, "pickle": pickled}
