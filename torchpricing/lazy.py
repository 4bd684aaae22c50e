"""Names that a module offers but imports only on first use."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Make a module's `__getattr__`, which finds each name in its home.

    This keeps a released name working after its code has moved to a higher layer, and keeps slow imports
    out of programs that do not need them.

    Args:
        module: The name of the module that offers the names.
        homes: For each name, where it lives within the package: `module:attribute`, or a module alone.
    """

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, attribute = homes[name].partition(":")
        found = import_module(f"torchpricing.{home}")
        return getattr(found, attribute) if attribute else found

    return find
