"""Tables of sales by item: elasticities, the price list, dates and receipt lines."""

import io
import json
import re
import runpy
from pathlib import Path

import numpy as np
import onnxruntime
import polars as pl
import pytest
import statsmodels.api as sm

import torchpricing
from torchpricing.cli import main
from torchpricing.data import LogSpec, read_log
from torchpricing.io.onnx import export_onnx

EXAMPLES = Path(__file__).parents[2] / "examples"
KEYS = {"price": "price", "response": "units", "cost": "cost", "item": "sku", "period": "week"}
COLUMNS = ["current_price", "new_price", "elasticity", "elasticity_low", "elasticity_high", "units_change"]


class Shelf:
    """Simulated items from 2 to 200, each with its own constant elasticity."""

    def __init__(self, items=60, weeks=40, moves=0.25, seed=0, spread=0.4):
        self.rng = rng = np.random.default_rng(seed)
        self.usual, self.level = (
            np.exp(rng.uniform(np.log(2), np.log(200), items)),
            rng.uniform(10, 60, items),
        )
        self.elasticity, self.cost = rng.normal(-2.8, spread, items), 0.6 * self.usual
        self.item, self.week = np.tile(np.arange(items), weeks), np.arange(weeks).repeat(items)
        self.price = (self.usual[self.item] * rng.uniform(1 - moves, 1 + moves, len(self.item))).round(2)

    def demand(self, price, item=slice(None)):
        return self.level[item] * (price / self.usual[item]) ** self.elasticity[item]

    def profit(self, price):
        return (price - self.cost) * self.demand(price)

    def table(self, factor=1.0):
        units = self.rng.poisson(self.demand(self.price, self.item) * factor)
        columns = {"week": self.week, "sku": [f"{i:04}" for i in self.item], "price": self.price}
        return pl.DataFrame(columns | {"cost": self.cost[self.item], "units": units})


def learn(table, *overrides, **keys):
    return torchpricing.learn_from_log(table, overrides=overrides, **KEYS | keys)


@pytest.fixture(scope="module")
def shelf():
    return Shelf()


@pytest.fixture(scope="module")
def run(shelf, tmp_path_factory):
    table, folder = shelf.table(), tmp_path_factory.mktemp("sales")
    result = learn(table, randomised=True)
    result.write(folder)
    return result, table, folder


def test_a_clean_table_is_adopted_and_its_list_is_near_the_best(run, shelf):
    result, table, folder = run
    prices = result.prices
    assert (result.summary["warnings"], result.summary["advice"][:5]) == ([], "Adopt")
    assert prices.columns == ["sku", *COLUMNS, "profit_change", "note"]
    assert pl.read_csv(folder / "prices.csv", schema_overrides={"sku": pl.String})[:, :-1].equals(
        prices[:, :-1]
    )
    current, new = prices["current_price"].to_numpy(), prices["new_price"].to_numpy()
    np.testing.assert_array_equal(current, table["price"][-60:])
    best = np.clip(
        shelf.cost * shelf.elasticity / (1 + shelf.elasticity), 0.75 * shelf.usual, 1.25 * shelf.usual
    )
    assert shelf.profit(new).sum() > 0.995 * shelf.profit(best).sum()
    gains, total = shelf.profit(new) - shelf.profit(current), result.summary["price_list"]["profit_change"]
    assert total["low"] < gains.sum() < total["high"] < 1.5 * gains.sum()
    assert total["estimate"] == pytest.approx(prices["profit_change"].sum(), rel=1e-4)
    assert np.corrcoef(prices["units_change"], shelf.demand(new) - shelf.demand(current))[0, 1] > 0.99


def test_each_items_interval_covers_its_own_elasticity(run, shelf):
    low, high = (run[0].prices[f"elasticity_{end}"].to_numpy() for end in ("low", "high"))
    assert np.mean((low < shelf.elasticity) & (shelf.elasticity < high)) > 0.88
    assert np.median(high - low) < 0.8


def test_the_report_speaks_of_items_and_weeks_and_has_them_all(run):
    page = (run[2] / "report.html").read_text()
    assert all(f"<td>{sku}" in page for sku in run[0].prices["sku"])
    assert "as if they took no sales from each other" in page
    assert "a week" in page
    assert "customer" not in page.split("<details>")[0]


