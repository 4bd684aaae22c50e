"""Read numbers as people write them, such as 1.224,00 €, $1,224.00, 12 % and (99.10)."""

import polars as pl

from torchpricing.data.names import GAPS

LIKE_THOUSANDS = r"^-?[1-9]\d{0,2}\.\d{3}$"
"""A number whose decimal point could be taken for a thousands mark once it is text."""

_CODES = (
    "usd|eur|gbp|chf|jpy|cny|rmb|inr|aud|cad|nzd|sek|nok|dkk|pln|czk|huf|ron|zar|kes|ksh|brl|mxn|sgd|hkd|"
    r"krw|rub|aed|ngn|euros?|kr\.?|zł|kč|rs\.?|s?fr\.|руб\.?|円|元"
)
_UNIT = rf"(?:us|[acrs]|au|ca|nz|hk|mx)?\p{{Sc}}|%|{_CODES}"
_SHAPE = (
    rf"^(?<open>\()? ?(?<sign>[+-])? ?(?<before>{_UNIT})? ?(?<inner>[+(-])? ?"
    r"(?<digits>\d(?:[\d.,' ]*\d)?\.?|[.,]\d+)(?<exponent>e[+-]?\d+)?(?:[.,]-{1,2})?"
    rf"(?<shut>\))? ?(?<after>{_UNIT})? ?(?<last>[)-])?$"
)


def _pattern(decimal: str, thousands: str) -> str:
    groups = [rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (thousands, " ", "'")]
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return rf"^(?:\d*|{'|'.join(groups)}{lakhs})(?:{decimal}\d*)?$"


def normalise(text: pl.Series) -> pl.Series:
    """Lower-case and trim the text, make its digits, spaces and minus signs plain, and make gaps null."""
    text = text.str.normalize("NFKC").str.replace_all(r"[\u200b\u200e\u200f\ufeff]|^'", "")
    text = text.str.strip_chars().str.to_lowercase()
    gap = text.is_in(list(GAPS | {"n.a."})).fill_null(True)
    return text.str.replace_many(["−", "–", "’"], ["-", "-", "'"]).set(gap, None)


def bare(text: pl.Series) -> tuple[pl.Series, str | None] | None:
    """Read a column of plain numbers quickly.

    Returns:
        The values and the decimal mark that they show, which is None for whole numbers. The result is None if
        the cells need the slower `readings`, or could have thousands marks.
    """
    head = text.head(1_000)
    mark = "," if head.str.contains(",", literal=True).any() else "."
    values = (text if mark == "." else text.str.replace(",", ".", literal=True)).cast(
        pl.Float64, strict=False
    )
    if values.null_count() > text.null_count():
        return None
    if mark == "." and head.str.contains(r"\.(\d{0,2}|\d{4,})$|^-?(0?|\d{4,})\.").any():
        return values, mark
    if text.str.contains(".", literal=True).any():
        return None
    if mark == ".":
        return values, None
    return (values, mark) if head.str.contains(r",(\d{1,2}|\d{4,})$|^-?(0|\d{4,}),").any() else None


def readings(text: pl.Series | list[str]) -> pl.DataFrame:
    """Read each cell as a number under both possible decimal marks.

    Returns:
        A frame with a row for each cell. The columns '.' and ',' hold its value under that decimal mark, or
        null if it is no number under it. 'unit' holds its currency or percent sign, 'gap' says whether it is
        empty, and 'readable' whether it is a gap or a number under either mark.
    """
    cleaned = normalise(pl.Series(text, dtype=pl.String))
    parts = cleaned.str.extract_groups(_SHAPE).struct.unnest().with_columns(gap=cleaned.is_null())
    col = pl.col
    opened = col("open").is_not_null() | col("inner").eq_missing("(")
    closed = col("shut").is_not_null() | col("last").eq_missing(")")
    minuses = pl.sum_horizontal(opened, *(col(part).eq_missing("-") for part in ("sign", "inner", "last")))

    def value(mark: str, decimal: str, thousands: str) -> pl.Expr:
        digits = col("digits").str.replace_all(rf"[ ']|{thousands}", "").str.replace(",", ".", literal=True)
        size = (digits + col("exponent").fill_null("")).cast(pl.Float64, strict=False)
        valid = col("digits").str.contains(_pattern(decimal, thousands)) & (opened == closed) & (minuses < 2)
        return pl.when(valid).then(pl.when(minuses == 1).then(-size).otherwise(size)).alias(mark)

    unit = pl.coalesce("before", "after").replace(
        {"eur": "€", "euro": "€", "euros": "€", "usd": "$", "us$": "$", "gbp": "£", "kr.": "kr"}
    )
    cells = parts.select("gap", value(".", r"\.", ","), value(",", ",", r"\."), unit=unit)
    return cells.with_columns(readable=col("gap") | col(".").is_not_null() | col(",").is_not_null())


def marks_shown(cells: pl.DataFrame) -> set[str]:
    """Return the decimal marks that some of these `readings` cannot be read without."""
    return {
        mark for mark, other in (".,", ",.") if (cells[mark].is_not_null() & cells[other].is_null()).any()
    }
