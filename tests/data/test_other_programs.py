"""Frames and workbooks as databases and other programs write them."""

import io
import re
import zipfile
from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from torchpricing import Guardrails, load, make_agent
from torchpricing.data import DataError, LogSpec, read_log, read_table

SPEC = LogSpec(price="price", response="bought")


def workbook(tmp_path, third, edit=lambda xml: xml, stray=None):
    """Six offers, with the column `other` from the function `third`. `edit` may change the sheet's XML."""
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for row in [["price", "bought", "other"], *([5 + i, i % 2, third(i)] for i in range(6))]:
        book.active.append(row)
    if stray:
        book.active[stray] = "a remark"
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "log.xlsx", "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            target.writestr(name, edit(text) if "sheet1" in name else text)
    return tmp_path / "log.xlsx"


def with_prefix(xml):
    return re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x=")


def without_places(xml):
    return re.sub(r'<c r="\w+"', "<c", xml).replace('<row r="1">', '<row r="1">' + "<c/>" * 16_000)


@pytest.mark.parametrize(
    ("stray", "edit"),
    [("XFD1048576", str), ("CQ1000000", str), ("XFD1048576", with_prefix), ("A1048576", without_places)],
)
def test_a_stray_cell_is_refused_before_it_takes_all_memory(tmp_path, stray, edit):
    with pytest.raises(DataError, match=r"empty cells.*reach row 1,0"):
        read_log(workbook(tmp_path, int, edit, stray), SPEC)


@pytest.mark.parametrize(
    "third",
    [
        lambda i: timedelta(minutes=i),
        lambda i: [timedelta(1), 5, "text"][i % 3],
        lambda i: "#REF!" if i == 2 else i,
        lambda i: f"=A{i + 2}*2",
    ],
)
def test_an_unused_column_may_hold_anything(tmp_path, third):
    log = read_log(workbook(tmp_path, third, lambda xml: xml.replace("#REF!", "#SPILL!")), SPEC)
    assert log.price.tolist() == [5, 6, 7, 8, 9, 10]


def test_a_new_error_value_is_a_gap(tmp_path):
    path = workbook(tmp_path, lambda i: "#REF!" if i == 2 else i, lambda xml: xml.replace("#REF!", "#CALC!"))
    np.testing.assert_array_equal(read_table(path).numbers("other", required=False), [0, 1, np.nan, 3, 4, 5])


@pytest.mark.parametrize("edit", [str, with_prefix])
def test_a_formula_without_a_value_is_named(tmp_path, edit):
    path = workbook(tmp_path, lambda i: "=A4*2" if i == 2 else i, edit)
    with pytest.raises(DataError, match="Row 4 of 'other' is a formula with no stored value"):
        read_log(path, LogSpec(price="price", response="bought", features=["other"]))


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, lambda columns: pl.DataFrame(columns, strict=False)])
def test_decimals_are_numbers_whatever_the_other_columns_show(frame):
    columns = {"cost": [Decimal("8.500"), None], "height": ["1,75", "1,80"], "code": [Decimal(2**60 + 1)] * 2}
    table = read_table(frame(columns))
    assert table.numbers("height").tolist() == [1.75, 1.8]
    np.testing.assert_array_equal(table.numbers("cost", required=False), [8.5, np.nan])
    assert table.labels("code")[0] == [str(2**60 + 1)]


def test_a_number_among_texts_is_never_read_as_thousands():
    table = read_table(pd.DataFrame({"cost": [Decimal("8.500"), "9", 1.234], "height": ["1,75"] * 3}))
    assert table.numbers("cost").tolist() == [8.5, 9, 1.234]


def test_decimals_serve_as_settings_and_are_saved(tmp_path):
    agent = make_agent(features={"shop": "category"}, price_range=(Decimal("5"), Decimal("30")))
    agent.set_guardrails(Guardrails(step=Decimal("0.5"), min_margin=Decimal("20.2"), max_demand=Decimal(1)))
    agent.set_expiry(seconds=Decimal(60))
    agent.quote([{"shop": 17}, {"shop": Decimal("17.00")}], cost=Decimal("8"))
    agent.save(tmp_path / "agent.pt")
    agent = load(tmp_path / "agent.pt")
    assert agent.recommend(pd.Series({"shop": 17}), cost=[Decimal("8")]).tolist() == [28.5]
    assert agent.levels == {"shop": ["17"]}
    assert LogSpec(price="a", response="b", cost=Decimal("5")).cost == 5


def text_file(tmp_path, name, page):
    (tmp_path / "log.csv").write_bytes(f"price,bought,town\n5,1,{name}\n6,0,Brno\n".encode(page))
    return tmp_path / "log.csv", LogSpec(price="price", response="bought", features=["town"])


CENTRAL = "Plzeň Děčín Třebíč Přerov Jičín Dvůr Čáslav Řepy Hořice mléčné koření Győr gyűrű Gdańsk Dębica "
CENTRAL += "Częstochowa Zamość żurek Petrović Đakovo Bacău Brăila"
WESTERN = "Genève Liège forêt août Haïti cœur Forlì Cantù però caffè Tromsø København Næstved Logroño Málaga "
WESTERN += "¿Qué? São Camões você Nº 5m³ £5-£9"


@pytest.mark.parametrize("name", CENTRAL.split())
def test_central_european_text_is_not_taken_for_western(tmp_path, name):
    with pytest.raises(DataError, match=r"data\.encoding"):
        read_log(*text_file(tmp_path, name, "cp1250"))


@pytest.mark.parametrize("name", WESTERN.split())
def test_western_text_still_needs_no_setting(tmp_path, name):
    assert name in read_log(*text_file(tmp_path, name, "cp1252")).schema.features[0].levels
