"""Late outcomes, expiry, threads, frames and the decision log."""

import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn

from tests.live.shop import COST, RANGE, best_price, chance, customers, past_offers, profit, same, sell
from torchpricing import Agent, Guardrails, load, make_agent
from torchpricing.agent import Learner, Ledger
from torchpricing.config import attach_schema
from torchpricing.data import LogSpec, Schema, read_log, write_csv
from torchpricing.exploration import Bands, Kernel, Local, Uniform
from torchpricing.models import GLM, Gamma, Multinomial
from torchpricing.policies import Linear
from torchpricing.schedules import Constant


def resting(**parts):
    """An agent that never gets as far as learning."""
    return Agent(3, parts.pop("price_range", RANGE), learner=Learner(least_block=10**9), **parts)


def test_late_and_shuffled_outcomes_still_find_the_best_prices():
    agent, rng = make_agent(3, RANGE, seed=0), np.random.default_rng(0)
    ids, sold = np.empty(0, int), np.empty(0, bool)
    for _ in range(240):
        x = rng.normal(size=(50, 3))
        quote = agent.quote(x, cost=COST)
        order = rng.permutation(len(ids) + 50)
        ids, sold = (
            np.append(ids, quote.id)[order],
            np.append(sold, rng.random(50) < chance(x, quote.price))[order],
        )
        agent.observe(ids[300:], sold[300:])
        ids, sold = ids[:300], sold[:300]
    x = customers(2000)
    assert profit(x, agent.recommend(x, cost=COST)).mean() > 0.98 * profit(x, best_price(x)).mean()


def test_reporting_only_sales_does_not_bias_demand():
    agent, rng = make_agent(3, RANGE, ["ledger.expire_after_quotes=1500"]), np.random.default_rng(1)
    for _ in range(40):
        x = rng.normal(size=(100, 3))
        quote = agent.quote(x, cost=COST)
        sold = quote.id[rng.random(100) < chance(x, quote.price)]
        agent.observe(sold, np.ones(len(sold)))
    assert agent.n_observed == 2400
    # Learning the 1,600 recent quotes' sales at once would put demand about 0.12 higher.
    assert agent.demand(x, quote.price).mean() == pytest.approx(chance(x, quote.price).mean(), abs=0.035)
    log = agent.decision_log()
    assert np.isnan(log["response"][2400:]).all()
    assert np.nansum(log["reported"][2400:]) > 300


def test_a_sale_after_expiry_corrects_the_record(caplog):
    agent = resting(ledger=Ledger(expire_after_seconds=60))
    agent.clock = lambda: 1000.0
    ids = agent.quote(customers(3)).id
    agent.clock = lambda: 500.0  # set back
    later = agent.quote(customers(1)).id
    agent.clock = lambda: 1059.0
    assert agent.expire() == 0
    agent.clock = lambda: 1060.0
    assert agent.expire() == 4
    agent.observe([later[0], ids[1]], [0, 1])
    assert agent.learner.history.offers().y[:, 0].tolist() == [0, 1, 0, 0]
    assert (agent.n_observed, agent.metrics()["late_sales"]) == (4, 1)
    assert "after their quotes expired" in caplog.text
    with pytest.raises(ValueError, match="already has its outcome"):
        agent.observe(ids[1], 1)


def test_expiry_can_be_switched_on_and_off():
    agent = resting()
    ids = agent.quote(customers(4)).id
    agent.observe(ids[0], 1)
    with pytest.raises(ValueError, match="set_expiry"):
        agent.expire()
    agent.clock = lambda: 0.0
    agent.set_expiry(seconds=5)
    agent.observe(ids[1], 1)
    assert (agent.expire(), agent.n_observed) == (0, 1)
    agent.set_expiry()
    assert (agent.n_observed, agent.n_open) == (2, 2)
    assert (agent.expire(everything=True), agent.n_observed) == (2, 4)
    with pytest.raises(ValueError, match="cannot expire"):
        Agent(3, RANGE, model=GLM(Gamma()), ledger=Ledger(expire_after_quotes=5))


def test_an_old_quote_stays_open_and_memory_stays_flat(caplog):
    agent, x, sizes = resting(ledger=Ledger(capacity=600, log_size=1000)), customers(500), []
    old = agent.quote(x[:1]).id
    for _ in range(100):
        agent.observe(agent.quote(x).id, np.zeros(500))
        sizes.append(len(agent.ledger.records.quotes))
    assert max(sizes) == sizes[20] < 6000
    agent.observe(old, [1])
    assert not caplog.text
    first = agent.quote(x).id
    agent.quote(x)
    assert "400 open quotes have been dropped" in caplog.text
    with pytest.raises(ValueError, match="dropped from a full ledger"):
        agent.observe(first[399], 1)
    agent.observe(first[400:], np.ones(100))


