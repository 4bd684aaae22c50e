"""Customers that a program holds are read as their log was, whatever they come in."""

import csv
import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torchpricing import Agent, make_agent
from torchpricing.config import attach_schema
from torchpricing.data import DataError, LogSpec, read_log, read_table
from torchpricing.data.tables.table import in_memory

N = 2_500  # enough rows for polars itself to read the log's columns
FEATURES = ["age", "income", "share", "member", "region", "zip", "joined", "last visit"]
FIRST = datetime.datetime(2024, 1, 1)


@pytest.fixture(scope="module")
def columns():
    rng = np.random.default_rng(0)
    moments = [FIRST + datetime.timedelta(seconds=int(s)) for s in rng.integers(0, 3e7, N)]
    columns = {
        "age": rng.integers(18, 80, N).tolist(),
        "income": [f"${value:,.2f}" for value in rng.uniform(500, 90_000, N)],
        "share": rng.random(N).tolist(),
        "member": rng.choice(["Yes", "no", "TRUE"], N).tolist(),
        "region": rng.choice(["north", "North ", "south", "Süd"], N).tolist(),
        "zip": rng.choice([1010, 2020, 3030], N).tolist(),
        "joined": [moment.date() for moment in moments],
        "last visit": [f"{moment:%d %b %Y %I:%M %p}" for moment in moments],
    }
    for cells in columns.values():
        for row in rng.choice(N, 40):
            cells[row] = None
    return columns | {"price": rng.uniform(5, 9, N).tolist(), "sold": rng.integers(0, 2, N).tolist()}


@pytest.fixture(scope="module")
def log(columns, tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return read_log(path, LogSpec("price", "sold", FEATURES, categorical=["zip"]))


@pytest.fixture(scope="module")
def agent(log):
    agent = Agent(log.x.shape[1], (5, 9))
    attach_schema(agent, log.schema)
    return agent


def as_rows(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize("n", [60, N])
@pytest.mark.parametrize("holder", [dict, as_rows, pd.DataFrame, pl.DataFrame])
def test_the_rows_of_a_log_are_encoded_as_the_log_was(agent, log, columns, holder, n):
    customers = holder({name: cells[:n] for name, cells in columns.items()})
    np.testing.assert_array_equal(agent.encode(customers), log.x[:n])


def test_a_customer_alone_is_encoded_as_among_the_others(agent, log, columns):
    rows = as_rows(columns)[:300]
    np.testing.assert_array_equal(np.vstack([agent.encode(row) for row in rows]), log.x[:300])
    np.testing.assert_array_equal(agent.encode(pd.Series(rows[0])), log.x[:1])


def test_texts_have_the_values_that_they_were_written_from(log, columns):
    income, moment = (
        log.x[:, log.schema.columns_of("income")[0]],
        log.x[:, log.schema.columns_of("last visit")[0]],
    )
    for row, (amount, written) in enumerate(zip(columns["income"], columns["last visit"], strict=True)):
        assert amount is None or f"${income[row]:,.2f}" == amount
        assert written is None or f"{FIRST + datetime.timedelta(moment[row], 1):%d %b %Y %I:%M %p}" == written


@pytest.mark.parametrize(
    "cells",
    [
        [True, None, False],
        [17, None, -3],
        [0.1, None, 2.0],
        np.array([0.1, np.nan, 2], np.float32),
        [FIRST.date(), None],
        [FIRST, None],
        [datetime.timedelta(2, 3725), None, datetime.timedelta(0), datetime.timedelta(hours=-5)],
    ],
)
def test_a_level_is_spelled_as_polars_spells_it(cells):
    expected = read_table({"v": cells}).text("v").fill_null("").to_list()
    assert in_memory({"v": cells}).labels("v")[0] == expected


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        ("%F %T", "1970-01-03 06:00:00"),
        ("%-d/%-m/%Y %l:%M %P", "3/1/1970 6:00 am"),
        ("%Y-%m-%dT%H:%M:%S%.f%:z", "1970-01-03T07:30:00.000+01:30"),
        ("%d%b%Y:%Hh%M %Z", "03JAN1970:06h00 CET"),
        ("%s", "194400"),
    ],
)
def test_patterns_of_dates(pattern, text):
    assert read_table({"v": [text]}, {"date_format": pattern}).days("v").tolist() == [2.25]


def test_an_agent_with_no_log_reads_by_the_same_rules():
    agent = make_agent(features={"a": "number", "b": "number"}, price_range=(1, 9))
    for cells in (["1.500", "2"], [Decimal("1.5"), 2], torch.tensor([1.5, 2], requires_grad=True), (1.5, 2)):
        assert agent.encode({"A": cells, "b": torch.tensor(7)}).tolist() == [[1.5, 7], [2, 7]]
    assert agent.encode({"a": "€1,200.50", "b": "yes"}).tolist() == [[1200.5, 1]]
    for customers, message in [
        ({"a": np.ma.array([1.0, 2.0], mask=[0, 1]), "b": 1}, "Row 2 of 'a' is empty"),
        ({"a": "many", "b": 1}, "Row 1 of 'a' is 'many'"),
        ({"a": [1, 2], "b": [1]}, "different lengths"),
        ([{"a": 1, "b": 1}, {"a": 1}], "no column 'b'"),
        ([{"a": 1, "b": 1}, 5], "a dict for each"),
    ]:
        with pytest.raises(DataError, match=message):
            agent.encode(customers)


def test_dicts_are_read_without_polars():
    code = """
import sys
sys.modules["polars"] = None  # Any import of it now fails.
from torchpricing import Agent
assert Agent(2, (1, 9)).encode({"a": "$1,200.50", "b": "yes"}).tolist() == [[1200.5, 1]]
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
