import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from torchpricing.reporting.compare import comparison_figure, group_runs, mean_and_margin, read_runs


def write_run(folder, overrides, seed, regret, horizon=100):
    Path(folder).mkdir(parents=True)
    curve = {"customers": [50, horizon], "regret": [regret / 2, regret]}
    summary = {
        "regret": regret,
        "lost_percent": regret / 10,
        "horizon": horizon,
        "seed": seed,
        "curve": curve,
    }
    (Path(folder) / "summary.json").write_text(json.dumps(summary | {"overrides": overrides}))


@pytest.mark.parametrize("n", [2, 3, 8, 200])
def test_the_interval_is_students(n):
    values = np.random.default_rng(n).normal(size=n)
    mean, margin = mean_and_margin(values)
    assert mean == values.mean()
    assert margin == pytest.approx(stats.t.ppf(0.975, n - 1) * stats.sem(values), rel=1e-5)


def test_runs_are_grouped_across_folders_whatever_the_order_of_their_overrides(cli):
    write_run("a/0", ["market=counts", "policy=mlp", "seed=0"], 0, 10.0)
    write_run("a/1", ["seed=1", "policy=mlp", "market=counts"], 1, 20.0)
    write_run("b/0", ["market=counts", "policy=mlp", "seed=2"], 2, 30.0)
    write_run("b/1", ["market=counts", "policy=linear"], 0, 15.0)
    done = cli("compare", "a", "b", "a/0")
    assert (done.status, done.err) == (0, "")
    assert [" ".join(line.split()) for line in done.out.splitlines()[1:3]] == [
        "policy=linear 1 15.0 - 1.50 -",
        "policy=mlp 3 20.0 -4.8 to 44.8 2.00 -0.48 to 4.48",
    ]
    assert Path("a/compare.png").read_bytes().startswith(b"\x89PNG")
    figure = comparison_figure(group_runs(read_runs([Path("a"), Path("b")])[0]))
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[0, 0], [50, 10], [100, 20]]


def test_what_would_mislead_is_left_out_or_kept_apart(cli):
    write_run("runs/first", [], 0, 10.0)
    write_run("runs/repeat", ["seed=0"], 0, 10.0)
    write_run("runs/longer", ["seed=1"], 1, 40.0, horizon=900)
    for name, file in [("failed", "error.txt"), ("log", "summary.json")]:
        Path("runs", name).mkdir()
        Path("runs", name, file).write_text('{"rows": 5}')
    done = cli("compare", "runs", "--plot", "plot.svg")
    assert [line.split()[:2] for line in done.out.splitlines()[1:3]] == [
        ["horizon=100", "1"],
        ["horizon=900", "1"],
    ]
    assert all(cause in done.err for cause in ("it failed", "not that of a simulated run", "same overrides"))
    assert Path("plot.svg").exists()


@pytest.mark.parametrize(("folder", "cause"), [("nowhere", "not a folder"), (".", "no finished")])
def test_nothing_to_compare_is_one_line(cli, folder, cause):
    done = cli("compare", folder)
    assert done.status == 1
    (line,) = done.err.splitlines()
    assert cause in line