def test_recommend_gives_the_list_and_records_nothing(run, tmp_path, capsys):
    result, table, folder = run
    table[-60:].drop("week", "price").write_csv(tmp_path / "items.csv")
    before = (folder / "agent.pt").read_bytes()
    assert main(["recommend", str(folder / "agent.pt"), str(tmp_path / "items.csv")]) == 0
    prices = pl.read_csv(io.StringIO(capsys.readouterr().out))
    assert prices.columns == ["sku", "cost", "units", "price"]
    np.testing.assert_allclose(prices["price"], result.prices["new_price"], rtol=1e-5)
    assert (folder / "agent.pt").read_bytes() == before


def test_a_new_item_is_priced_from_its_cost_and_joins_when_quoted(run):
    agent = torchpricing.load(run[2] / "agent.pt")
    items = pl.DataFrame({"sku": ["cheap", "dear", "17"], "cost": [1.5, 90.0, run[1]["cost"][17]]})
    prices = agent.recommend(items)
    np.testing.assert_allclose(prices[:2] / [1.5, 90.0], 2.8 / 1.8, rtol=0.08)
    assert prices[2] == pytest.approx(run[0].prices["new_price"][17], rel=1e-5)  # its zeros were lost
    for _ in range(30):
        agent.observe(agent.quote(items).id, [30, 30, 30])
    assert agent.levels["sku"][60:] == ["cheap", "dear"]
    assert (agent.recommend(items) > items["cost"].to_numpy()).all()


def test_onnx_takes_the_items_as_codes(run, tmp_path):
    result, table, _ = run
    assert export_onnx(result.agent, tmp_path / "policy.onnx") == ["x", "cost", "codes"]
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert json.loads(session.get_modelmeta().custom_metadata_map["levels"])["sku"][17] == "0017"
    feed = {"x": np.full((60, 1), 39, np.float32), "codes": np.arange(60)[:, None]}
    prices = session.run(None, feed | {"cost": table["cost"][:60].to_numpy().astype(np.float32)})[0]
    np.testing.assert_allclose(prices, result.prices["new_price"], rtol=1e-4)


@pytest.mark.parametrize("keys", [{}, {"item": None, "period": None, "features": ["sku"]}])
@pytest.mark.parametrize(("items", "weeks", "range_"), [(150, 6, 100), (150, 6, 1.3), (12, 80, 100)])
def test_the_elasticity_comes_from_how_each_items_price_moved(keys, items, weeks, range_):
    """Dear items sell more here, so comparing items would give an elasticity above 0."""
    shelf = Shelf(items, weeks, moves=0.12, spread=0.0)
    size = np.geomspace(1, range_, items)
    shelf.price *= (5 * size / shelf.usual)[shelf.item]
    shelf.usual, shelf.cost, shelf.level = 5 * size, 3 * size, np.geomspace(8, 30, items)
    table = shelf.table(shelf.rng.gamma(10, 0.1, items * weeks)).with_columns(sku="S" + pl.col("sku"))
    summary = learn(table, **keys).summary
    design = np.column_stack([np.log(shelf.price), np.eye(items)[shelf.item]])
    fixed_effects = sm.GLM(table["units"].to_numpy(), design, sm.families.Poisson()).fit().params[0]
    assert fixed_effects < -2
    assert summary["elasticities"]["price"]["estimate"] == pytest.approx(fixed_effects, abs=0.15)
    assert not summary["advice"].startswith("Do not use")


def test_plain_maximum_likelihood_has_the_fixed_effects_of_statsmodels():
    shelf = Shelf(30, 20)
    table = shelf.table()
    plain = ["model.penalty=0", "model.interactions=false", "model.log_price=true"]
    found = learn(table, *plain, period=None).summary["coefficients"]["log(price)"]
    design = np.column_stack([np.log(shelf.price), np.eye(30)[shelf.item]])
    model = sm.GLM(table["units"].to_numpy(), design, sm.families.Poisson())
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": shelf.item})
    assert found["estimate"] == pytest.approx(fit.params[0], rel=1e-4)
    assert found["std_error"] == pytest.approx(fit.bse[0], rel=0.03)


def test_items_whose_prices_never_moved_give_no_list_to_use():
    summary = learn(Shelf(30, 10, moves=0.0).table()).summary
    assert summary["advice"].startswith("Do not use these prices yet: only one price was tried.")


