"""Kernels draw what their densities say, and schedules follow their formulas."""

import math
from copy import deepcopy

import numpy as np
import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf
from scipy import stats

from tests.core.helpers import build, serve
from torchpricing import Agent, schedules
from torchpricing.config import CONFIG_DIR
from torchpricing.exploration import Bands

KERNELS = sorted(path.stem for path in (CONFIG_DIR / "exploration").glob("*.yaml"))


@pytest.mark.parametrize("served", [0, 6], ids=["at the start", "later"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernels_density_integrates_to_one_and_matches_its_draws(kernel, served):
    agent, market = build(f"exploration={kernel} policy=linear")
    if served:
        serve(agent, market, served, size=50)
    n, rng = 10000, np.random.default_rng(0)
    # In the middle, at each edge, below cost, and between close bounds.
    for price, low, high in [(16, 5, 40), (40, 5, 40), (7, 7, 40), (5.5, 5, 40), (16, 15.5, 17)]:
        one = agent.exploration.bands(np.zeros((1, 5)), *np.reshape([6.0, price, low, high], (4, 1, 1)))
        bands = Bands(*(np.broadcast_to(part, one.left.shape).repeat(n, 0) for part in one))
        edges = np.unique([*np.linspace(low, high, 50), *one.left.flat, *one.right.flat])[:, None]
        area = (one.density((edges[1:] + edges[:-1]) / 2) * np.diff(edges, axis=0)).cumsum()
        assert area[-1] == pytest.approx(1)
        assert one.mass(edges[:1], edges[1:])[:, 0] == pytest.approx(area)
        draws = bands.draw(rng)[:, 0]
        assert low <= draws.min() < draws.max() <= high
        assert np.abs(np.sort(draws).searchsorted(edges[1:, 0]) / n - area).max() < 0.02


def test_the_local_kernel_spans_its_share_of_the_margin():
    agent, _ = build("exploration=local exploration.width=0.2 schedule=constant schedule.value=1")
    x = np.zeros((2000, 5))
    own = agent.recommend(x[:1], cost=6.0)[0]
    law = stats.uniform(own - 0.2 * (own - 6), 0.4 * (own - 6))
    assert stats.kstest(agent.quote(x, cost=6.0).price, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("constant value=0.3", {1: 0.3, 1e9: 0.3}),
        ("inverse_root scale=20", {1: 1, 400: 1, 40000: 0.1}),
        ("inverse_root scale=1 floor=0.05 ceiling=0.4", {1: 0.4, 100: 0.1, 1e6: 0.05}),
        ("inverse scale=300", {300: 1, 3000: 0.1}),
        ("linear end=0.2 trials=100", {1: 1, 26: 0.8, 101: 0.2, 999: 0.2}),
        ("cosine end=0.2 trials=300", {1: 1, 101: 0.8, 301: 0.2, 601: 0.2}),
        ("exponential end=0.2 trials=100", {1: 1, 101: 0.6, 201: 0.4, 1e6: 0.2}),
        ("step trials=100", {1: 1, 100: 1, 101: 0}),
    ],
)
def test_a_schedule_follows_its_formula(words, values):
    option, *settings = words.split()
    node = OmegaConf.load(CONFIG_DIR / "schedule" / f"{option}.yaml")
    schedule = instantiate(OmegaConf.merge(node, OmegaConf.from_dotlist(settings)))
    assert {t: schedule(t) for t in values} == pytest.approx(values)


def test_customers_are_explored_at_the_schedules_rate():
    agent = Agent(0, (1, 9), schedule=schedules.Power(5.0))
    explored = sum(agent.quote(np.empty((100, 0))).explored.sum() for _ in range(100))
    expected = np.minimum(1, 5 / np.sqrt(np.arange(1, 10001))).sum()
    assert abs(explored - expected) < 4 * math.sqrt(expected)
    assert agent.exploration_rate == pytest.approx(5 / math.sqrt(10001))


def test_the_policy_steps_at_its_own_schedules_rate():
    agent, market = build("lr_schedule=inverse_root lr_schedule.scale=2")
    serve(agent, market, 1, size=400)
    assert agent.metrics()["learning_rate"] == pytest.approx(0.1)


@pytest.mark.parametrize("kernel", ["informed", "uniform"])
def test_the_test_rate_is_the_share_of_quotes_that_are_far_from_the_policy(kernel):
    agent, market = build(f"exploration={kernel} policy=linear")
    rates = []
    for _ in range(8):
        serve(agent, market, 1, size=100)
        agent.schedule, rate = schedules.Constant(0.5), 0.5
        x, twin = market.sample_customers(4000).x, deepcopy(agent)
        own, quote = twin.recommend(x, cost=6.0), twin.quote(x, cost=6.0)
        far = np.abs(quote.price - own) > 0.04 * (own - 6) * (kernel == "informed")
        rates.append(agent.metrics()["test_rate"])
        assert rates[-1] == pytest.approx(far.mean(), abs=0.03)
    assert (min(rates) < rate / 2) == (kernel == "informed")
