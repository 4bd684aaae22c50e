"""How to build a part again, in plain values: its class's name, and its arguments by name.

A recipe names code and never holds it. Scalars, tensors, lists and tuples stand for themselves, and all
else is a dict with a `kind`. docs/saving.md gives the format.
"""

import inspect
import pickle
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.core import ModulePart, Part

Resolver = Callable[[dict[str, Any], tuple[str, ...]], Any]
"""Gives the code that a node names, given the names of the arguments that lead to the node."""

_SCALARS = (type(None), bool, int, float, str)


def builtin_name(value: Any) -> str | None:
    """Return `Role.Class` for one of the package's parts or networks, or one of torch's optimisers.

    Moving a file does not change that name, and a saved agent may name these without being trusted.
    """
    if not isinstance(value, type):
        return None
    if issubclass(value, torch.optim.Optimizer) and value in vars(torch.optim).values():
        return f"Optimizer.{value.__name__}"
    if not value.__module__.startswith("torchpricing."):
        return None
    if roles := [base for base in value.__mro__ if issubclass(base, Part) and base not in (Part, ModulePart)]:
        return f"{getattr(roles[-1], 'role', roles[-1].__name__)}.{value.__qualname__}"
    return f"Network.{value.__qualname__}" if issubclass(value, nn.Module) else None


def settings(part: Part) -> dict[str, Any]:
    """Return the present value of each plain setting of `part` and of the parts in it, by dotted name."""
    found: dict[str, Any] = {}
    constructors = (vars(base)["__init__"] for base in type(part).__mro__ if "__init__" in vars(base))
    for name in dict.fromkeys(name for init in constructors for name in inspect.signature(init).parameters):
        if isinstance(value := getattr(part, name, ...), Part):
            found |= {f"{name}.{key}": item for key, item in settings(value).items()}
        elif name not in (*part.fixed, *part.saved) and _is_plain(value):
            found[name] = value
    return found


def apply_settings(part: Part, values: Mapping[str, Any]) -> None:
    """Give a bound `part` the `values` that `settings` found in another of its kind."""
    for path, value in values.items():
        *owners, name = path.split(".")
        owner = reduce(getattr, owners, part)
        if not np.array_equal(np.array(getattr(owner, name), object), np.array(value, object)):
            setattr(owner, name, value)


def describe(value: Any) -> Any:
    """Return the recipe of a part, or of any argument of one."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Decimal | Fraction):
        return float(value)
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
        defaults = _defaults(value) if name.startswith("Network.") else {}
        return {"kind": "builtin", "name": name, "defaults": defaults}
    return _own_code(value)


def build(recipe: Any, resolve: Resolver, place: tuple[str, ...] = ()) -> Any:
    """Build what a recipe describes. All code comes from `resolve`."""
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


def unbound(value: Any) -> Any:
    """Return `value`, or a new one with the same arguments if it or a part in it serves another agent."""
    if isinstance(value, Part):
        args, named = new = unbound(old := _named_arguments(value))
        return type(value)(*args, **named) if "problem" in vars(value) or new is not old else value
    if isinstance(value, list | tuple | dict):
        items = list(value.values() if isinstance(value, dict) else value)
        fresh = [unbound(item) for item in items]
        if any(a is not b for a, b in zip(items, fresh, strict=True)):
            return dict(zip(value, fresh, strict=True)) if isinstance(value, dict) else type(value)(fresh)
    return value


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, (*_SCALARS, np.generic, Decimal, Fraction))


def _call(kind: str, target: Any, args: tuple[Any, ...], named: Mapping[str, Any]) -> dict[str, Any]:
    arguments = {name: describe(item) for name, item in named.items()}
    return {"kind": kind, "target": describe(target), "args": describe(args), "arguments": arguments}


def _named_arguments(part: Part) -> tuple[tuple[Any, ...], dict[str, Any]]:
    args, named = part.arguments
    slots = list(inspect.signature(type(part).__init__).parameters.values())[1 : len(args) + 1]
    if len(slots) < len(args) or any(slot.kind != slot.POSITIONAL_OR_KEYWORD for slot in slots):
        return args, named
    named = {slot.name: value for slot, value in zip(slots, args, strict=True)} | named
    defaults = _defaults(type(part)) if builtin_name(type(part)) else {}
    named = defaults | named
    return (), named | {name: getattr(part, name) for name in part.replaceable if name in named}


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