def test_new_prices_stay_near_the_old_where_demand_hardly_answers():
    shelf = Shelf(30, 30, moves=0.1)
    shelf.elasticity[:] = -0.5
    result = learn(shelf.table(), randomised=True)
    assert (result.prices["new_price"].to_numpy() < 1.16 * shelf.usual).all()
    assert result.prices["note"].str.contains("held at the high end").all()
    assert result.summary["advice"].startswith("Move towards")


def test_max_change_works_against_the_current_price():
    table = Shelf(30, 20).table()
    result = learn(table.reverse(), "guardrails.max_change=0.1")
    change = (result.prices["new_price"] / result.prices["current_price"] - 1).abs()
    assert change.max() == pytest.approx(0.1)
    assert result.prices["note"].str.contains("guardrail").any()
    np.testing.assert_allclose(
        result.agent.recommend(table[-30:].reverse()), result.prices["new_price"], rtol=1e-6
    )
    with pytest.raises(ValueError, match="item is new"):
        result.agent.recommend({"sku": "new", "cost": 1.0})


def test_items_named_by_two_columns_are_pooled_by_each():
    shelf = Shelf(120, 6, spread=0.0)
    shelf.elasticity += np.repeat([-0.8, 0.8, 0.0, 0.0], 30)
    table = shelf.table().with_columns(sku=shelf.item // 30, shop=shelf.item % 30)
    prices = learn(table, item=["sku", "shop"]).prices
    assert prices[:, :2].rows() == [(i // 30, i % 30) for i in range(120)]
    assert np.abs(prices["elasticity"].to_numpy() - shelf.elasticity).mean() < 0.2


def test_spells_of_luck_widen_the_items_intervals():
    shelf = Shelf(100, 60)
    shelf.price = shelf.price.reshape(60, 100)[::6].repeat(6, 0).ravel()
    result = learn(shelf.table(shelf.rng.gamma(20, 0.05, (10, 100)).repeat(6, 0).ravel()))
    low, high = (result.prices[f"elasticity_{end}"].to_numpy() for end in ("low", "high"))
    assert np.mean((low < shelf.elasticity) & (shelf.elasticity < high)) > 0.85
    assert any("share their luck" in sentence for sentence in result.summary["notices"])


def test_substitutes_are_named_and_not_adopted():
    shelf = Shelf(5, 200)
    moved = np.log(shelf.price / shelf.usual[shelf.item]).reshape(200, 5)
    others = (moved.sum(1, keepdims=True) - moved) / 4
    summary = learn(shelf.table(np.exp(1.5 * others).ravel()), randomised=True).summary
    assert "take sales from each other: one sells about 1." in summary["warnings"][0]
    assert not summary["advice"].startswith("Adopt")


def test_cuts_that_only_move_sales_between_items_are_said_to_lose():
    shelf = Shelf(5, 200, spread=0.0)
    shelf.price[-5:], shelf.cost = 1.2 * shelf.usual, 0.5 * shelf.usual

    def crossed(price):
        moved = np.log(price.reshape(-1, 5) / shelf.usual)
        return np.exp(2 * (moved.sum(1, keepdims=True) - moved) / 4).ravel()

    result = learn(shelf.table(crossed(shelf.price)), randomised=True)
    new, current = (result.prices[name].to_numpy() for name in ("new_price", "current_price"))
    loss = shelf.profit(current) @ crossed(current) - shelf.profit(new) @ crossed(new)
    stated = re.search(r"would lose roughly ([\d,.]+)", result.summary["warnings"][0])[1]
    assert 0.5 * loss < float(stated.replace(",", "")) < 1.5 * loss
    assert result.summary["advice"].startswith("Test only a few")


def test_an_item_whose_sales_rise_with_its_price_keeps_that_price():
    shelf = Shelf(30, 60)
    shelf.elasticity[3] = 1.5
    table = shelf.table()
    result = learn(table)
    row = result.prices.row(3, named=True)
    assert row["new_price"] == row["current_price"] == result.agent.recommend(table[-30:])[3]
    assert (row["profit_change"], row["note"][:22]) == (0, "its sales did not fall")


def test_a_season_that_moves_prices_and_sales_is_not_taken_for_an_elasticity():
    shelf = Shelf(10, 730, moves=0.08, spread=0.0)
    season, weekend = np.sin(2 * np.pi * shelf.week / 365.25), (shelf.week + 2) % 7 >= 5
    shelf.price *= np.exp(0.2 * season + 0.1 * weekend)
    table = shelf.table(np.exp(0.9 * season + 0.5 * weekend + shelf.week / 2000))
    result = learn(table.with_columns(week=np.datetime64("2025-01-01") + shelf.week))
    assert result.summary["elasticities"]["price"]["estimate"] == pytest.approx(-2.8, abs=0.1)
    assert {"week", "week[Sat]", "week[sin 1]"} <= set(result.agent.feature_names)


@pytest.mark.parametrize(
    ("periods", "days"),
    [
        (["2024-11", "2024-12", "2025-01"], [0, 30, 61]),
        ([202411, 202412, 202501], [0, 30, 61]),
        (["Nov 2024", "December 2024", "Jan 2025"], [0, 30, 61]),
        (["11/2024", "12/2024", "1/2025"], [0, 30, 61]),
        (["2024-W51", "2024-W52", "2025-W01"], [0, 7, 14]),
        ([202451, 202452, 202501], [0, 7, 14]),
        ([2022, 2023, 2024], [0, 1, 2]),
    ],
)
def test_months_and_weeks_are_read_as_periods(periods, days):
    table = pl.DataFrame({"week": periods, "sku": "a", "price": [1.0, 2, 3], "units": [5, 4, 3], "cost": 1})
    assert read_log(table, LogSpec(**KEYS)).x[:, 0].tolist() == days


def lines(rows, **keys):
    table = pl.DataFrame(rows, schema=["week", "sku", "price", "units"], orient="row")
    log = read_log(table, LogSpec(**KEYS | {"cost": None} | keys))
    return log, list(
        zip(log.items.codes.tolist(), log.x[:, 0].tolist(), log.price.tolist(), log.y.tolist(), strict=True)
    )


def test_lines_are_summed_with_quiet_days_as_zeros_and_returns_netted():
    log, found = lines(
        [
            ("2025-03-03 09:00", "a", 2.0, 1),
            ("2025-03-03 17:30", "a", 3.0, 4),
            ("2025-03-04 10:00", "b", 7.0, 2),
            ("2025-03-04 11:00", "a", 2.0, -2),
            ("2025-03-06 10:00", "a", 4.0, 1),
            ("2025-03-06 11:00", "b", 9999.0, 1),
            ("2025-03-06 12:00", "b", 7.0, 3),
        ],
        every="day",
    )
    assert found[:4] == [(0, 0, 2.5, 3), (0, 1, 2.5, 0), (0, 2, 4, 0), (0, 3, 4, 1)]
    assert found[4:] == [(1, 0, 7, 0), (1, 1, 7, 2), (1, 2, 7, 0), (1, 3, 7, 3)]
    assert "Netted 1 return" in " ".join(log.notices)
    assert "9999" in " ".join(log.warnings)  # it is more than a tenth of so few lines


def test_part_weeks_closed_days_and_the_time_before_a_launch_are_no_zeros():
    days = np.datetime64("2025-01-01") + np.arange(84)  # from a Wednesday to a Tuesday
    open_days = [str(day) for day in days if day.item().weekday() < 6]
    rows = [(day, "old", 2.0, 1) for day in open_days] * 20 + [(day, "new", 3.0, 1) for day in open_days[40:]]
    assert min(units for *_, units in lines(rows, every="day")[1]) == 1
    assert {units for item, *_, units in lines(rows, every="week")[1] if not item} == {120}


def test_receipt_lines_give_the_elasticity():
    rng, usual = np.random.default_rng(0), np.linspace(3, 30, 20)
    price = (usual * rng.choice([0.7, 0.85, 1.0, 1.15], (30, 20))).round(2).repeat(7, 0)
    day, item = np.divmod(np.arange(4200).repeat(rng.poisson(2 * (price / usual) ** -2.5).ravel()), 20)
    columns = {"week": np.datetime64("2025-01-06") + day, "sku": item, "price": price[day, item], "units": 1}
    for every in ("day", "week"):
        summary = learn(pl.DataFrame(columns), every=every, cost=None).summary
        assert summary["elasticities"]["price"]["estimate"] == pytest.approx(-2.5, abs=0.2)
        assert summary["price_list"]["period"] == every


def test_the_example_table_is_what_its_script_writes():
    made = runpy.run_path(str(EXAMPLES / "make_sales.py"))["simulate"]()
    assert made.write_csv() == (EXAMPLES / "sales.csv").read_text()
