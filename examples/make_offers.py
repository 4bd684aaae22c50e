"""Write offers.csv: 2,000 simulated motor-insurance offers at randomised premiums.

Run `python examples/make_offers.py [PATH]`. No real customer is in it.
"""

import sys
from pathlib import Path

import numpy as np

from torchpricing.data import write_csv

REGIONS = {"east": 0.0, "north": 0.5, "south": -0.4, "west": 0.2}  # effect on the log-odds of buying


def simulate(n: int = 2_000, seed: int = 0) -> dict[str, np.ndarray]:
    """The columns of `n` offers. Buying follows a logit in age, region, car value and premium."""
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 80, n)
    region = rng.choice(list(REGIONS), n, p=[0.3, 0.25, 0.25, 0.2])
    car_value = (np.round(rng.lognormal(np.log(15_000), 0.45, n) / 100) * 100).astype(int)
    claims_cost = np.round(150 + 0.006 * car_value + 4 * np.maximum(30 - age, 0) + rng.normal(0, 15, n), 2)
    premium = np.round(rng.uniform(250, 850, n), 2)
    effect = np.array([REGIONS[name] for name in region])
    log_odds = 2.9 + 0.02 * age + effect + 0.00005 * car_value - 0.009 * premium
    bought = np.where(rng.random(n) < 1 / (1 + np.exp(-log_odds)), "yes", "no")
    return {
        "age": age,
        "region": region,
        "car_value": car_value,
        "claims_cost": claims_cost,
        "premium": premium,
        "bought": bought,
    }


if __name__ == "__main__":
    write_csv(simulate(), sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("offers.csv"))
