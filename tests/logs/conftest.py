import numpy as np
import polars as pl
import pytest

import torchpricing
from torchpricing import Agent
from torchpricing.data import LogSpec, read_log
from torchpricing.evaluation.offline.findings import find_cautions
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.study import Study
from torchpricing.models import GLM, Bernoulli, Gamma, Gaussian, Poisson
from torchpricing.policies import Linear

FAMILIES = {"bernoulli": Bernoulli, "poisson": Poisson, "gamma": Gamma, "gaussian": Gaussian}


class Shop:
    """Simulated offers at prices from 4 to 16, whose best price is near 9."""

    cost = 3.0

    def __init__(self, n=1500, seed=0, family="bernoulli", levels=3):
        self.rng, self.n, self.family = np.random.default_rng(seed), n, family
        self.age = self.rng.uniform(20, 70, n)
        self.level = self.rng.integers(0, levels, n)
        self.effect = 0.01 * (self.age - 45) + 0.3 * np.sin(self.level)
        self.price = self.rng.uniform(4, 16, n)

    def mean(self, price, slope=1.0):
        fall = slope * (price - 9)
        if self.family == "bernoulli":
            return 1 / (1 + np.exp(0.35 * fall - self.effect))
        if self.family == "gaussian":
            return 10 + 2 * self.effect - 1.6 * fall
        return 3 * np.exp(self.effect - fall / 6)

    def frame(self, slope=1.0, **columns):
        mean = self.mean(self.price, slope)
        y = {
            "bernoulli": lambda: (self.rng.random(self.n) < mean).astype(int),
            "poisson": lambda: self.rng.poisson(mean * self.rng.gamma(3, 1 / 3, self.n)),
            "gamma": lambda: self.rng.gamma(2, mean / 2),
            "gaussian": lambda: self.rng.normal(mean, 3),
        }[self.family]()
        region = [f"r{level}" for level in self.level]
        return pl.DataFrame({"age": self.age, "region": region, "price": self.price, "y": y} | columns)


@pytest.fixture(scope="session")
def shop():
    return Shop


@pytest.fixture(scope="session")
def learn():
    """`learn_from_log` with a shop's keys, and a linear policy, which is quick."""

    def run(frame, *overrides, **keys):
        defaults = {"price": "price", "response": "y", "features": ["age", "region"], "cost": Shop.cost}
        return torchpricing.learn_from_log(frame, overrides=["policy=linear", *overrides], **defaults | keys)

    return run


@pytest.fixture(scope="session")
def new_agent():
    """An agent for a log, built without Hydra, which would take most of a test's time."""

    def build(log, flexible=True):
        model = GLM(FAMILIES[log.family](), flexible=flexible)
        return Agent(log.x.shape[1], log.price_range, model=model, policy=Linear)

    return build


@pytest.fixture(scope="session")
def read():
    """A frame's `Study`: every other column is a feature."""

    def study(frame, family=None, **keys):
        features = [name for name in frame.columns if name not in ("price", "y", "p", "atom", "cost")]
        spec = LogSpec(**{"price": "price", "response": "y", "features": features, "cost": Shop.cost} | keys)
        return Study(read_log(frame, spec, family), spec.randomised, seed=0)

    return study


@pytest.fixture(scope="session")
def warned(read, new_agent):
    """A frame's warnings, by kind."""

    def run(frame, family=None, **keys):
        study = read(frame, family, **keys)
        log, agent = study.log, new_agent(study.log)
        agent.fit(log.x, log.price, log.y, cost=log.cost)
        predictor = Predictor(agent, study.sample)
        cautions = find_cautions(predictor, study, predictor.recommend(study.sample), in_corridor=False)
        return {caution.kind: caution.sentence for caution in cautions}

    return run
