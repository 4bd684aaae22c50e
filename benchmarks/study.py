"""The experiments of docs/study.md, on simulated markets: prints its tables and draws its figures.

Run `python benchmarks/study.py [SECTION ...]`. With no section named, all run but `tuning`.
"""

import argparse
import itertools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from study_runs import band, build, mean_and_error, panels, print_table, regrets, run, save, slope

from torchpricing.evaluation import Simulation, simulate
from torchpricing.paper import theory

PAPER = "experiment=paper"
METHODS = {
    "default agent": "",
    "ε-greedy, default model": "experiment=greedy",
    "Algorithm 1": PAPER,
    "Algorithm 1, ψ unscaled": f"{PAPER} estimator.gain=1",
    "ε-greedy, paper's model": f"{PAPER} policy=greedy",
    "reward bandit": "experiment=reward_bandit",
    "REINFORCE": "experiment=reinforce",
}
MARKETS = ("paper", "buy_or_not")
COMPARED_HORIZON = 5000
TUNING_SEEDS = range(100, 103)
NEIGHBOURS = {
    "experiment=reinforce": [
        *(
            "exploration.width=0.08",
            "exploration.width=0.18",
            "exploration.power=0.25",
            "exploration.power=0.45",
        ),
        *("lr_schedule.scale=0.25", "lr_schedule.scale=1"),
    ],
    "experiment=reward_bandit": [
        *("policy.degree=2", "policy.degree=4", "policy.ridge=0.3", "policy.ridge=3"),
        *("schedule.scale=0.3", "schedule.scale=1.25", "exploration=local schedule.scale=20"),
    ],
    "experiment=greedy": ["schedule.scale=5", "schedule.scale=20", "schedule.scale=40"],
}


def regret(first: int, figures: Path) -> None:
    """Regret against T, one customer a trial."""
    curves = run(PAPER, range(first, first + 6), 4000, batch_size=1)
    trials, values = curves[0].customers, regrets(curves)
    late, mean = trials >= 500, values.mean(0)
    ends = np.array([np.interp([500, 4000], trials, seed) for seed in values])
    triples = [slope([500, 4000], np.mean(three, 0)) for three in itertools.combinations(ends, 3)]
    singles = [slope([500, 4000], one) for one in ends]
    fitted = slope(trials[late], mean[late])
    print_table(
        ["Regret at 500", "At 4,000", "Fitted exponent", "Between the two", "Any three seeds", "Any one"],
        [
            [
                *(mean_and_error(end) for end in ends.T),
                *(f"{value:.2f}" for value in (fitted, slope([500, 4000], ends.mean(0)))),
                *(f"{min(group):.2f} to {max(group):.2f}" for group in (triples, singles)),
            ]
        ],
    )
    (axes,) = panels("trials T", "regret")
    band(axes, trials, values, f"experiment=paper: T^{fitted:.2f} from T = 500")
    shape = np.sqrt(trials) * np.log(6 * trials)
    axes.plot(trials, shape * mean[-1] / shape[-1], "k--", linewidth=1, label="a multiple of √T ln(dT)")
    save(axes, figures / "paper_regret.png")


def dimension(first: int, figures: Path) -> None:
    """Regret against d, which is twice the number of segments."""
    d = np.array([2, 4, 8, 16, 32])
    words = [f"{PAPER} market.n_segments={size // 2}" for size in d]
    values = np.array([regrets(run(each, range(first, first + 6), 4000))[:, -1] for each in words]).T
    print_table(["d", *d], [["Regret at 4,000", *(mean_and_error(column, 0) for column in values.T)]])
    (axes,) = panels("parameters d", "regret at T = 4,000")
    band(axes, d, values, f"measured: d^{slope(d, values.mean(0)):.2f}", "o")
    shape = d * np.log(4000 * d)
    axes.plot(d, shape * values[:, 0].mean() / shape[0], "k--", linewidth=1, label="the bound's d ln(dT)")
    axes.set_xticks(d, map(str, d))
    axes.set_xticks([], minor=True)
    save(axes, figures / "paper_dimension.png")


