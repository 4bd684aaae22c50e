"""Read a column of text as numbers or dates, and settle its decimal mark and its order of day and month."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from torchpricing.core import Array, Mask
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.spec import ReadOptions

from . import dates, numerals
from .numerals import Readings

_MARK_NAMES = {".": "point", ",": "comma"}
_MOST_WITNESSES = 50  # So many other columns are asked how the file is written.
_POINTED = re.compile(r"\s*-?\d+\.\d+\s*")
# Lists such as 1,2 and addresses such as 192.168.100.200 only look like evidence of a decimal mark.
_NO_EVIDENCE = re.compile(r"\s*(\d(,\d)?|(\d+\.){3}\d+)?\s*")


@dataclass(frozen=True)
class Habits:
    """The conventions in which a log was written.

    They settle doubts in a later file that has the same delimiter and shows no convention of its own.
    """

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


@dataclass
class TextColumn:
    """The D different texts of one column, and what else can tell how they are written.

    The attributes from `options` on are those of the column's `Table`.

    Attributes:
        name: The column's name.
        texts: Its texts, with '' for an empty cell.
        refuse: Given a mask [D] of bad texts and what is wrong with them, it raises an error if any is bad.
        note: It takes a notice for the user.
        samples: The first filled cells of each text column of the file.
    """

    name: str
    texts: list[str]
    refuse: Callable[[Mask, str], None]
    note: Callable[[str], None]
    samples: Iterable[list[str]]
    options: ReadOptions
    delimiter: str | None
    workbook: bool
    learned: Habits
    shown: dict[str, str]

    def numbers(self, usual: tuple[float, float] | None, allow_words: bool = False) -> Array:
        """Read the texts as numbers [D], with NaN for a gap, and for a word if `allow_words` is set."""
        cells = numerals.readings(self.texts)
        if self.workbook and ("," in cells.marks_shown() or self.options.decimal == ","):
            # A workbook's number cell has a decimal point, whatever mark its text cells use.
            number = np.array([bool(re.fullmatch(r"-?\d+\.\d+", text)) for text in self.texts], dtype=bool)
            point, comma = cells.values["."], cells.values[","]
            np.copyto(comma, point, where=number & np.isnan(comma))
            point[number] = np.nan
        if not allow_words:
            self.refuse(~cells.readable, "that is not a number; correct or empty the cell.")
        mark = self._decimal_mark(cells, usual)
        values, reason = (
            cells.values[mark],
            "data.decimal says" if self.options.decimal else "other rows have",
        )
        fault = f"that is no number with a decimal {_MARK_NAMES[mark]}, as {reason}; write them all alike."
        self.refuse(np.isnan(values) & cells.readable & ~cells.gap, fault)
        self._check_units(cells.units, values)
        return values

    def days(self) -> Array:
        """Read the texts as days [D] since 1970-01-01, with NaN for a gap."""
        split, form = dates.split(self.texts), self.options.date_format
        dated = split.dated()
        pattern = form or (None if (dated | split.gap).all() else self.learned.date_format)
        if pattern and "%" in pattern and not np.isnan(days := dates.by_pattern(self.texts, pattern)).all():
            self.shown["date_format"] = pattern
        elif dated.any():
            days = split.days(_order_of(form) or self._date_order(split))
        else:
            days = np.fmax(dates.compact(self.texts), serials := dates.serial(self.texts))
            if not np.isnan(serials).all():
                self.note(f"Read the numbers in {show(self.name)} as a spreadsheet's serial dates.")
        fault = "that is not a date like the others; correct it, or set data.date_format."
        self.refuse(np.isnan(days) & ~split.gap, fault)
        return days

    def _check_units(self, units: list[str | None], values: Array) -> None:
        found = sorted(filter(None, set(units)))
        if len(found) > 1:
            raise DataError(f"The column {show(self.name)} mixes {listing(found)}; convert it to one unit.")
        if found == ["%"]:
            bare = np.array([unit is None for unit in units]) & (abs(values) > 0)
            if (abs(values[bare]) <= 1).all():
                fault = "other rows have a % sign, so it may be a fraction or a percentage; write all alike."
                self.refuse(bare, fault)
            self.note(f"Read {show(self.name)} in percent: 5% is 5.")

    def _decimal_mark(self, cells: Readings, usual: tuple[float, float] | None) -> str:
        """Decide a column's decimal mark from the options, its own cells, or the rest of the file."""
        if self.options.decimal:
            return self.options.decimal
        if marks := cells.marks_shown():
            mark = min(sorted(marks), key=lambda mark: np.isnan(cells.values[mark]).sum())
            self.shown.setdefault("decimal", mark)
            return mark
        doubtful = (cells.values["."] != cells.values[","]) & ~np.isnan(cells.values["."])
        if not doubtful.any():
            return "."
        texts = list(compress(self.texts, doubtful))
        settled = self._mark_of_file() or self._likely_mark(texts, cells, usual)
        if settled is None:
            fault = (
                "its mark could set off thousands or decimals, and nothing in the file tells which; "
                "set data.decimal=point or data.decimal=comma."
            )
            self.refuse(doubtful, fault)
        assert settled is not None
        if settled != "." or self.delimiter != "," or "," in "".join(texts):
            value = cells.values[settled][self.texts.index(first := min(texts))]
            self.note(
                f"Read {show(first)} in {show(self.name)} as {show(value)}; data.decimal overrides that."
            )
        self.shown.setdefault("decimal", settled)
        return settled

    def _columns_matching(self, pattern: str) -> Iterator[list[str]]:
        """Give the first cells of those columns of the whole file in which `pattern` occurs."""
        return islice(
            (texts for texts in self.samples if re.search(pattern, "\n".join(texts))), _MOST_WITNESSES
        )

    def _mark_of_file(self) -> str | None:
        """Return the decimal mark that the file's other columns show, or None unless they show just one."""
        if "decimal" in self.shown:
            return self.shown["decimal"]
        marks: set[str] = set()
        for texts in self._columns_matching(r"\d[.,]\d"):
            cells, telling = numerals.readings(texts), not all(map(_NO_EVIDENCE.fullmatch, texts))
            if (telling or self.delimiter == ";") and cells.readable.mean() > 0.9:
                marks |= cells.marks_shown()
        return marks.pop() if len(marks) == 1 else None

    def _likely_mark(
        self, texts: list[str], cells: Readings, usual: tuple[float, float] | None
    ) -> str | None:
        """Infer the decimal mark of the ambiguous `texts` from training and the delimiter, if possible."""
        mark, numbers, written = None, ~np.isnan(cells.values["."]), "".join(texts)
        if self.learned.decimal and self.learned.delimiter == self.delimiter:
            mark = self.learned.decimal
        elif self.delimiter == ",":
            mark = "."
        elif self.delimiter == ";":  # A file usually has semicolons because its decimal mark is the comma.
            mark = None if "." in written else ","
        elif all(map(_POINTED.fullmatch, texts)) and not all(text.endswith("0") for text in texts):
            # If every number has three decimals, a program wrote them with a decimal point. That does not
            # follow where 950 stands beside 1.250.
            mark = "." if len(texts) == numbers.sum() or self.delimiter is None else None
        if usual is None:
            return mark
        # The two readings are a thousandfold apart, so the range in training can tell them apart.
        low, high = min(usual[0] / 5, usual[0] * 5), max(usual[1] / 5, usual[1] * 5)
        fits = [m for m, values in cells.values.items() if not ((values < low) | (values > high)).any()]
        if len(fits) != 1 or fits == [mark]:
            return mark
        if mark is None or fits == [self.learned.decimal]:
            return fits[0]
        return mark if self.delimiter == "," and "," not in written else None

    def _date_order(self, split: dates.Split) -> str:
        """Decide between dmy, mdy and ymd from the column, the file's other dates, or training."""
        orders = split.possible_orders()
        if not orders:
            return "dmy"
        if len(orders) > 1:
            readings = np.nan_to_num([split.days(order) for order in orders], nan=np.inf)
            differs = (readings != readings[0]).any(axis=0)
            if not differs.any():
                return orders[0]
            learned = self.learned.date_format if self.learned.delimiter == self.delimiter else None
            others = (
                dates.split(texts).possible_orders() for texts in self._columns_matching(r"\d[-/]\d+[-/]\d")
            )
            hints = {found[0] for found in others if len(found) == 1} or {_order_of(learned) or ""}
            orders = [order for order in orders if hints == {order}]
            if not orders:
                fault = "day and month could be either way round; set data.date_format=dmy or mdy (or ymd)."
                self.refuse(differs, fault)
            self.note(f"Read the dates in {show(self.name)} as {orders[0]}; data.date_format overrides that.")
        self.shown.setdefault("date_format", orders[0])
        return orders[0]


def _order_of(form: str | None) -> str | None:
    """Return the order dmy, mdy or ymd that a date format names, or that a strptime pattern implies."""
    if form is None or "%" not in form:
        return form
    return {"d": "dmy", "e": "dmy", "m": "mdy", "y": "ymd"}.get(form.partition("%")[2][:1].lower())
