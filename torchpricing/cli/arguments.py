"""Tidy the words of `torchpricing train` before Hydra reads them."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

# This is private to Hydra, but it is the only description of Hydra's flags. For that reason pyproject.toml
# holds Hydra to one minor version.
from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchpricing.locations import CONFIG_DIR
from torchpricing.runs.run_config import check_resumable

_NAMES_AND_PATHS = re.compile(r"data\.\w+|resume|hydra\.(run|sweep)\.dir")
_NOT_NAMES = re.compile(r"data\.(cost|price_range|randomised|header_row)")
_FEATURES = re.compile(r"guardrails\.(hidden|increasing|decreasing|\w+_column)")
# A quoted text, or a bare word that is a whole value or a whole item of a list or a sweep.
_WORD = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|(?<=[=,\[])\s*([\w.+-]+)\s*(?=[,\]]|$)""")


def hydra_arguments(words: Sequence[str]) -> list[str]:
    """Rewrite the command in the form that Hydra takes, and add the settings that `resume` implies."""
    parser = get_args_parser()
    parser.error = _refuse  # type: ignore[method-assign]
    parsed = parser.parse_intermixed_args(words)
    flags = [word for word in words if word not in parsed.overrides]
    if parsed.shell_completion:
        return list(words)
    overrides = [_quote_if_needed(_expand_shorthand(override)) for override in parsed.overrides]
    if parsed.config_dir:
        _warn_of_hidden_options(Path(parsed.config_dir))
    return [*overrides, *_implied_by_resume(overrides), *flags]


def _refuse(message: str) -> NoReturn:
    raise ValueError(f"{message}. Settings are written key=value, as in horizon=5000; see --help.")


def _expand_shorthand(override: str) -> str:
    """Accept two common habits: `+experiment=`, which other Hydra apps need, and `horizon=1e6`."""
    if override.startswith("+experiment="):
        return override[1:]
    if override.startswith("horizon="):
        return re.sub(
            r"(?<=[=,])(\d+)[eE](\d)(?=,|$)", lambda match: match[1] + "0" * int(match[2]), override
        )
    return override


def _quote_if_needed(override: str) -> str:
    """Quote a path or a column name that Hydra's grammar cannot read bare, such as `offers (1).csv`."""
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        _refuse(f"{override!r} has no value")
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        if not _NAMES_AND_PATHS.fullmatch(key):
            raise ValueError(
                f"cannot read {override!r}. Write key=value, a list as key=[a,b], and odd text in quotes."
            ) from None
        if value.startswith("[") and value.endswith("]"):
            return f"{key}=[{','.join(_quoted(item.strip()) for item in value[1:-1].split(','))}]"
        return f"{key}={_quoted(value)}"
    name = key.lstrip("+")
    if (_NAMES_AND_PATHS.fullmatch(name) and not _NOT_NAMES.fullmatch(name)) or _FEATURES.fullmatch(name):
        return key + _WORD.sub(_as_typed, equals + value) if "(" not in value else override
    return override


def _as_typed(word: re.Match[str]) -> str:
    """Quote a name that Hydra would change by reading it as a value, such as 2024.10, 18_25 or TRUE."""
    if word[1] is None:
        return word[0]
    value = OverridesParser.create().parse_overrides([f"name={word[1]}"])[0].value()
    kept = value is None or isinstance(value, str) or (type(value) is int and str(value) == word[1])
    return word[0] if kept else _quoted(word[1])


def _quoted(text: str) -> str:
    already = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text if already else QuotedString(text, Quote.single).with_quotes()


def _implied_by_resume(overrides: list[str]) -> list[str]:
    """List the overrides that make a resumed run carry on in its own folder."""
    given = {o.key_or_group: o for o in OverridesParser.create().parse_overrides(overrides)}
    implied = {}
    resume = given.get("resume")
    if resume is not None and not resume.is_sweep_override() and resume.value() is not None:
        folder = str(resume.value())
        check_resumable(Path(folder))  # This is checked now, before Hydra makes a folder of that name.
        # Hydra's record of the first command stays as it is.
        implied = {"hydra.run.dir": _quoted(folder), "hydra.output_subdir": "null"}
    return [f"{key}={value}" for key, value in implied.items() if key not in given]


def _warn_of_hidden_options(folder: Path) -> None:
    for path in sorted(folder.glob("*/*.yaml")):
        twin = Path(CONFIG_DIR) / path.relative_to(folder)
        if twin.exists() and not twin.samefile(path):
            print(
                f"Warning: {path} is ignored, as a built-in option has its name; rename it.", file=sys.stderr
            )