def exploration(first: int, figures: Path) -> None:
    """Too little and too much: the factor on √T ln(dT)."""
    scales = ["0", "0.03", "0.1", "0.25", "0.5", "2", "theorem"]
    runs = [run(f"{PAPER} schedule.scale={scale}", range(first, first + 8), 4000) for scale in scales]
    lost = np.array([[curve.lost_percent for curve in curves] for curves in runs])
    late = runs[0][0].customers >= 500
    exponents = [slope(curves[0].customers[late], regrets(curves).mean(0)[late]) for curves in runs]
    print_table(
        ["`schedule.scale`", *scales],
        [
            ["Profit lost, %", *map(mean_and_error, lost)],
            ["Worst seed, %", *(f"{row.max():.1f}" for row in lost)],
            ["Exponent", *(f"{value:.2f}" for value in exponents)],
        ],
    )
    (axes,) = panels("schedule.scale", "profit lost by T = 4,000, %", log="y")
    band(axes, range(len(scales)), lost.T, "mean and range of the seeds", "o")
    axes.set_xticks(range(len(scales)), scales)
    save(axes, figures / "paper_exploration.png")


def theta(first: int, figures: Path) -> None:
    """The error of θ beside Theorem 2.1's radius."""
    marks, found = [100, 300, 1000, 3000, 10000, 30000], []
    for seed in range(first, first + 8):
        agent, market = build(PAPER, seed)
        diagnostics, simulation = theory.Diagnostics(agent, market), Simulation(agent, market, 100)
        for mark in marks:
            simulation.run(mark)
            found.append(diagnostics.values() | {"ordinary": float(agent.model.covariance.trace().sqrt())})
    values = {name: np.array([row[name] for row in found]).reshape(-1, len(marks)) for name in found[0]}
    shown = {
        "error_bound": "Theorem 2.1's radius",
        "theta_error": "‖θ − θ*‖",
        "ordinary": "root of the summed squared standard errors",
    }
    rows = shown | {"least_information": "ρ_min(V_T)", "exploration_margin": "M(ε, T, δ)"}
    print_table(
        ["T", *(f"{mark:,}" for mark in marks)],
        [[label, *(f"{v:.3g}" for v in values[name].mean(0))] for name, label in rows.items()],
    )
    constants = ["rho_h", "c_h", "theorem_scale", "l_a", "gamma_a", "l_theta", "eta_times_l_a"]
    print_table(constants, [[f"{values[name].min():.3g} to {values[name].max():.3g}" for name in constants]])
    kernel, grid = diagnostics.kernel, [round(10 ** (i / 20)) for i in range(40, 400)]
    valid = next(t for t in grid if theory.exploration_margin(t, t, 6, *kernel) > 0)
    fading = next(t for t in grid if kernel.theorem_scale * math.sqrt(t) * math.log(6 * t) < t)
    print(f"‖θ*‖ = {np.linalg.norm(diagnostics.theta_star):.2f} for the last seed.")
    print(f"Covered: {(values['theta_error'] <= values['error_bound']).mean():.0%} of seeds and times.")
    print(f"With ε = 1, M > 0 from T = {valid:.0e}. The theorem's ε is 1 until T = {fading:.0e}.\n")
    (axes,) = panels("trials T", "distance from θ*")
    for name, label in shown.items():
        band(axes, marks, values[name], label)
    save(axes, figures / "paper_theta.png")


def network(first: int, figures: Path) -> None:
    """The neural policy beside the exact one. With ε = 1 both see the same offers, and so the same θ_t."""
    words = f"{PAPER} market=buy_or_not schedule=constant schedule.value=1"
    marks, found = [30, 100, 300, 1000], []
    for seed in range(first, first + 3):
        runs = [Simulation(*build(f"{words} policy={policy}", seed), 1) for policy in ("replay", "mlp")]
        people = runs[0].market.sample_customers(500)
        for mark in marks:
            for simulation in runs:
                simulation.run(mark)
            exact, neural = (each.agent.recommend(people.x, people.cost) for each in runs)
            earned = runs[0].agent.expected_reward(people.x, exact, people.cost).mean()
            lags = [each.agent.lag(people.x, people.cost) for each in runs]
            found.append([np.median(np.abs(neural / exact - 1)), *(lags / (earned + lags[0]))])
    means = 100 * np.reshape(found, (-1, len(marks), 3)).mean(0).T
    labels = ["Median gap between their prices, %", "Lag of the exact policy, %", "Lag of the network, %"]
    rows = [[label, *(f"{v:.2f}" for v in row)] for label, row in zip(labels, means, strict=True)]
    print_table(["T", *(f"{mark:,}" for mark in marks)], rows)


