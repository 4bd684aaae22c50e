"""Turn an exception into the one or two lines that name its cause."""

import difflib
import os
import re
import traceback

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from torchpricing.extras import EXTRA_OF, install_hint, missing

FULL_ERROR = "HYDRA_FULL_ERROR"


def describe(error: BaseException) -> str:
    """Say what went wrong and, where we can tell, how to fix it."""
    if isinstance(error, InstantiationException) and error.__cause__ is not None:
        return describe(error.__cause__)
    if isinstance(error, MissingConfigException):
        return _unknown_option(error)
    if isinstance(error, ImportError):
        return _failed_import(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _config_mistake(str(error))
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError):
        return "\n".join(_lines(str(error))[:2])
    frames = traceback.extract_tb(error.__traceback__)
    # The last frame outside the libraries is the likeliest to be the user's own line.
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" ({os.path.basename(own[-1].filename)}, line {own[-1].lineno})" if own else ""
    return (
        f"{type(error).__name__}: {_lines(str(error))[0]}{place}\nSet {FULL_ERROR}=1 to see the call stack."
    )


def _unknown_option(error: MissingConfigException) -> str:
    group, _, option = (error.missing_cfg_file or "").rpartition("/")
    if group == "hydra/launcher" and option in EXTRA_OF:
        return install_hint(f"hydra/launcher={option}", EXTRA_OF[option])
    if not error.options:
        return _lines(str(error))[0]
    close = difflib.get_close_matches(option, error.options, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"{group}={option} is not an option.{hint}\nChoose from: {', '.join(error.options)}."


def _failed_import(error: ImportError) -> str:
    package = (error.name or "").split(".")[0]
    if package in EXTRA_OF:
        return missing(package)
    cause = error.__cause__
    if cause is not None and not isinstance(cause, ImportError | AttributeError):
        return describe(cause)  # The module was found, and failed as it ran.
    return " ".join(_lines(str(error))[:3])


def _config_mistake(message: str) -> str:
    if unknown := re.match(r"Could not override '([^']*)'", message):
        return (
            f"{unknown[1]} is not a setting of this configuration; `--cfg job` lists those that are.\n"
            f"To pass an argument to a class of your own, write +{unknown[1]}=..."
        )
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", message):
        return f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
    lines = [line for line in _lines(message) if not line.startswith(("See http", "full_key", "object_type"))]
    return "\n".join(lines[:2])


def _lines(message: str) -> list[str]:
    return [line.strip() for line in message.splitlines() if line.strip()] or [""]
