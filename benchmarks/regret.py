"""The profit lost while learning, on the simulated markets: beside peers, and with parts switched off.

Run `python benchmarks/regret.py [SECTION ...]`. docs/benchmarks.md holds the results and the method.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from contest import AGENT, Contest, Stopwatch, agent_for, one_quiet_thread
from peers import (
    CATS,
    BayesianBandits,
    ExploreThenGreedy,
    ForgetfulThompson,
    Peer,
    Setting,
    SplineThompson,
    SquareCB,
    Thompson,
    installed,
)
from scipy import stats
from study_runs import print_table

from torchpricing.core import Array

MARKETS = (
    *("buy_or_not", "insurance", "segments", "counts", "linear", "amounts", "many_features", "no_features"),
    *("skewed", "rare_sales", "wide_range", "flat_profit", "wrong_link", "overdispersed", "cost_jump"),
)
# No plain GLM fits these, so each has a peer that can.
OTHER_MARKETS = {SplineThompson: ("nonlinear",), ForgetfulThompson: ("demand_jump", "drift")}
SEVERAL_PRODUCTS = ("choice", "substitutes")  # which no peer can price
# These are shaped like real businesses, and no peer takes their categories, bounds or delays.
BUSINESSES = ("catalogue", "renewals", "risks", "fares", "districts", "moods", "late", "lumpy", "two_peaks")
GLM_PEERS = (Thompson, ExploreThenGreedy, BayesianBandits)
FIRST_TUNING_SEED = 1000  # of the peers; our own defaults were chosen on seeds below it
FIRST_SEED = 5000  # nothing has been tuned on the seeds from here on

# What to switch off -> the markets where that should matter, then any where the part should only cost.
DEPARTURES = {
    "exploration=uniform": ("buy_or_not",),
    "exploration=uniform schedule.scale=2": ("buy_or_not", "flat_profit"),
    "exploration=local schedule.scale=5": ("buy_or_not", "linear"),
    "model.prior.learned=false": ("many_features", "segments", "no_features"),
    "model.prior.falling=0": ("rare_sales", "segments", "linear"),
    "model.flexible=false": ("nonlinear", "risks", "two_peaks", "buy_or_not"),
    "exploration.far=0": ("two_peaks", "buy_or_not"),
    "model.drift=false": ("demand_jump", "drift", "moods"),
    "ascent=adam": ("insurance", "no_features"),
    "learner.refit_growth=0.1 learner.step_growth=0.03": ("buy_or_not",),
}
POLICIES = ("constant", "linear", "mlp", "residual", "monotone")
DEFAULT_POLICY = "mlp"


class Task(NamedTuple):
    market: str
    horizon: int
    batch_size: int = 10


class Results(NamedTuple):
    """One value a seed: the percentage lost, the seller's CPU seconds, and the agent's last lag (%)."""

    lost: Array
    seconds: Array
    lag: Array


class Runs:
    """Makes each run once, and remembers it in `cache`, a file of JSON lines, if there is one."""

    def __init__(self, seeds: range, horizon: int, only: Sequence[str], cache: Path | None) -> None:
        self.seeds, self.horizon, self.only, self.cache = seeds, horizon, only, cache
        lines = cache.read_text().splitlines() if cache and cache.exists() else []
        self._known = {tuple(key): result for key, result in map(json.loads, lines)}
        self._contest = lru_cache(16)(Contest)

    def markets(self, *names: str) -> list[str]:
        """Those that the user has asked for."""
        return [name for name in names if not self.only or name in self.only]

    def agent(self, task: Task, words: str = "") -> Results:
        """The agent with these overrides."""
        return self._over(self.seeds, task, None, words)

    def peer(self, task: Task, peer: type[Peer]) -> Results:
        """The peer with the setting that loses least on other seeds."""
        tuning = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + peer.tuning_seeds)
        best = min(peer.settings, key=lambda setting: self._over(tuning, task, peer, setting).lost.mean())
        return self._over(self.seeds, task, peer, best)

    def _over(self, seeds: range, task: Task, peer: type[Peer] | None, setting: Setting | str) -> Results:
        keys = {seed: (peer.name if peer else AGENT, str(setting), *task, seed) for seed in seeds}
        for seed, key in keys.items():
            if key not in self._known:
                self._known[key] = self._run(seed, task, peer, setting)
                if self.cache:
                    with self.cache.open("a") as file:
                        print(json.dumps([key, self._known[key]]), file=file)
        return Results(*np.array([self._known[key] for key in keys.values()], dtype=float).T)

    def _run(self, seed: int, task: Task, peer: type[Peer] | None, setting: Setting | str) -> list:
        contest = self._contest(task.market, seed, task.horizon)
        seller = peer(contest.hints, seed, **setting) if peer else agent_for(contest.market, setting)
        stopwatch, lag = Stopwatch(seller), None
        lost = contest.lost_percent(contest.serve(stopwatch, task.batch_size))
        if peer is None:
            last = contest.customers[-1000:]
            lag = seller.lag(contest.market.seller_view(last), last.cost, **contest.market.price_limits(last))
            lag = 100 * lag / contest.best_profit[-1000:].mean()
        return [lost, stopwatch.seconds, lag]


def half_width(values: Array) -> float:
    """That of the 95% interval for the mean."""
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def cell(values: Array) -> str:
    digits = 2 if abs(values.mean()) < 10 else 1
    return f"{values.mean():.{digits}f} ± {half_width(values):.{digits}f}"


def ratio_cell(ours: Array, theirs: Array) -> str:
    """The geometric mean over the tasks of the ratio of mean losses [tasks, seeds], and its 95% interval.

    The interval comes from drawing the seeds again, with the two sellers kept paired.
    """
    picks = np.random.default_rng(0).integers(0, ours.shape[1], (2000, ours.shape[1]))
    draws = np.log(ours[:, picks].mean(2) / theirs[:, picks].mean(2)).mean(0)
    low, high = np.exp(np.quantile(draws, [0.025, 0.975]))
    return f"{np.exp(np.log(ours.mean(1) / theirs.mean(1)).mean()):.2f} ({low:.2f} to {high:.2f})"


def compare(runs: Runs, tasks: dict[str, Task], peers: Sequence[type[Peer]], title: str = "Market") -> None:
    """A row a task, with the least loss in bold, and the agent's loss over that of the best peer."""
    if not tasks:
        return
    # The peers run first, so that a cache holds them even if the agent is changed and breaks.
    theirs = [[runs.peer(task, peer).lost for peer in peers] for task in tasks.values()]
    rows, pairs = [], []
    for (label, task), others in zip(tasks.items(), theirs, strict=True):
        losses = [runs.agent(task).lost, *others]
        cells = [f"**{cell(lost)}**" if lost is min(losses, key=np.mean) else cell(lost) for lost in losses]
        pairs.append((losses[0], min(others, key=np.mean)))
        rows.append([label, *cells, ratio_cell(*np.array(pairs[-1])[:, None]), f"{losses[0].max():.2f}"])
    if len(rows) > 1:
        rows.append(["Geometric mean", *[""] * (1 + len(peers)), ratio_cell(*np.stack(pairs, 1)), ""])
    print_table([title, AGENT, *(peer.name for peer in peers), "Ratio", "Our worst seed"], rows)


