"""Quotes a second, learning included, beside Vowpal Wabbit and bayesianbandits.

Run `python benchmarks/speed.py` on a quiet machine. The sellers take turns in one process, on one thread, so
the ratios travel between machines better than the speeds do.
"""

import argparse
from collections.abc import Sequence

from contest import AGENT, Contest, Stopwatch, agent_for, one_quiet_thread
from peers import CATS, BayesianBandits, Peer, installed
from study_runs import print_table

CUSTOMERS = {1: 20_000, 10: 50_000, 1000: 300_000}  # a call -> in all


def speeds(peers: Sequence[type[Peer]], horizon: int, batch_size: int, rounds: int) -> list[float]:
    """Quotes a second of the agent, and then of each peer, in its fastest round."""
    seconds = []
    for seed in range(rounds):
        contest = Contest("buy_or_not", seed, horizon)
        sellers = [agent_for(contest.market), *(peer(contest.hints, seed) for peer in peers)]
        stopwatches = [Stopwatch(seller) for seller in sellers]
        for stopwatch in stopwatches:
            contest.serve(stopwatch, batch_size)
        seconds.append([stopwatch.seconds for stopwatch in stopwatches])
    return [horizon / min(own) for own in zip(*seconds, strict=True)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="the first also pays for lazy imports")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the number of customers")
    arguments = parser.parse_args(argv)
    if arguments.rounds < 1 or not arguments.scale > 0:
        parser.error("--rounds and --scale must be positive")
    peers, rows = installed(CATS, BayesianBandits), []
    with one_quiet_thread():
        for batch_size, customers in CUSTOMERS.items():
            horizon = max(batch_size, round(arguments.scale * customers))
            ours, *theirs = speeds(peers, horizon, batch_size, arguments.rounds)
            counts = (f"{value:,.0f}" for value in (batch_size, horizon, ours, *theirs))
            rows.append([*counts, *(f"{ours / speed:.2f}" for speed in theirs)])
    names = [peer.name for peer in peers]
    print_table(["A call", "Customers", AGENT, *names, *(f"Ratio to {name}" for name in names)], rows)


if __name__ == "__main__":
    main()
