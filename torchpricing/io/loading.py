"""Bring a saved agent back. Of all that its file names, only the package's own parts run unasked."""

import inspect
import pickle
from collections.abc import Iterator
from functools import partial, reduce
from importlib import import_module
from typing import Any

import torch
from torch import nn

from torchpricing import baselines, paper  # noqa: F401 (a file may name their parts)
from torchpricing.agent import Agent, recipe, storage
from torchpricing.core import Part, State, StrPath, any_size
from torchpricing.io import version1, version2, version3
from torchpricing.io.frames import attach_schema


class UntrustedCodeError(ValueError):
    """The file needs a class or a function of the user's own, which the caller has not vouched for."""

    def __init__(self, message: str, code: str = "", importable: bool = True) -> None:
        super().__init__(message)
        self.code, self.importable = code, importable


def load(
    path: StrPath, *own: object, trust: bool = False, device: str | None = None, **named: object
) -> Agent:
    """Open an agent that `agent.save(path)` wrote, to carry on exactly where it stopped.

    Args:
        path: The file, from this release or any earlier one.
        *own: Classes and functions of your own that the agent uses. They are matched by their names.
        trust: Whether to import whatever else the file names. That runs code, so trust only your own files.
        device: Where the agent runs. The default is where it ran before.
        **named: Code of your own by the argument that it was given as, such as `policy=Net` or
            `reward=function`. This also serves for a lambda, or for code that has been renamed.

    Returns:
        The agent.

    Raises:
        ValueError: If the file is missing, damaged or from a newer release, or needs code that was neither
            passed nor trusted.
    """
    return _build(storage.read(path), _Resolver(path, own, named, trust), device)


def load_for_command(stored: storage.Stored, path: StrPath, trust: bool) -> Agent:
    """Build the agent that was `stored` at `path`, with errors in the terms of the command line."""
    try:
        return _build(stored, _Resolver(path, (), {}, trust), None)
    except UntrustedCodeError as error:
        remedy = (
            "add --trust if you trust the file" if error.importable else "only Python can pass it to load"
        )
        raise ValueError(f"{path} needs your own {error.code!r}; {remedy}") from None


def restore(agent: Agent, state: State, version: int) -> None:
    """Load a `state` of any `version` of the format into the `agent` that its recipe has built."""
    for older in (version1, version2, version3)[version - 1 :]:
        state = older.upgrade(state, agent)
    agent.load_state_dict(state)


