"""When two spellings mean the same column, level or answer."""

import re
import unicodedata
from collections.abc import Sequence

from .errors import DataError, listing, show

# Cells that hold no value, whatever the column.
BLANKS = frozenset(
    {"", "n/a", "nan", "nat", "null", "<na>", "\\n", "(blank)", "(null)", "(missing)"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#wert!"}
)
# These are gaps among numbers and dates, but can be real levels: NA for North America, a cover of None.
GAPS = BLANKS | {"na", "n.a", "none", "missing", "unknown", "-", "--", "–", "—", "?", "."}

_YES = ("yes", "true", "y", "t", "1", "ja", "wahr", "oui", "vrai", "sí", "si", "verdadero", "waar")
_NO = ("no", "false", "n", "f", "0", "nein", "falsch", "non", "faux", "falso", "nee", "onwaar")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_INVISIBLE = re.compile("[\x00\u200b\u2060\ufeff\u00ad\u200e\u200f]")
_GUARD = re.compile(r"^'(?=\s*[=+\-@])")  # the apostrophe that write_csv puts before a would-be formula


def tidy(text: str) -> str:
    """The spelling to show: composed accents, single spaces and nothing invisible."""
    return " ".join(_GUARD.sub("", unicodedata.normalize("NFC", _INVISIBLE.sub("", text))).split())


def fold(text: str) -> str:
    """The key under which spellings that differ in case, spaces, width or a final full stop are equal."""
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    return key.removesuffix(".") or key


def loose(name: str) -> str:
    """The key under which 'Car value', 'car_value' and 'CarValue' are one column name."""
    key = fold(name)
    return re.sub(r"(?<!\d)[\s_.:()\[\]-]+|[\s_.:()\[\]-]+(?!\d)", "", key) or key


def answer(text: str) -> float | None:
    """1.0 for yes, true or 1; 0.0 for no, false or 0; None for anything else."""
    return _ANSWERS.get(re.sub(r"^([01])[.,]0{1,2}$", r"\1", fold(text)))


def find(name: str, header: Sequence[str]) -> int | None:
    """The position of the column `name`, by the closest kind of match that there is."""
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
    """The two orders in which a wide log names one product's column of a group, up to `loose`."""
    return f"{group}.{product}", f"{product}.{group}"


def group_of(name: str, product: str) -> str | None:
    """'feat' for the column 'feat.dannon' or 'dannon_feat' of the product 'dannon'."""
    words = r"[\s_.-]*".join(map(re.escape, re.split(r"[\s_.-]+", tidy(product))))
    gap = r"(?:[\s_.:(\[-]+|(?-i:(?<=[a-z])(?=[A-Z0-9])))"  # a separator, or the step in priceA and price1
    for pattern in (rf"(.+?){gap}{words}[)\]]?", rf"{words}{gap}(.+)"):
        if match := re.fullmatch(pattern, tidy(name), re.IGNORECASE):
            return match[1]
    return None
