"""`help` is enough to use the public classes and functions."""

import inspect
import re
from importlib import import_module

import pytest

PACKAGES = "agent baselines core data evaluation exploration guardrails markets models paper policies theory"


def public():
    for name in ("", *(f".{package}" for package in PACKAGES.split()), ".rewards", ".schedules"):
        module = import_module(f"torchpricing{name}")
        own = [n for n, v in vars(module).items() if inspect.isclass(v) and v.__module__ == module.__name__]
        yield from (getattr(module, item) for item in getattr(module, "__all__", own))


def ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("torchpricing")


THINGS = {thing.__qualname__ + " in " + thing.__module__: thing for thing in public() if ours(thing)}


@pytest.mark.parametrize("thing", THINGS.values(), ids=THINGS)
def test_every_argument_is_explained_and_typed(thing):
    members = inspect.getmembers(thing) if inspect.isclass(thing) else []
    members = [(name, getattr(member, "fget", member)) for name, member in members if name[0] != "_"]
    methods = {name: member for name, member in members if inspect.isroutine(member) and ours(member)}
    faults = []
    for name, function in {
        "__init__": getattr(thing, "__init__", None) if members else thing,
        **methods,
    }.items():
        bases = getattr(thing, "__mro__", [thing])
        sources = bases if name == "__init__" else [getattr(base, name, None) for base in bases]
        text = " ".join(source.__doc__ or "" for source in sources if source is not None)
        faults += [f"{name} has no docstring"] * (not text.strip())
        for argument in inspect.signature(function).parameters.values() if ours(function) else ():
            if argument.name != "self" and not re.search(rf"\b{argument.name}\b", text):
                faults.append(f"{name} does not explain {argument.name}")
            if str(argument.annotation) == "typing.Any":
                faults.append(f"{name} takes any {argument.name}")
    assert not faults
