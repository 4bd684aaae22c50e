"""How time, the share of profit lost and memory grow from 100,000 to 1,000,000 customers.

Run `python benchmarks/growth.py`; it needs Linux or macOS.
"""

import argparse
import resource
import sys
from collections.abc import Sequence

import numpy as np
from contest import Stopwatch, agent_for, market_named, one_quiet_thread
from study_runs import mean_and_error, print_table

from torchpricing import Agent
from torchpricing.core import Offers, Quotes
from torchpricing.evaluation.regret import Simulation

BATCH_SIZE = 100
SHARES = (0.1, 0.5, 1.0)  # of the horizon, at which to measure


def peak_megabytes() -> float:
    """The most resident memory that this process has had."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def table_bound(agent: Agent, waiting: int) -> float:
    """The megabytes that the history and the ledger can reach while at most `waiting` quotes are open."""
    history_row, ledger_row = (table.of(agent.problem, 1).table.nbytes for table in (Offers, Quotes))
    # Both tables keep spare rows: the history a few thousand, the ledger up to as many again as it needs.
    history_rows = agent.learner.capacity + 4096
    ledger_rows = 2 * (agent.ledger.log_size + waiting + BATCH_SIZE + 1024)
    return (history_rows * history_row + ledger_rows * (ledger_row + 9)) / 1e6  # with an id and a status


def measure(seed: int, stops: Sequence[int]) -> list[tuple[float, float, float]]:
    """The agent's CPU seconds, the percentage lost and the peak memory, at each stop of one run."""
    market = market_named("buy_or_not", seed)
    stopwatch = Stopwatch(agent_for(market))
    simulation, points = Simulation(stopwatch, market, BATCH_SIZE), []
    for stop in stops:
        lost = simulation.run(stop).lost_percent
        points.append((stopwatch.seconds, lost, peak_megabytes()))
    return points


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="how many, counted from 0")
    parser.add_argument("--horizon", type=int, default=1_000_000, help="customers a run")
    arguments = parser.parse_args(argv)
    if arguments.seeds < 2 or arguments.horizon < 10:
        parser.error("--seeds must be at least 2, for a standard error, and --horizon at least 10")
    stops = [round(share * arguments.horizon) for share in SHARES]
    with one_quiet_thread():
        before = measure(0, [1000])[0][2]  # lazy imports would otherwise count against the shorter run
        seconds, lost, memory = np.array([measure(seed, stops) for seed in range(arguments.seeds)]).T
    rows = [
        [
            name,
            *(mean_and_error(at_stop, 3) for at_stop in values),
            f"{values[-1].sum() / values[0].sum():.2f}",
        ]
        for name, values in (("The agent's CPU seconds", seconds), ("Percent lost", lost))
    ]
    # A process's peak never falls, so only the first seed's tells.
    rows.append(["Peak memory added, MB", *(f"{peak - before:.0f}" for peak in memory[:, 0]), ""])
    print_table(["Customers", *(f"{stop:,}" for stop in stops), "Last over first"], rows)
    print("The ratio of the share lost, by seed:", ", ".join(f"{r:.2f}" for r in lost[-1] / lost[0]))
    agent = agent_for(market_named("buy_or_not", 0))
    print(
        f"The process held {before:.0f} MB before. The history and the ledger are bounded by "
        f"{table_bound(agent, BATCH_SIZE):.0f} MB here, and by "
        f"{table_bound(agent, agent.ledger.capacity):.0f} MB with a ledger full of open quotes."
    )


if __name__ == "__main__":
    main()
