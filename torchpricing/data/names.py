"""Decide when two spellings mean the same column, level or yes/no answer."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from .errors import DataError, listing, show

# These texts mean that a cell holds no value, whatever the column.
BLANKS = frozenset(
    {"", "n/a", "nan", "nat", "null", "<na>", "\\n", "(blank)", "(null)", "(missing)"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#wert!"}
    | {"#spill!", "#calc!", "#field!", "#blocked!", "#connect!", "#busy!", "#unknown!"}
)
# These are gaps among numbers and dates, but can be real levels: NA for North America, a cover of None.
GAPS = BLANKS | {"na", "n.a", "none", "missing", "unknown", "-", "--", "–", "—", "?", "."}

_REMEMBERED_NAMES = 4096  # Each call for a price looks for the same names among the same columns.
_YES = ("yes", "true", "y", "t", "1", "ja", "wahr", "oui", "vrai", "sí", "si", "verdadero", "waar")
_NO = ("no", "false", "n", "f", "0", "nein", "falsch", "non", "faux", "falso", "nee", "onwaar")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_INVISIBLE = re.compile("[\x00\u200b\u2060\ufeff\u00ad\u200e\u200f]")
# This finds the apostrophe that `write_csv` puts before text that a spreadsheet would run as a formula.
_GUARD = re.compile(r"^'(?=\s*[=+\-@])")


def tidy(text: str) -> str:
    """Return the spelling to show, with composed accents, single spaces and no invisible characters."""
    return " ".join(_GUARD.sub("", unicodedata.normalize("NFC", _INVISIBLE.sub("", text))).split())


def fold(text: str) -> str:
    """Return a key that ignores case, spacing, character width and a final full stop."""
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    return key.removesuffix(".") or key


def loose(name: str) -> str:
    """Return a key under which 'Car value', 'car_value' and 'CarValue' are the same column name."""
    key = fold(name)
    return re.sub(r"(?<!\d)[\s_.:()\[\]-]+|[\s_.:()\[\]-]+(?!\d)", "", key) or key


def answer(text: str) -> float | None:
    """Return 1.0 for yes, true or 1, 0.0 for no, false or 0, and None for anything else."""
    return _ANSWERS.get(re.sub(r"^([01])[.,]0{1,2}$", r"\1", fold(text)))


def find(name: str, header: Sequence[str]) -> int | None:
    """Return the position of the column `name`, or None. An exact match wins over a looser one."""
    return _find(name, tuple(header))


@lru_cache(_REMEMBERED_NAMES)
def _find(name: str, header: tuple[str, ...]) -> int | None:
    for key in (str, tidy, fold, loose):
        wanted = key(name)
        found = [i for i, candidate in enumerate(header) if key(candidate) == wanted]
        if len(found) > 1:
            where = " and ".join(str(i + 1) for i in found[:5])
            raise DataError(
                f"The name {show(name)} fits more than one column: {listing(header[i] for i in found)} "
                f"(columns {where}). Rename all but one of them."
            )
        if found:
            return found[0]
    return None


def member_names(group: str, product: str) -> tuple[str, str]:
    """Return the two names, up to `loose`, that a wide log may give to one product's column of a group."""
    return f"{group}.{product}", f"{product}.{group}"


def group_of(name: str, product: str) -> str | None:
    """Strip a product from a column's name: 'feat.dannon' and 'dannon_feat' give 'feat' for 'dannon'."""
    words = r"[\s_.-]*".join(map(re.escape, re.split(r"[\s_.-]+", tidy(product))))
    # The two parts are divided by a separator, or by a change of case or a digit, as in priceA and price1.
    divide = r"(?:[\s_.:(\[-]+|(?-i:(?<=[a-z])(?=[A-Z0-9])))"
    for pattern in (rf"(.+?){divide}{words}[)\]]?", rf"{words}{divide}(.+)"):
        if match := re.fullmatch(pattern, tidy(name), re.IGNORECASE):
            return match[1]
    return None
