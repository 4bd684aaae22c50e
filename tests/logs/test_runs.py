"""Whole runs on a log: the files, the report, and logs that can teach nothing."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

import torchpricing
from torchpricing.config import compose
from torchpricing.runs.log import run_log

HOSTILE = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_what_python_returns(shop, learn, tmp_path, capsys):
    offers = shop()
    frame = offers.frame(region=np.array(["a", HOSTILE, "$\\frac{$ 東京"])[offers.level]).rename(
        {"age": "=1+1"}
    )
    frame.write_csv(tmp_path / "offers.csv")
    words = ["data.price=price", "data.response=y", "data.features=['=1+1',region]", "data.cost=3"]
    cfg = compose([f"data.path={tmp_path / 'offers.csv'}", *words, "data.randomised=true", "policy=linear"])
    summary = run_log(cfg, tmp_path / "run")
    printed = capsys.readouterr()

    assert json.loads((tmp_path / "run/summary.json").read_text()) == summary
    in_python = learn(frame, features=["=1+1", "region"], randomised=True)
    assert in_python.summary["evaluation"] == summary["evaluation"]
    assert summary["warnings"] == []
    assert summary["evaluation"]["logged_reward"] == pytest.approx(((frame["price"] - 3) * frame["y"]).mean())
    assert printed.out.startswith("Adopt the new prices")
    assert "bernoulli" in printed.err
    saved = torchpricing.load(tmp_path / "run/agent.pt")
    np.testing.assert_array_equal(saved.recommend(frame), in_python.agent.recommend(frame))
    assert "\n'=1+1," in (tmp_path / "run/coefficients.csv").read_text(encoding="utf-8")

    page = Page(tmp_path / "run/report.html")
    assert "script" not in page.tags
    assert f"region: {HOSTILE}" in page.text
    assert len(page.links) > 5
    assert all(link.startswith("data:") for link in page.links)
    order = ["Recommendation", "Warnings", "against price", "Elasticities", "Calibration", "Coefficients"]
    assert re.search(".*".join([*order, "Old prices against new"]), page.text, re.DOTALL)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frame: frame.with_columns(price=9.0), "only one price"),
        (lambda frame: frame.with_columns(y=0), "no sales"),
        (lambda frame: frame.with_columns(y=1), "All offers in the log are sales"),
        (lambda frame: frame.with_columns(y=pl.col("price") < 9), "separation"),
        (lambda frame: frame.head(1), "too few rows"),
    ],
)
def test_a_log_that_teaches_nothing_ends_in_a_warning(shop, learn, tmp_path, change, words):
    learn(change(shop(200).frame()), randomised=True).write(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert words in summary["warnings"][0]
    assert summary["advice"].startswith("Do not use")
    assert summary["warnings"][0] in Page(tmp_path / "report.html").text


def test_an_unknown_key_is_named(shop, learn):
    with pytest.raises(ValueError, match="'feature' is not a data key"):
        learn(shop(50).frame(), feature=["age"])


def test_a_row_that_the_rules_refuse_is_named_by_its_place_in_the_log(shop, learn):
    frame = shop(200).frame(cost=np.where(np.arange(200) == 11, 30.0, 3.0))
    with pytest.raises(ValueError, match="no price for row 11:"):
        learn(frame, "guardrails.min_margin=1", cost="cost")
