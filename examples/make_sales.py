"""Write sales.csv, a simulated table of weekly sales in a small grocery: `python examples/make_sales.py`.

The true elasticities lie between −1.8 and −4, and differ by aisle. Prices change every few weeks.
"""

from pathlib import Path

import numpy as np
import polars as pl

AISLES = {
    "coffee": (-3.2, ["house blend", "espresso", "decaf", "mocha", "cold brew", "pods"]),
    "tea": (-2.4, ["breakfast", "green", "chai", "mint", "rooibos", "jasmine"]),
    "biscuits": (-3.0, ["oat", "ginger", "shortbread", "almond", "chocolate", "lemon"]),
    "jam": (-2.2, ["strawberry", "apricot", "cherry", "fig", "plum", "marmalade"]),
}
WEEKS = 78


def simulate(seed: int = 0) -> pl.DataFrame:
    """One row for each item and week."""
    rng, week, parts = np.random.default_rng(seed), np.arange(WEEKS), []
    season = 0.25 * np.cos(2 * np.pi * week / 52.18)
    for aisle, (typical, names) in AISLES.items():
        for name in names:
            elasticity, usual = np.clip(rng.normal(typical, 0.3), -4, -1.8), rng.uniform(2, 9)
            steps = rng.choice([0.8, 0.9, 1.0, 1.0, 1.1, 1.2], WEEKS // 3).repeat(3)
            price, advert = np.round(usual * steps, 1) - 0.01, rng.random(WEEKS) < 0.1
            mean = rng.uniform(20, 150) * (price / usual) ** elasticity * np.exp(season + 0.4 * advert)
            columns = {
                "week": np.datetime64("2025-01-06") + 7 * week,
                "sku": f"{aisle} {name}",
                "aisle": aisle,
                "advert": advert.astype(int),
                "cost": round(usual * rng.uniform(0.56, 0.66), 2),
                "price": price.round(2),
                "units": rng.poisson(mean * rng.gamma(40, 1 / 40, WEEKS)),
            }
            parts.append(pl.DataFrame(columns))
    return pl.concat(parts).sort("week", maintain_order=True)


if __name__ == "__main__":
    simulate().write_csv(Path(__file__).with_name("sales.csv"))