def test_threads_lose_nothing(tmp_path):
    agent = Agent(3, RANGE, policy=Linear)

    def work(seed):
        sell(agent, 40, batch=3, seed=seed)
        agent.save(tmp_path / "agent.pt")
        return sell(agent, 40, batch=2, seed=seed)[2].sum() + sell(agent, 1, seed=seed)[2].sum()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    log, history = agent.decision_log(), agent.learner.history.offers()
    assert log["id"].tolist() == sorted(history.time.tolist()) == list(range(840))
    np.testing.assert_array_equal(history.price[history.time.argsort(), 0], log["price"])
    assert load(tmp_path / "agent.pt").n_quoted >= 480


def test_the_callers_arrays_are_neither_kept_nor_changed():
    agent, x = resting(), customers(4)[::-1]
    x.flags.writeable = False
    quote = agent.quote(x, cost=torch.ones(4, requires_grad=True))
    price, ids = quote.price.copy(), quote.id.copy()
    quote.price[:], quote.id[:] = -1, -1
    agent.observe(torch.from_numpy(ids), torch.tensor([True, False, True, False]))
    np.testing.assert_array_equal(agent.decision_log()["price"], price)
    assert agent.quote(np.empty((0, 3))).price.shape == (0,)
    agent.observe([], [])


@pytest.mark.parametrize(
    "x",
    [
        [[1, 2, 1e200]],
        [[1, None, 3]],
        [[1j, 2, 3]],
        np.ma.masked_equal([[1.0, 2, 3]], 2),
        [[1], [2, 3]],
        "abc",
    ],
)
def test_odd_features_are_refused(x):
    with pytest.raises(ValueError, match=r"^x"):
        resting().quote(x)


def test_a_network_that_gives_nan_makes_no_quote():
    class Fragile(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs) + 0 * (3 - inputs[:, :1]).sqrt()

    agent = Agent(3, RANGE, policy=Fragile)
    agent.fit(*(np.clip(values, -2, 10) for values in past_offers(50)), cost=COST)
    state = agent.state()
    for call in (agent.quote, agent.recommend):
        with pytest.raises(ValueError, match="nan for row 1"):
            call([[0, 0, 0], [50, 0, 0]], cost=COST)
    assert same(agent.state(), state)


def test_a_kernel_that_leaves_the_bounds_makes_no_quote():
    class Wild(Kernel):
        def bands(self, x, cost, price, low, high):
            return Bands(high[..., None], high[..., None] + 1, np.ones((*price.shape, 1)))

    agent = resting(exploration=Wild(), schedule=Constant(1.0))
    with pytest.raises(ValueError, match="Wild"):
        agent.quote(customers(3))
    assert agent.n_quoted == 0


def test_a_choice_may_be_an_index():
    agent = resting(price_range=[RANGE] * 3, model=GLM(Multinomial()))
    ids = agent.quote(customers(5)).id
    for bad in (3, -2, 0.5):
        with pytest.raises(ValueError, match="index from 0 to 2"):
            agent.observe(ids[:1], [bad])
    agent.observe(ids[:3], [2, -1, 0])
    agent.observe(ids[3], [0, 1, 0])
    assert agent.learner.history.offers().y.tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 1, 0]]
    assert agent.decision_log()["response"].tolist() == ["product2", "none", "product0", "product1", ""]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_are_read_by_name(frame, tmp_path):
    x, price, y = past_offers(200)
    agent, plain = Agent(3, RANGE, policy=Linear), Agent(3, RANGE, policy=Linear)
    columns = dict(zip(["income", "distance", "price"], x.T, strict=True))
    with pytest.raises(ValueError, match="response"):
        agent.fit(frame(dict(reversed(columns.items()))), price, y + 1)
    agent.fit(frame(columns), frame({"p": price})["p"], frame({"y": y > 0})["y"])
    plain.fit(x, price, y)
    agent.save(tmp_path / "agent.pt")
    agent = load(tmp_path / "agent.pt")
    shuffled = frame({"price": x[:, 2], "name": ["Ann"] * 200, " Distance": x[:, 1], "income": x[:, 0]})
    np.testing.assert_array_equal(agent.recommend(shuffled), plain.recommend(x))
    np.testing.assert_array_equal(agent.demand(shuffled, 4), plain.demand(x, 4))
    np.testing.assert_array_equal(agent.quote(shuffled).price, plain.quote(x).price)
    np.testing.assert_array_equal(frame(agent.decision_log())["x.price"], x[:, 2])
    with pytest.raises(ValueError, match="'distance'"):
        agent.quote(frame({"income": [1.0], "price": [1.0], "miles": [1.0]}))
    with pytest.raises(ValueError, match="Row 1 of 'income' is empty"):
        agent.quote(frame({"income": [None, 1.0], "price": [1.0, 1], "distance": [1.0, 1]}))


