"""The benchmarks run, and the peers that we wrote ourselves are what they claim to be."""

import importlib
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from torchpricing.config import CONFIG_DIR
from torchpricing.evaluation import simulate

FAMILIES = {
    "buy_or_not": sm.families.Binomial(),
    "counts": sm.families.Poisson(),
    "linear": sm.families.Gaussian(),
    "amounts": sm.families.Gamma(sm.families.links.Log()),
}


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    names = ("contest", "growth", "peers", "regret", "scaling", "speed")
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


@pytest.fixture
def no_extra(scripts, monkeypatch):
    monkeypatch.setattr(scripts.peers, "find_spec", lambda name: None)


def table_row(output, label):
    line = next(line for line in output.splitlines() if line.startswith(f"| {label} |"))
    return [cell.strip(" *") for cell in line.split("|")[2:-1]]


@pytest.mark.parametrize(
    ("family", "mean"), [("bernoulli", expit), ("poisson", np.exp), ("gaussian", np.positive)]
)
def test_no_price_on_a_grid_beats_the_closed_form(scripts, family, mean):
    rng = np.random.default_rng(0)
    level, slope, cost = rng.normal(2, 3, 300), rng.normal(-0.4, 0.5, 300), rng.uniform(0, 4, 300)
    price = scripts.peers.best_price(family, level, slope, cost, 2.0, 12.0)
    grid = np.linspace(2, 12, 1001)[:, None]
    best = ((grid - cost) * mean(level + slope * grid)).max(0)
    assert ((price >= 2) & (price <= 12)).all()
    assert ((price - cost) * mean(level + slope * price) >= best - 1e-9 * np.abs(best)).all()


@pytest.mark.parametrize("market", FAMILIES)
def test_the_textbook_fit_is_that_of_statsmodels(scripts, market):
    contest = scripts.contest.Contest(market, 0, 1500)
    peer = scripts.peers.ExploreThenGreedy(contest.hints, 0, explore=1500, spread=1e3)
    contest.serve(peer, 50)
    peer.refit()
    ((rows, y),) = peer.offers
    scale = contest.market.noise.dispersion if market == "amounts" else 1.0
    fit = sm.GLM(y, rows, FAMILIES[market]).fit(scale=scale)
    np.testing.assert_allclose(peer.theta, fit.params, atol=5e-3)
    np.testing.assert_allclose(np.diag(np.linalg.inv(peer.precision)) ** 0.5, fit.bse, rtol=0.02)


def test_thompson_prices_by_draws_from_its_posterior(scripts):
    contest = scripts.contest.Contest("buy_or_not", 0, 400)
    peer = scripts.peers.Thompson(contest.hints, 0)
    contest.serve(peer, 10)
    customers = contest.customers[np.zeros(10_000, int)]
    draws = np.random.default_rng(1).multivariate_normal(peer.theta, np.linalg.inv(peer.precision), 10_000)
    z = contest.hints.standardise(customers.x)[0]
    slope = draws[:, 6:] @ z / 17.5
    expected = scripts.peers.best_price("bernoulli", draws[:, :6] @ z - 22.5 * slope, slope, 6.0, 5.0, 40.0)
    quoted = peer.quote(customers.x, cost=customers.cost).price
    quantiles = [np.quantile(prices, [0.1, 0.5, 0.9]) for prices in (quoted, expected)]
    np.testing.assert_allclose(*quantiles, atol=0.05 * np.ptp(quantiles[1]))


@pytest.mark.parametrize("market", FAMILIES)
@pytest.mark.parametrize("name", ["Thompson", "ExploreThenGreedy"])
def test_the_textbook_peers_find_the_best_prices(scripts, name, market):
    contest = scripts.contest.Contest(market, 0, 5000)
    prices = contest.serve(getattr(scripts.peers, name)(contest.hints, 0), 50)
    earned = contest.market.expected_reward(contest.customers[-1000:], prices[-1000:])
    assert earned.sum() > 0.97 * contest.best_profit[-1000:].sum()