def _build(stored: storage.Stored, resolve: "_Resolver", device: str | None) -> Agent:
    (plan, state, version, _), path = stored, resolve.path
    try:
        if device is not None:
            plan["arguments"]["device"] = str(device)
        with torch.inference_mode(False), any_size():
            agent = recipe.build(plan, resolve)
            if not isinstance(agent, Agent):
                raise storage.damaged(path, "it describes no agent")
            recipe.apply_settings(agent, recipe.build(plan["settings"], resolve) if version > 1 else {})
            restore(agent, state, version)
    except (KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        if resolve.used:
            raise ValueError(
                f"{path} does not fit the code given for it; pass the original ({cause})"
            ) from error
        raise storage.damaged(path, f"its state does not fit its parts ({cause})") from error
    resolve.refuse_unused()
    if agent.schema is not None:
        attach_schema(agent, agent.schema)
    return agent


class _Resolver:
    """Finds the code that a recipe names: in the package, among what the caller passed, or on trust."""

    def __init__(self, path: StrPath, own: tuple[Any, ...], named: dict[str, Any], trust: bool) -> None:
        if not isinstance(trust, bool):  # the text "false" must not count as consent
            raise ValueError(f"trust={trust!r} must be True or False")
        self.path, self.own, self.named, self.trust = path, own, named, trust
        self.used: list[Any] = []
        self.spent: set[str] = set()

    def __call__(self, node: dict[str, Any], place: tuple[str, ...]) -> Any:
        if node["kind"] == "builtin":
            return _builtin(node["name"], self.path)
        self.used.append(self._own(node, place))
        return self.used[-1]

    def refuse_unused(self) -> None:
        """Refuse code that was passed and is not needed, since an ignored reward would mean wrong prices."""
        for name, value in self.named.items():
            code = [item for item in _code_in(value) if callable(item) and _is_own(item)]
            harmless = value is None or (callable(value) and not code)
            if name not in self.spent and not harmless and not any(item in self.used for item in code):
                raise ValueError(
                    f"{self.path} has no code of your own for {name}= to stand in for; leave it out. "
                    "To change the reward, load the agent and call set_reward."
                )

    def _own(self, node: dict[str, Any], place: tuple[str, ...]) -> Any:
        for name in reversed(place):
            if name not in self.spent and self.named.get(name) is not None:
                code = list(_code_in(self.named[name]))
                if fitting := [item for item in code if _matches(item, node)] or list(filter(_is_own, code)):
                    self.spent.add(name)
                    return fitting[0]
        offered = [item for value in (*self.own, *self.named.values()) for item in _code_in(value)]
        matches = list({id(item): item for item in offered if _matches(item, node)}.values())
        if len(matches) > 1:
            matches = [item for item in matches if getattr(item, "__module__", "") == node["module"]]
        if len(matches) == 1:
            return matches[0]
        return self._on_trust(node, place)

    def _on_trust(self, node: dict[str, Any], place: tuple[str, ...]) -> Any:
        code = f"{node['module']}.{node['name']}"
        slot = place[0] if place and place[0] in ("policy", "reward") and place[0] not in self.spent else None
        passing = f"pass it, as in load(path, {f'{slot or place[-1]}=' if place else ''}...)"
        importable = node["pickle"] is not None if node["kind"] == "object" else "<" not in node["name"]
        if not importable or not self.trust:
            remedy = passing + ", or pass trust=True if you trust the file" * importable
            raise UntrustedCodeError(f"{self.path} needs your own {code!r}; {remedy}", code, importable)
        try:
            if node["kind"] == "object":
                return pickle.loads(node["pickle"].numpy().tobytes())
            try:
                return reduce(getattr, node["name"].split("."), import_module(node["module"]))
            except AttributeError:  # torch's own functions, such as torch.tanh, name a class that is hidden
                return getattr(import_module(node["module"]), node["name"].rpartition(".")[2])
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"{self.path} needs your own {code!r}, which cannot be imported ({error}); "
                f"run from its folder, or {passing}"
            ) from error


def _code_in(value: Any) -> Iterator[Any]:
    """Yield `value`, or the classes, functions and objects that it was made from."""
    if isinstance(value, partial):
        yield from _code_in([value.func, *value.args, *value.keywords.values()])
    elif isinstance(value, Part):
        yield from _code_in([type(value), *value.arguments[0], *value.arguments[1].values()])
    elif type(value) in (list, tuple):
        for item in value:
            yield from _code_in(item)
    elif value is not None and not isinstance(value, int | float | str | dict):
        yield value


def _is_own(item: Any) -> bool:
    return not recipe.builtin_name(item) and not isinstance(item, Part)


def _matches(value: Any, node: dict[str, Any]) -> bool:
    named = isinstance(value, type) or inspect.isroutine(value)
    if (named and not inspect.ismethod(value)) != (node["kind"] == "code"):
        return False
    name = (value if named else type(value)).__qualname__
    return bool(name.rpartition(".")[2] == node["name"].rpartition(".")[2])


def _builtin(name: str, path: StrPath) -> type:
    """Find the class that `recipe.builtin_name` gives this name."""
    for cls in (*_subclasses(Part), *_subclasses(nn.Module), *_subclasses(torch.optim.Optimizer)):
        if recipe.builtin_name(cls) == version1.RENAMED_PARTS.get(name, name):
            return cls
    raise ValueError(f"{path} needs the part {name!r}, which this torchpricing lacks; upgrade to a newer one")


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = type.__subclasses__(base)
    for cls in children:
        yield cls
        yield from _subclasses(cls)