def test_frames_of_products_are_read_by_name():
    agent = resting(price_range=[RANGE] * 2, model=GLM(Multinomial()))
    attach_schema(agent, Schema.numeric(["a", "b", "c"], products=["plain", "plain light"]))
    cost = pl.DataFrame({"cost.plain_light": [2.0], "cost.Plain": [1.0]})
    agent.observe(agent.quote(customers(1), cost).id, pd.DataFrame({"plain light": [1], "plain": [0]}))
    log = agent.decision_log()
    assert (log["cost.plain"], log["cost.plain light"], log["response"]) == (1, 2, "plain light")


def test_a_schema_reads_categories_and_costs(tmp_path, caplog):
    x, price, y = past_offers(300)
    frame = pl.DataFrame(
        {"zone": np.where(x[:, 0] > 0, "north", "south"), "c": 2 + x[:, 1] ** 2, "p": price, "y": y}
    )
    log = read_log(frame, LogSpec(price="p", response="y", features=["zone"], cost="c"))
    agent = Agent(1, RANGE, policy=Linear)
    attach_schema(agent, log.schema)
    agent.fit(frame, price, y)
    agent.save(tmp_path / "agent.pt")
    agent = load(tmp_path / "agent.pt")
    np.testing.assert_array_equal(agent.recommend(frame), agent.recommend(log.x, cost=log.cost))
    zones = agent.recommend(pd.DataFrame({"zone": ["south", "moon", "NORTH"]}), cost=2)
    assert zones[0] < zones[1] < zones[2]
    assert "moon" in caplog.text


@pytest.mark.parametrize("kernel", [Uniform, Local])
def test_propensities_are_the_density_beside_an_atom(kernel):
    agent = resting(exploration=kernel(), schedule=Constant(0.4))
    for _ in range(200):
        agent.quote(np.zeros((100, 3)), cost=COST, ceiling=np.where(np.arange(100) < 10, 1.0, 8.0))
    log = pd.DataFrame(agent.decision_log())
    pinned, free = log[log.high == 1], log[log.high == 8]
    assert (pinned.atom.all(), set(pinned.propensity), set(pinned.price)) == (True, {1.0}, {1.0})
    assert (free.atom == ~free.explored).all()
    assert set(free[free.atom].propensity) == {0.6}
    # The inverse density measures the length of any stretch of prices that the kernel reaches.
    assert (free.explored * free.price.between(5, 7) / free.propensity).mean() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("products", [1, 2])
def test_propensities_on_a_grid_are_the_frequencies(products):
    rules = Guardrails(endings=[0.49, 0.79])
    agent = resting(
        price_range=[RANGE] * products, exploration=Local(0.2), schedule=Constant(0.7), guardrails=rules
    )
    agent.quote(np.zeros((60_000, 3)), cost=COST, ceiling=7.3)
    log = pd.DataFrame(agent.decision_log())
    groups = log.groupby([name for name in log if name.startswith("price")]).propensity
    assert log.atom.all()
    assert len(groups) >= 3**products
    assert groups.first().sum() == pytest.approx(1)
    np.testing.assert_allclose(groups.size() / len(log), groups.first(), atol=0.007)


@pytest.mark.parametrize("products", [1, 2])
def test_the_decision_log_reads_back_as_a_log(products, tmp_path):
    model = GLM(Multinomial()) if products > 1 else GLM()
    agent = resting(price_range=[RANGE] * products, model=model, schedule=Constant(0.5))
    quote = agent.quote(customers(60), cost=COST)
    agent.observe(quote.id[:50], np.arange(50) % (products + 1) - (products > 1))
    write_csv(agent.decision_log(), tmp_path / "log.csv")
    names = ["product0", "product1"] if products > 1 else []
    keys = {"propensity": "propensity", "atom": "atom", "explored": "explored", "products": names}
    log = read_log(tmp_path / "log.csv", LogSpec(price="price", response="response", features=["x0"], **keys))
    np.testing.assert_array_equal(log.price, quote.price[:50])
    np.testing.assert_array_equal(log.propensity, agent.decision_log()["propensity"][:50])
    np.testing.assert_array_equal(log.atom, ~quote.explored[:50])


def test_the_shop_example(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "shop.py"), run_name="__main__")
    lines = [line for line in capsys.readouterr().out.splitlines() if "best profit" in line]
    assert len(lines) == 4
    assert all(float(line.split("%")[0].split()[-1]) > 95 for line in lines)