def baselines(first: int, figures: Path) -> None:
    """Every method on the same customers."""
    rows = {name: [name, f"`{words}`" if words else ""] for name, words in METHODS.items()}
    plots = panels("customers", "regret", len(MARKETS))
    for axes, market in zip(plots, MARKETS, strict=True):
        for name, words in METHODS.items():
            curves = run(f"{words} market={market}", range(first, first + 5), COMPARED_HORIZON)
            rows[name].append(mean_and_error([curve.lost_percent for curve in curves]))
            axes.plot(curves[0].customers, regrets(curves).mean(0), label=name)
        axes.set_title(f"market={market}", fontsize=10)
    print_table(["Method", "Overrides", *(f"`market={market}`" for market in MARKETS)], rows.values())
    save(plots[0], figures / "paper_baselines.png")


def objective(first: int, figures: Path) -> None:
    """From profit to revenue after 4,000 customers."""
    (axes,) = panels("customers since the change", "regret in revenue since the change", log="")
    cases = {"Algorithm 1, set_reward": PAPER, "Algorithm 1, started again": f"{PAPER} reward=revenue"}
    cases |= {f"{name}, started again": METHODS[name] for name in ("reward bandit", "REINFORCE")}
    rows = []
    for name, words in cases.items():
        curves, at_once = [], []
        for seed in range(first, first + 5):
            agent, market = build(f"{words} market=paper market.cost=4", seed)
            if "reward=revenue" in words:
                market.next_customers(4000)
            else:
                simulate(agent, market, 4000)
                agent.set_reward("revenue")
            people = market.sample_customers(300)
            prices = agent.recommend(people.x, people.cost), market.best_price(people, agent.reward)
            own, best = (market.expected_reward(people, price, agent.reward).sum() for price in prices)
            at_once.append(100 * (1 - own / best))
            curves.append(simulate(agent, market, 2000))
        rows.append([name, mean_and_error(at_once), mean_and_error([c.lost_percent for c in curves])])
        band(axes, curves[0].customers, regrets(curves), name)
    print_table(["Method", "φ loses before any new sale, %", "Lost on the next 2,000, %"], rows)
    save(axes, figures / "paper_objective.png")


def tuning(first: int, figures: Path) -> None:
    """Each baseline's settings beside their neighbours, on seeds that no other section uses by default."""
    for words, changes in NEIGHBOURS.items():
        rows = []
        for change in ("", *changes):
            runs = [run(f"{words} {change} market={m}", TUNING_SEEDS, COMPARED_HORIZON) for m in MARKETS]
            lost = [np.mean([curve.lost_percent for curve in curves]) for curves in runs]
            rows.append([change or "as shipped", *(f"{value:.2f}" for value in (*lost, np.mean(lost)))])
        print_table([words, *MARKETS, "mean"], rows)


SECTIONS: dict[str, Callable[[int, Path], None]] = {
    section.__name__: section
    for section in (regret, dimension, exploration, theta, network, baselines, objective, tuning)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    arguments.figures.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    logging.basicConfig(level=logging.WARNING)
    for name in arguments.sections or [name for name in SECTIONS if name != "tuning"]:
        print(f"## {name}: {SECTIONS[name].__doc__}\n", flush=True)
        start = time.process_time()
        SECTIONS[name](arguments.first_seed, arguments.figures)
        print(f"({time.process_time() - start:.0f} CPU seconds)\n", flush=True)


if __name__ == "__main__":
    main()
