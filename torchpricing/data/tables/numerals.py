"""Read numbers as people write them, such as 1.224,00 €, $1,224.00, 12 % and (99.10)."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Mask
from torchpricing.data.names import GAPS

LIKE_THOUSANDS = r"^-?[1-9]\d{0,2}\.\d{3}$"
"""A number whose decimal point could be taken for a thousands mark once it is text."""
REMEMBERED = 100_000
"""The number of texts whose reading is kept. It allows for every second of a day."""

_SIGNS = "$¢-¥֏؋৲৳૱௹฿៛\u20a0-\u20cf"  # of the currencies
_CODES = (
    "usd|eur|gbp|chf|jpy|cny|rmb|inr|aud|cad|nzd|sek|nok|dkk|pln|czk|huf|ron|zar|kes|ksh|brl|mxn|sgd|hkd|"
    r"krw|rub|aed|ngn|euros?|kr\.?|zł|kč|rs\.?|s?fr\.|руб\.?|円|元"
)
_UNIT = rf"(?:us|[acrs]|au|ca|nz|hk|mx)?[{_SIGNS}]|%|{_CODES}"
_SAME_UNITS = {"eur": "€", "euro": "€", "euros": "€", "usd": "$", "us$": "$", "gbp": "£", "kr.": "kr"}
_SHAPE = re.compile(
    rf"(?P<open>\()? ?(?P<sign>[+-])? ?(?P<before>{_UNIT})? ?(?P<inner>[+(-])? ?"
    r"(?P<number>(?P<digits>\d(?:[\d.,' ]*\d)?\.?|[.,]\d+)(?:e[+-]?\d+)?)(?:[.,]-{1,2})?"
    rf"(?P<shut>\))? ?(?P<after>{_UNIT})? ?(?P<last>[)-])?",
    re.ASCII,
)
_NOT_SHOWN = re.compile("[\u200b\u200e\u200f\ufeff]")
_ONES = bytes.maketrans(b"23456789", b"11111111")
# For each decimal mark, a plain number that cannot be read with that mark setting off thousands.
_TELLING = {
    ".": re.compile(r"\.(\d{0,2}|\d{4,})$|^-?(0?|\d{4,})\."),
    ",": re.compile(r",(\d{1,2}|\d{4,})$|^-?(0|\d{4,}),"),
}


def _grouping(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = [rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (thousands, " ", "'")]
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return re.compile(rf"(?:\d*|{'|'.join(groups)}{lakhs})(?:{decimal}\d*)?")


_WITH_POINT, _WITH_COMMA = _grouping(r"\.", ","), _grouping(",", r"\.")


class Readings(NamedTuple):
    """N texts, each read as a number under both possible decimal marks.

    Attributes:
        values: For '.' and for ',', the values [N] under that decimal mark, with NaN for what is no number.
        units: Each text's currency or percent sign, or None.
        gap: Whether it is empty, [N].
        readable: Whether it is a gap or a number under either mark, [N].
    """

    values: dict[str, Array]
    units: list[str | None]
    gap: Mask
    readable: Mask

    def marks_shown(self) -> set[str]:
        """Return the decimal marks that some of the texts cannot be read without."""
        fails = {mark: np.isnan(values) for mark, values in self.values.items()}
        return {mark for mark, other in (".,", ",.") if (fails[other] & ~fails[mark]).any()}


def normalise(text: str) -> str | None:
    """Lower-case and trim a text, and make its digits, spaces and minus signs plain. A gap gives None."""
    text = text.removeprefix("'")
    if not text.isascii():
        text = _NOT_SHOWN.sub("", unicodedata.normalize("NFKC", text))
        text = text.replace("−", "-").replace("–", "-").replace("’", "'")
    text = text.strip().lower()
    return None if text in GAPS or text == "n.a." else text


def plain_mark(texts: list[str]) -> str | None:
    """Return the decimal mark that some `texts` show if they are plain numbers, or None if they show none."""
    mark = "," if any("," in text for text in texts) else "."
    return mark if any(map(_TELLING[mark].search, texts)) else None


def readings(texts: Iterable[str]) -> Readings:
    """Read each of the `texts` as a number under both possible decimal marks."""
    points, commas, units, gaps = [], [], [], []
    for text in map(normalise, texts):
        point, comma, unit = (math.nan, math.nan, None) if text is None else _read(text)
        points.append(point)
        commas.append(comma)
        units.append(unit)
        gaps.append(text is None)
    values, gap = {".": np.array(points), ",": np.array(commas)}, np.array(gaps, dtype=bool)
    return Readings(values, units, gap, gap | ~np.isnan(values["."]) | ~np.isnan(values[","]))


def _read(text: str) -> tuple[float, float, str | None]:
    """Return a text's value with a decimal point, its value with a decimal comma, and its unit."""
    # Texts that differ only in their digits from 1 to 9 are laid out alike, so a column has few layouts.
    layout = _layout(text.encode(errors="replace").translate(_ONES))
    if layout is None:
        return math.nan, math.nan, None
    place, sign, with_point, with_comma, unit = layout
    number = text[place].replace(" ", "").replace("'", "")
    point = sign * float(number.replace(",", "")) if with_point else math.nan
    comma = sign * float(number.replace(".", "").replace(",", ".")) if with_comma else math.nan
    return point, comma, unit


@lru_cache(REMEMBERED)
def _layout(text: bytes) -> tuple[slice, float, bool, bool, str | None] | None:
    """Find a number's place and sign, whether its mark can be a point and a comma, and its unit."""
    if (parts := _SHAPE.fullmatch(text.decode())) is None:
        return None
    opened = parts["open"] is not None or parts["inner"] == "("
    closed = parts["shut"] is not None or parts["last"] == ")"
    minuses = opened + parts.group("sign", "inner", "last").count("-")
    if opened != closed or minuses > 1:
        return None
    with_point, with_comma = (bool(form.fullmatch(parts["digits"])) for form in (_WITH_POINT, _WITH_COMMA))
    unit, sign = parts["before"] or parts["after"], -1.0 if minuses else 1.0
    return slice(*parts.span("number")), sign, with_point, with_comma, _SAME_UNITS.get(unit, unit)
