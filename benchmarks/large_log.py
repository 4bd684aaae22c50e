"""Time and peak memory of the whole train command on long simulated logs of twenty columns.

Run `python benchmarks/large_log.py [ROWS ...]`; it needs Linux or macOS.
"""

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


def measure(rows: int) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of processor time, and the peak resident memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "offers.csv"
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(write_log, path, rows).result()
        command = [sys.executable, "-m", "torchpricing", "train", f"data.path={path}", "data.price=price"]
        command += ["data.response=bought", "data.cost=cost", "data.randomised=true"]
        command += [f"data.features=[{','.join([*NUMBERS, *CATEGORIES])}]", f"hydra.run.dir={folder}/run"]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(process.communicate()[1])
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    """Print a Markdown table."""
    print("| Rows | Seconds | Processor seconds | Peak GB |\n| --- | --- | --- | --- |")
    for rows in map(int, sys.argv[1:] or (250_000, 500_000, 1_000_000)):
        print("| {:,} | {:.0f} | {:.0f} | {:.2f} |".format(rows, *measure(rows)), flush=True)


if __name__ == "__main__":
    main()
