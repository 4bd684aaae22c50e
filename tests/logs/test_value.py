"""The off-policy estimates, against the truth of simulated logs."""

import numpy as np
import pytest
import torch

from torchpricing import Agent
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.value import policy_value
from torchpricing.evaluation.offline.weights import importance_weights
from torchpricing.models import Bernoulli, DemandModel
from torchpricing.policies import Linear


def weights_for(study, target):
    sample = study.sample
    plain, robust = importance_weights(
        study.rules, sample, np.broadcast_to(target, len(sample))[sample.rows, None]
    )
    return plain, robust[0]


def normal(offers):
    z = offers.rng.standard_normal(offers.n)
    offers.price = 5 + offers.age / 10 + 1.5 * z
    return {"p": np.exp(-(z**2) / 2) / (1.5 * np.sqrt(2 * np.pi))}, {"propensity": "p"}


def by_class(offers):
    favoured = offers.rng.random(offers.n) < 0.6
    offers.price = 8.0 + np.where(favoured, offers.level, offers.rng.integers(0, 3, offers.n))
    return {}, {"randomised": True}


def mark_ups(offers):
    cost = 2 + offers.age / 20
    offers.price = cost * offers.rng.uniform(1.2, 3.5, offers.n)
    return {"cost": cost}, {"randomised": True, "cost": "cost"}


def atom_and_density(offers):
    atom = offers.rng.random(offers.n) < 0.7
    offers.price = np.where(atom, 12.0, offers.price)
    return {"p": np.where(atom, 0.7, 0.3 / 12), "atom": atom}, {"propensity": "p", "atom": "atom"}


@pytest.mark.parametrize("design", [normal, by_class, mark_ups, atom_and_density])
def test_weights_stand_in_for_the_target_price(shop, read, design):
    offers = shop(40_000)
    columns, keys = design(offers)
    study, target = read(offers.frame(**columns), **keys), 8.4 + 0.5 * offers.level
    # Unweighted, the logs' means are far from these: the prices differ, and are tied to the customers.
    expected, truth = offers.mean(offers.price)[study.sample.rows], offers.mean(target).mean()
    for weights in weights_for(study, target):
        assert np.mean(weights * expected) == pytest.approx(truth, rel=0.015)
        assert np.mean(weights * offers.age[study.sample.rows]) == pytest.approx(45, rel=0.02)


def test_the_edge_of_the_range_is_not_biased_inwards(shop, read):
    study = read(shop(20_000).frame(), randomised=True)
    for weights in weights_for(study, 16.0):
        assert np.mean(weights * study.sample.price[:, 0]) == pytest.approx(16, abs=1e-3)


def test_an_atom_counts_by_its_probability_and_only_at_its_price(shop, read):
    offers = shop(5000)
    columns, keys = atom_and_density(offers)
    study = read(offers.frame(**columns), **keys)
    atom = columns["atom"][study.sample.rows]
    on, off = weights_for(study, 12.0)[0], weights_for(study, 11.0)[0]
    np.testing.assert_allclose(on, atom / atom.mean())
    assert not off[atom].any()
    assert off.mean() == pytest.approx(1)


def value_of(study, new_agent):
    def train(rows):
        agent = new_agent(study.log)
        agent.fit(rows.x, rows.price[:, 0], rows.y[:, 0], cost=rows.cost[:, 0])
        return agent

    agent = train(study.sample)
    rules = study.rules if study.randomised else None
    return agent, policy_value(Predictor(agent, study.sample), train, study.sample, len(study.sample), rules)


def test_intervals_cover_the_truth_and_are_no_wider_than_they_need_be(shop, read, new_agent):
    errors = {"model_based": [], "doubly_robust": [], "inverse_propensity": []}
    for seed in range(12):
        offers, fresh = shop(1500, seed), shop(20_000, seed=99)
        study = read(offers.frame(), randomised=True)
        agent, value = value_of(study, new_agent)
        price = agent.recommend(study.log.schema.encode(fresh.frame()).x, cost=fresh.cost)
        truth = np.mean((price - fresh.cost) * fresh.mean(price))
        for method, (estimate, low, high) in value.estimates.items():
            errors[method].append(
                (estimate - truth) / (estimate - low if truth < estimate else high - estimate)
            )
    for method, found in errors.items():
        assert np.sum(np.abs(found) <= 1) >= 10, method
        assert np.sqrt(np.mean(np.square(found))) > 0.25, method  # 0.51 for an exact interval


def test_randomised_prices_correct_a_model_of_the_wrong_shape(shop, read, new_agent):
    offers = shop(30_000)

    def demand(price):
        return 1 / (1 + np.exp(0.35 * (price - 9))) - 0.12 * np.cos(price - 9) * (np.abs(price - 9) < 4.7)

    # Draws spread evenly along the prices leave next to no sampling error, so what remains is bias.
    draws = offers.price.argsort().argsort() * (5**0.5 - 1) / 2 % 1
    study = read(offers.frame(y=draws < demand(offers.price)), randomised=True)
    agent, value = value_of(study, lambda log: new_agent(log, flexible=False))  # steps would fit the wave
    price = agent.recommend(study.log.x, cost=offers.cost)
    truth = np.mean((price - offers.cost) * demand(price))
    model = value.estimates["model_based"]
    assert not model.low <= truth <= model.high
    assert value.method == "doubly_robust"
    assert value.reward.low <= truth <= value.reward.high
    assert value.reward.estimate == pytest.approx(truth, rel=0.025)


class Optimist(DemandModel):
    """No GLM, and sure that demand is far higher than it is."""

    def __init__(self):
        super().__init__(Bernoulli())
        self.level = torch.nn.Parameter(torch.tensor(3.7))

    def forward(self, x, price):
        return self.level - 0.35 * price

    def refit(self, offers, thorough=False):
        pass


def test_held_out_rows_correct_a_model_that_flatters_itself(shop, read):
    offers = shop(5000)
    study = read(offers.frame())
    agent, value = value_of(study, lambda log: Agent(3, log.price_range, model=Optimist(), policy=Linear))
    price = agent.recommend(study.log.x, cost=offers.cost)
    truth = np.mean((price - offers.cost) * offers.mean(price))
    assert agent.expected_reward(study.log.x, price, offers.cost).mean() > 1.15 * truth
    assert value.method == "model_based"
    assert 0.93 * truth < value.reward.low < truth < value.reward.high < 1.07 * truth
