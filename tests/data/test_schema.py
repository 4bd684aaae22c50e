"""Files met after training, the stored schema, and the CSV that is written."""

import csv
import io
import json

import numpy as np
import polars as pl
import pytest

from torchpricing.data import DataError, LogSpec, Schema, read_log, read_table, write_csv

LOG = """value;region;start;cost;price;status
12.000;north;13/01/2024;1,5;10;won
8.500;south;01/02/2024;2,5;12;lost
30.000;south;20/01/2024;2;11;lost
9.000;=west;15/01/2024;2;13;won
"""
# Version 1 as agents' files hold it: every later release must read this.
STORED = """{"version": 1, "price": ["p"], "cost": ["c"], "groups": {},
"features": [
  {"name": "age", "kind": "number", "fill": 40.0, "indicator": true, "low": 18.0, "high": 80.0, "origin": 0.0,
   "levels": [], "shares": []},
  {"name": "r", "kind": "category", "fill": null, "indicator": false, "low": null, "high": null,
   "origin": 0.0, "levels": ["a", "b"], "shares": [0.75, 0.25]}],
"outcome": {"name": "y", "family": "bernoulli", "success": "won", "failures": ["lost"], "products": []},
"habits": {"delimiter": ";", "encoding": "utf-8", "decimal": ",", "date_format": null}}"""


@pytest.fixture
def file(tmp_path):
    def save(text):
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return tmp_path / "f.csv"

    return save


@pytest.fixture
def schema(file):
    log = read_log(
        file(LOG), LogSpec("price", "status", ["value", "region", "start"], success="won", cost="cost")
    )
    return Schema.from_dict(json.loads(json.dumps(log.schema.to_dict())))


def test_version_one_is_read_and_written_again_whole():
    schema = Schema.from_dict(json.loads(STORED))
    old, new = json.loads(STORED), schema.to_dict()
    assert all(new[key] == old[key] for key in old.keys() - {"version", "features"})
    assert all(a.items() <= b.items() for a, b in zip(old["features"], new["features"], strict=True))
    assert Schema.from_dict(new) == schema
    encoded = schema.encode(pl.DataFrame({"r": ["b", "c"], "age": [None, 30], "c": [1, 2]}))
    assert encoded.x.tolist() == [[40, 1, 1], [30, 0, 0.25]]
    assert (schema.columns_of("Age"), schema.columns_of("r")) == ([0, 1], [2])
    with pytest.raises(DataError, match="newer"):
        Schema.from_dict(json.loads(STORED) | {"version": 3})
    with pytest.raises(DataError, match="damaged"):
        Schema.from_dict({"version": 1})


@pytest.mark.parametrize(
    "text",
    [
        "COST;Start;Region;Value\n2;02/03/2024; SOUTH ;10.000\n",
        'value,region,start,cost\n"10,000",south,2024-03-02,2\n',
        "value;region;start;cost\n10000.0;south;45353;2.0\n",
        "value\tregion\tstart\tcost\n10,000\tsouth\t2 March 2024\t2\n",
    ],
)
def test_one_row_in_any_convention(schema, file, text):
    encoded = schema.encode(file(text))
    assert (encoded.x.tolist(), encoded.cost.tolist(), encoded.warnings) == ([[10_000, 0, 1, 49]], [2], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("value,region,start,cost\n10000,south,02/03/2024,2\n", "data.date_format"),
        ("value;region;start;cost\n10,000;south;2024-03-02;2\n", "data.decimal"),
        ("value,region,start,cost\n10000,south,2024-03-02,\n", "Row 2 of 'cost' is empty"),
        ("value,start,cost\n10000,2024-03-02,2\n", "no column 'region'"),
    ],
)
def test_another_convention_is_not_misread(schema, file, text, message):
    with pytest.raises(DataError, match=message):
        schema.encode(file(text))


def test_new_levels_and_far_values_warn(schema, file):
    encoded = schema.encode(file("value,region,start\n12,east,2024-01-13\n"), with_cost=False)
    assert (encoded.x.tolist(), encoded.cost) == ([[12, 0.25, 0.5, 0]], None)
    assert ["units" in encoded.warnings[0], "'east'" in encoded.warnings[1]] == [True, True]


def test_no_customers(schema, file):
    assert schema.encode(file("value,region,start,cost\n")).x.shape == (0, 4)
    assert schema.encode_response(file("quote_id,status\n")).shape == (0,)


def test_outcomes(schema, file):
    table = read_table(file("Quote ID,status\n1,WON\n2,\n3,lost\n"), schema, ["quote_id", "status"])
    with pytest.raises(DataError, match="Row 3 of 'status' is empty"):
        schema.encode_response(table)
    table = table.filter(schema.has_response(table))
    assert (table.integers("quote_id").tolist(), schema.encode_response(table).tolist()) == ([1, 3], [1, 0])
    with pytest.raises(DataError, match="Row 2 of 'status' is 'wno'"):
        schema.encode_response(file("status\nwno\n"))


def test_numeric_schema():
    schema = Schema.numeric(["x0", "x1"], products=["a", "b"], cost=2)
    frame = pl.DataFrame({"x1": ["yes", "no"], "x0": [1.5, 2.5], "y": ["B", "none"]})
    assert schema.encode(frame).x.tolist() == [[1.5, 1], [2.5, 0]]
    assert schema.encode(frame).cost.tolist() == [[2, 2], [2, 2]]
    assert schema.encode_response(frame).tolist() == [[0, 1], [0, 0]]
    assert Schema.numeric([]).encode(frame).x.shape == (2, 0)
    with pytest.raises(DataError, match="Row 1 of 'x0'"):
        schema.encode(frame.with_columns(x0=np.nan))


def test_cells_are_kept_as_written(file):
    table = read_table(file("id;amount\n007;1.224,00 €\n"))
    assert table.frame.rows() == [("007", "1.224,00 €")]
    assert (table.names, table.column("ID").name) == ({0: "id", 1: "amount"}, "id")


def test_text_stays_text_and_numbers_stay_numbers():
    risky = ["=1+1", "@x", "+cmd", "-2+3", " =A1", "\t=1", "-1e1+A1"]
    safe = ["-1.5", "+2", "-1.224,00 €", "a=b", 'say "hi", twice', "é"]
    for stream in (io.StringIO(), io.BytesIO()):
        write_csv({"=name": risky + safe, "n": [-1.5] * 13}, stream)
        text = stream.getvalue()
        rows = list(csv.reader(io.StringIO(text if isinstance(text, str) else text.decode())))
        assert [row[0] for row in rows] == ["'" + cell for cell in ["=name", *risky]] + safe
        assert {row[1] for row in rows[1:]} == {"-1.5"}


def test_written_files_are_read_back(schema, file, tmp_path):
    write_csv(read_table(file(LOG)).frame, tmp_path / "out.csv")
    np.testing.assert_array_equal(schema.encode(tmp_path / "out.csv").x, schema.encode(file(LOG)).x)
