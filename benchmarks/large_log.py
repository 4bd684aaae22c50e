"""Time and peak memory of the whole train command, on long simulated logs and on large tables of sales.

Run `python benchmarks/large_log.py [ROWS ...]` for logs of twenty columns, or add `--items` for tables of so
many items by 100 weeks. It needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

NUMBERS = [f"x{j}" for j in range(15)]
CATEGORIES = {"region": ["east", "north", "south", "west"], "channel": ["phone", "shop", "web"]}
WEEKS = 100
LOG_KEYS = ["data.response=bought", f"data.features=[{','.join([*NUMBERS, *CATEGORIES])}]"]
SALES_KEYS = ["data.response=units", "data.item=sku", "data.period=week"]
SALES_KEYS += ["data.features=advert", "data.categorical=aisle"]


def write_log(path: Path, rows: int) -> None:
    """Fifteen numbers, two categories, a cost, a randomised price and a yes or no."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, len(NUMBERS))).round(3)
    codes = {name: rng.integers(0, len(levels), rows) for name, levels in CATEGORIES.items()}
    price = rng.uniform(5, 40, rows).round(2)
    log_odds = 3 + x @ rng.normal(0, 0.2, len(NUMBERS)) + 0.2 * sum(codes.values()) - 0.2 * price
    table = dict(zip(NUMBERS, x.T, strict=True))
    table |= {name: np.array(CATEGORIES[name])[code] for name, code in codes.items()}
    table |= {"cost": rng.uniform(4, 8, rows).round(2), "price": price}
    table["bought"] = np.where(rng.random(rows) < 1 / (1 + np.exp(-log_odds)), "yes", "no")
    pl.DataFrame(table).write_csv(path)


def write_sales(path: Path, items: int) -> None:
    """Weekly sales of items from 2 to 200, in 40 aisles, with a season, adverts and overdispersed counts."""
    rng = np.random.default_rng(0)
    usual, aisle = np.exp(rng.uniform(np.log(2), np.log(200), items)), rng.integers(0, 40, items)
    elasticity = rng.normal(-2.8, 0.4, 40)[aisle] + rng.normal(0, 0.3, items)
    item, week = np.tile(np.arange(items), WEEKS), np.arange(WEEKS).repeat(items)
    change, advert = rng.choice([0.8, 0.9, 1.0, 1.1, 1.2], len(item)), rng.random(len(item)) < 0.1
    level = rng.normal(2, 1, items)[item] + 0.3 * np.sin(2 * np.pi * week / 52.18) + 0.4 * advert
    mean = np.exp(level) * change ** elasticity[item] * rng.gamma(10, 0.1, len(item))
    table = {"week": np.datetime64("2024-01-01") + 7 * week, "sku": item, "aisle": aisle[item]}
    table |= {"advert": advert.astype(int), "cost": (usual * rng.uniform(0.55, 0.7, items)).round(2)[item]}
    table |= {"price": (usual[item] * change).round(2), "units": rng.poisson(mean)}
    pl.DataFrame(table).write_csv(path)


def measure(size: int, items: bool = False) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of processor time, and the peak resident memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "offers.csv"
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(write_sales if items else write_log, path, size).result()
        command = [sys.executable, "-m", "torchpricing", "train", f"data.path={path}", "data.price=price"]
        command += ["data.cost=cost", "data.randomised=true", f"hydra.run.dir={folder}/run"]
        command += SALES_KEYS if items else LOG_KEYS
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        errors = process.stderr.read()  # this ends with the command, and keeps its progress bar from blocking
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(errors)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int)
    parser.add_argument("--items", action="store_true")
    arguments = parser.parse_args()
    print(f"| {'Items' if arguments.items else 'Rows'} | Seconds | Processor seconds | Peak GB |")
    print("| --- | --- | --- | --- |")
    for size in arguments.sizes or ((5_000, 50_000) if arguments.items else (250_000, 500_000, 1_000_000)):
        print("| {:,} | {:.0f} | {:.0f} | {:.2f} |".format(size, *measure(size, arguments.items)), flush=True)


if __name__ == "__main__":
    main()