@pytest.mark.parametrize(
    ("name", "market"), [("SplineThompson", "nonlinear"), ("ForgetfulThompson", "demand_jump")]
)
def test_the_special_peers_fit_what_a_plain_glm_cannot(scripts, name, market):
    contest = scripts.contest.Contest(market, 0, 16_000)
    last, lost = contest.customers[-1000:], []
    for peer in (getattr(scripts.peers, name), scripts.peers.Thompson):
        earned = contest.market.expected_reward(
            last, contest.serve(peer(contest.hints, 0, noise=0.5), 50)[-1000:]
        )
        lost.append(1 - earned.sum() / contest.best_profit[-1000:].sum())
    assert lost[0] < lost[1] / 2


def test_a_shared_contest_scores_each_seller_as_simulate_does(scripts):
    contest = scripts.contest.Contest("counts", 2, 100)
    contest.serve(scripts.peers.Thompson(contest.hints, 0), 10)
    lost = contest.lost_percent(contest.serve(scripts.contest.agent_for(contest.market), 10))
    market = scripts.contest.market_named("counts", 2)
    assert lost == pytest.approx(simulate(scripts.contest.agent_for(market), market, 100).lost_percent)


@pytest.mark.usefixtures("no_extra")
def test_regret_tunes_on_other_seeds_and_reuses_its_cache(scripts, tmp_path, capsys, monkeypatch):
    cache = tmp_path / "runs.jsonl"
    words = ["markets", "--seeds=2", "--horizon=30", "--markets=no_features", f"--cache={cache}"]
    scripts.regret.main(words)
    output = capsys.readouterr().out
    assert "bayesianbandits is left out" in output
    assert "torchpricing[peers]" in output
    tuned, reported = {}, {}
    for (seller, setting, *_, seed), (lost, *_) in map(json.loads, cache.read_text().splitlines()):
        if seller == "Thompson":
            (reported if seed >= scripts.regret.FIRST_SEED else tuned).setdefault(setting, []).append(lost)
    best = min(tuned, key=lambda setting: np.mean(tuned[setting]))
    assert list(reported) == [best]
    shown = float(table_row(output, "`no_features`")[1].split()[0])
    assert shown == pytest.approx(np.mean(reported[best]), abs=0.05)

    monkeypatch.setattr(scripts.regret, "Contest", lambda *_: pytest.fail("a cached run was made again"))
    scripts.regret.main(words)
    assert capsys.readouterr().out == output


def test_the_overrides_of_the_benchmark_still_exist(scripts):
    market = scripts.contest.market_named("buy_or_not", 0)
    for prefix in ("exploration=", "exploration."):  # another kernel lacks the default's keys
        words = " ".join(words for words in scripts.regret.DEPARTURES if not words.startswith(prefix))
        assert 5 <= scripts.contest.agent_for(market, words).recommend(np.zeros((1, 5)))[0] <= 40
    assert set(scripts.regret.POLICIES) <= {path.stem for path in (CONFIG_DIR / "policy").iterdir()}


@pytest.mark.usefixtures("no_extra")
def test_speed_has_a_row_for_each_size_of_call(scripts, capsys):
    scripts.speed.main(["--rounds", "1", "--scale", "0.001"])
    output = capsys.readouterr().out
    assert "VW CATS is left out" in output
    assert [table_row(output, size)[0] for size in ("1", "10", "1,000")] == ["20", "50", "1,000"]


def test_growth_shows_the_share_lost_falling(scripts, capsys):
    scripts.growth.main(["--seeds", "2", "--horizon", "2000"])
    assert 0 < float(table_row(capsys.readouterr().out, "Percent lost")[-1]) < 1


def test_the_tables_stay_within_the_stated_bound(scripts):
    market = scripts.contest.market_named("no_features", 0)
    agent = scripts.contest.agent_for(market, "learner.capacity=2000 ledger.log_size=3000 policy=linear")
    simulate(agent, market, 10_000, scripts.growth.BATCH_SIZE)
    records = agent.ledger.records
    tables = agent.learner.history._rows.table, records.quotes.table, records.ids, records.status
    held = sum(table.nbytes for table in tables)
    assert 0.5 < held / 1e6 / scripts.growth.table_bound(agent, scripts.growth.BATCH_SIZE) <= 1


def test_scaling_compares_each_run_with_the_first_of_its_section(scripts, capsys):
    scripts.scaling.main(["catalogue", "--scale", "0.01"])
    output = capsys.readouterr().out
    assert table_row(output, "10 items, 100 days")[1] == "1.0"
    assert 0.1 < float(table_row(output, "100 items, 100 days")[2]) < 2