def _tasks(runs: Runs, *markets: str) -> dict[str, Task]:
    return {f"`{market}`": Task(market, runs.horizon) for market in runs.markets(*markets)}


def markets(runs: Runs) -> None:
    """percent of profit lost, beside the peers that fit a GLM"""
    peers = installed(*GLM_PEERS)
    compare(runs, _tasks(runs, *MARKETS), peers)
    for peer, names in OTHER_MARKETS.items():
        compare(runs, _tasks(runs, *names), [peer, Thompson])


def businesses(runs: Runs) -> None:
    """percent of profit lost on the markets that are shaped like real businesses, or have several products"""
    results = {
        name: runs.agent(task).lost for name, task in _tasks(runs, *BUSINESSES, *SEVERAL_PRODUCTS).items()
    }
    rows = [[name, cell(lost), f"{lost.max():.2f}"] for name, lost in results.items()]
    print_table(["Market", AGENT, "Our worst seed"], rows)


def vowpal(runs: Runs) -> None:
    """beside Vowpal Wabbit, which is slow enough to get only one market"""
    if peers := installed(SquareCB, CATS):
        compare(runs, _tasks(runs, "buy_or_not"), peers)


def sizes(runs: Runs) -> None:
    """a few hundred customers, and one or a thousand a call"""
    shapes = [(min(300, runs.horizon), 10), (runs.horizon // 10, 1), (runs.horizon, 1000)]
    tasks = {
        f"{horizon:,} / {batch_size:,} / `{market}`": Task(market, horizon, batch_size)
        for horizon, batch_size in shapes
        for market in runs.markets("buy_or_not", "insurance", "counts")
    }
    compare(runs, tasks, installed(*GLM_PEERS), "Customers / a call / market")


def _contrast(runs: Runs, changes: dict[str, Sequence[str]]) -> None:
    rows = []
    for words, names in changes.items():
        for index, (name, task) in enumerate(_tasks(runs, *names).items()):
            default, changed = runs.agent(task), runs.agent(task, words)
            cells = [f"{default.lost.mean():.2f}", f"{changed.lost.mean():.2f}"]
            cells += [
                cell(changed.lost - default.lost),
                f"{np.median(changed.seconds / default.seconds):.1f}",
            ]
            rows.append(["" if index else f"`{words}`", name, *cells])
    print_table(["Override", "Market", "Default", "With it", "Difference", "Time ratio"], rows)


def departures(runs: Runs) -> None:
    """what each departure from the paper's letter buys"""
    _contrast(runs, DEPARTURES)


def ascents(runs: Runs) -> None:
    """the plain policy gradient in place of the preconditioned one"""
    plain = ("buy_or_not", "insurance", "segments", "nonlinear", "cost_jump")
    _contrast(runs, {"ascent=gradient": plain, "ascent=gradient optimizer=sgd": ("insurance", "nonlinear")})


def policies(runs: Runs) -> None:
    """percent of profit lost by each architecture, and in brackets its lag at the end"""
    tasks, rows = _tasks(runs, "insurance", "nonlinear"), []
    for policy in POLICIES:
        words = "" if policy == DEFAULT_POLICY else f"policy={policy}"
        results = [runs.agent(task, words) for task in tasks.values()]
        rows.append([f"`{policy}`", *(f"{cell(each.lost)} ({each.lag.mean():.2f})" for each in results)])
    print_table(["`policy=`", *tasks], rows)


def neural(runs: Runs) -> None:
    """a neural demand model in place of the GLM"""
    _contrast(runs, {"model=neural": ("nonlinear", "buy_or_not")})


SECTIONS: dict[str, Callable[[Runs], None]] = {
    section.__name__: section
    for section in (markets, businesses, vowpal, sizes, departures, ascents, policies, neural)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, default=16, help=f"how many, counted from {FIRST_SEED}")
    parser.add_argument("--horizon", type=int, default=20_000, help="customers a run")
    every_market = (*MARKETS, *chain(*OTHER_MARKETS.values()), *SEVERAL_PRODUCTS, *BUSINESSES)
    parser.add_argument("--markets", nargs="+", default=(), choices=every_market, metavar="MARKET")
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="FILE",
        help="keep each run here, one a line, and reuse it; delete a seller's lines after changing its code",
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if arguments.seeds < 2:
        parser.error("--seeds must be at least 2, for an interval")
    if arguments.horizon < 10:
        parser.error("--horizon must be at least 10")
    runs = Runs(
        range(FIRST_SEED, FIRST_SEED + arguments.seeds), arguments.horizon, arguments.markets, arguments.cache
    )
    with one_quiet_thread():
        for name in arguments.sections or SECTIONS:
            print(f"## {name}: {SECTIONS[name].__doc__}\n", flush=True)
            SECTIONS[name](runs)


if __name__ == "__main__":
    main()
