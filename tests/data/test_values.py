"""Numbers and dates in every convention, and those that no convention settles."""

import datetime

import numpy as np
import polars as pl
import pytest

from torchpricing.data import DataError, ReadOptions, read_table


@pytest.fixture
def column(tmp_path):
    def make(cells, delimiter=";", beside="x", **options):
        lines = [f"v{delimiter}other", *(f'"{cell}"{delimiter}"{beside}"' for cell in cells)]
        (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_table(tmp_path / "t.csv", ReadOptions(**options), ["v"])

    return make


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.224,00 €", "5 €", "EUR 7,-"], [1224, 5, 7]),
        (["$1,224.00", "-$3", "($4.50)", "$-1"], [1224, -3, -4.5, -1]),
        (["1\xa0234,5", "1\u202f000"], [1234.5, 1000]),
        (["1'234.50", "CHF 2’000"], [1234.5, 2000]),
        (["12,34,567.5"], [1234567.5]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0.123", "1.234"], [0.123, 1.234]),
        (["1,5", "1.234"], [1.5, 1234]),
        (["1,5", "1,234", "7"], [1.5, 1.234, 7]),
        (["6,75 %", "10%"], [6.75, 10]),
        (["−1.5", "2.5-", "１２", "1.5E+3"], [-1.5, -2.5, 12, 1500]),
        (["1.5", "n/a", "#DIV/0!", " ", "NaN", "-"], [1.5] + [np.nan] * 5),
    ],
)
def test_numbers(column, cells, values):
    np.testing.assert_array_equal(column(cells).numbers("v", required=False), values)


@pytest.mark.parametrize(("thousands", "decimal"), [("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")])
def test_formatted_numbers_come_back(column, thousands, decimal):
    rng = np.random.default_rng(0)
    values = np.round(rng.normal(size=1_500) * 10.0 ** rng.integers(0, 8, 1_500), 2)
    cells = [f"{v:,.2f}".translate({ord(","): thousands, ord("."): decimal}) for v in values]
    np.testing.assert_array_equal(column(cells).numbers("v"), values)


@pytest.mark.parametrize(
    ("cells", "keys", "first"),
    [
        (["1.234"], {"delimiter": ","}, 1.234),
        (["1,234"], {"delimiter": ","}, 1234),
        (["1,234"], {}, 1.234),
        (["1.234", "2.517"], {"delimiter": "\t"}, 1.234),
        (["1.234"], {"beside": "2,5"}, 1234),
        (["1.234"], {"beside": "2.5"}, 1.234),
        (["1.234"], {"delimiter": ",", "beside": "1,2"}, 1.234),
        (["1.234"], {"decimal": "comma"}, 1234),
        (["1.234"], {"decimal": "point"}, 1.234),
    ],
)
def test_what_settles_three_digits(column, cells, keys, first):
    assert column(cells, **keys).numbers("v")[0] == first


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["950", "1.234"], {}, r"Row 3 .*data\.decimal"),
        (["950", "1.234"], {"delimiter": "\t"}, r"data\.decimal"),
        (["12.500", "8.000"], {"delimiter": "\t"}, r"data\.decimal"),
        (["1,234"], {"delimiter": "\t"}, r"data\.decimal"),
        (["1.5", "2.5", "3,5"], {}, "Row 4 .*decimal point"),
        (["1,5"] * 1_100 + ["2.5"], {}, "write them all alike"),
        (["1.5"], {"decimal": "comma"}, "decimal comma"),
        (["$5", "6 €"], {}, "mixes"),
        (["5%", "0.06"], {}, "Row 3 .*fraction"),
        (["1", "inf"], {}, "Row 3 .*finite"),
        (["1", "1e200"], {}, "Row 3 .*finite"),
        (["1", "12k"], {}, "Row 3 .*not a number"),
        (["1", "1 2"], {}, "not a number"),
        (["1", "(2"], {}, "not a number"),
        (["1", ""], {}, "Row 3 .*needs a number"),
    ],
)
def test_doubtful_numbers_are_refused(column, cells, keys, message):
    with pytest.raises(DataError, match=message):
        column(cells, **keys).numbers("v")


def test_ids_keep_every_digit(column):
    assert column(["9007199254740993", " 2 "]).integers("v").tolist() == [9007199254740993, 2]
    assert read_table(pl.DataFrame({"v": [3.0]})).integers("v").tolist() == [3]
    for cell in ("2.5", "1.23E+11"):
        with pytest.raises(DataError, match="Row 2"):
            column([cell]).integers("v")


DAYS = [datetime.date(2024, 2, 1), datetime.date(2024, 3, 25), datetime.date(2023, 12, 9)]
PATTERNS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d %b %Y", "%d-%b-%y"]


@pytest.mark.parametrize("pattern", [*PATTERNS, "%B %d, %Y", "%Y%m%d", "%Y-%m-%dT00:00:00Z"])
def test_dates(column, pattern):
    expected = [(day - datetime.date(1970, 1, 1)).days for day in DAYS]
    assert column([day.strftime(pattern) for day in DAYS]).days("v").tolist() == expected


def test_times_zones_and_serials(column):
    cells = ["1970-01-02 06:00", "1970-01-02T12:00:00+06:00", "2 Jan 1970 6:00 PM", "1970-01-01 23:30-00:30"]
    np.testing.assert_allclose(column(cells).days("v"), [1.25, 1.25, 1.75, 1])
    assert column(["25570"]).days("v").tolist() == [1]


def test_day_and_month_are_not_guessed(column):
    with pytest.raises(DataError, match=r"Row 3 .*'01/02/1970'.*data\.date_format"):
        column(["01/01/1970", "01/02/1970"]).days("v")
    with pytest.raises(DataError, match=r"data\.date_format"):
        column(["24/01/02", "24/03/25"]).days("v")
    for keys, day in [
        ({"date_format": "dmy"}, 31),
        ({"date_format": "%m/%d/%Y"}, 1),
        ({"beside": "1/13/2020"}, 1),
    ]:
        assert column(["01/02/1970"], **keys).days("v").tolist() == [day]


@pytest.mark.parametrize(
    "cells", [["2024-01-01", "2024-02-30"], ["13/01/2024", "01/13/2024"], ["2024-01-01", "soon"]]
)
def test_impossible_dates_are_refused(column, cells):
    with pytest.raises(DataError, match="Row"):
        column(cells).days("v")
