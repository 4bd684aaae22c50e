import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

import torchpricing
from torchpricing.config import build_agent, compose
from torchpricing.evaluation import simulate
from torchpricing.runs.simulation import build_market

SHOWN = {
    "cumulative/regret",
    "cumulative/lost_percent",
    "recent/reward",
    "recent/best_reward",
    "exploration/epsilon",
    "model/loss",
    "model/theta_error",
    "policy/gradient_norm",
    "policy/lag",
    "figures/demand",
    "figures/prices",
}


def test_a_run_writes_its_files_and_agrees_with_the_plain_loop(cli, summary, events):
    settings = ["market=insurance", "horizon=300", "seed=3"]
    threads = torch.get_num_threads()
    done = cli("train", *settings, "hydra.run.dir=run", "threads=1")
    assert done.status == 0, done.err
    assert torch.get_num_threads() == threads
    written = summary("run")
    assert f"{written['lost_percent']:.2f}% of the best profit" in done.out
    assert "300/300" in done.err

    # Watching a run, and saving it, must not change it.
    cfg = compose(settings)
    market = build_market(cfg)
    agent = build_agent(cfg, market.n_features, market.price_range)
    assert written["regret"] == pytest.approx(simulate(agent, market, 300).regret, rel=1e-6)
    customers = market.next_customers(5)
    saved = torchpricing.load("run/agent.pt").recommend(customers.x, cost=customers.cost)
    assert saved == pytest.approx(agent.recommend(customers.x, cost=customers.cost), rel=1e-6)

    with open("run/coefficients.csv", newline="") as file:
        table = {row["name"]: float(row["estimate"]) for row in csv.DictReader(file)}
    assert table == pytest.approx({name: row["estimate"] for name, row in written["coefficients"].items()})

    board, truth = events("run"), market.true_coefficients()
    assert SHOWN | {"prices/quoted"} <= set(board)
    assert board["cumulative/regret"][-1][1].simple_value == pytest.approx(written["regret"])
    assert sum(value.histo.num for _, value in board["prices/quoted"]) == 300
    error = math.hypot(*(estimate - truth.get(name, 0) for name, estimate in table.items()))
    assert board["model/theta_error"][-1][1].simple_value == pytest.approx(error)
    ((_, row),) = board[metadata.SESSION_START_INFO_TAG]
    columns = metadata.parse_session_start_info_plugin_data(row.metadata.plugin_data.content).hparams
    assert (columns["market"].string_value, columns["seed"].number_value) == ("insurance", 3)


@pytest.mark.parametrize(
    ("market", "also"),
    [("choice", "prices/product_3"), ("substitutes", "prices/product_2"), ("no_features", "prices/quoted")],
)
def test_several_products_and_no_features_show_everything_too(cli, events, market, also):
    done = cli("train", f"market={market}", "horizon=50", "hydra.run.dir=run")
    assert done.status == 0, done.err
    assert SHOWN | {also} <= set(events("run"))


def test_a_log_with_awkward_names_is_read_and_gets_a_row_in_tensorboard(cli, summary, events):
    rng = np.random.default_rng(0)
    price = rng.uniform(5, 15, 300).round(2)
    rows = [f"{p},{int(p < rng.logistic(10, 2))}" for p in price]
    Path("offers (1).csv").write_text("\n".join(["Prämie (€),bought", *rows]), encoding="utf-8")
    columns = ["data.price=Prämie (€)", "data.response=bought"]
    done = cli("train", "data.path=offers (1).csv", *columns, "policy=constant", "hydra.run.dir=run")
    assert done.status == 0, done.err
    ((step, value),) = events("run")["evaluation/policy_reward"]
    assert (step, value.simple_value) == (300, pytest.approx(summary("run")["evaluation"]["policy_reward"]))


def test_theta_has_no_error_where_no_glm_is_true_and_an_old_run_leaves_no_curves(cli, events):
    cli("train", "horizon=100", "hydra.run.dir=run")
    cli("train", "market=nonlinear", "horizon=50", "hydra.run.dir=run")
    assert "model/theta_error" not in events("run")
    assert [step for step, _ in events("run")["cumulative/regret"]] == [50]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["market=insurence"], "Did you mean insurance?"),
        (["horizn=5"], "horizn is not a setting"),
        (["market.colour=red"], "market.colour is not a setting"),
        (["horizon=0"], "horizon=0"),
        (["horizon=lots"], "horizon='lots'"),
        (["horizon"], "key=value"),
        (["--horizon", "5"], "key=value"),
        (["horizon=[1"], "cannot read"),
        (["seed=0,1"], "-m"),
        (["seed=${nothing}"], "nothing"),
        (["batch_size=-1"], "batch_size"),
        (["market.price_range=[9,5]"], "reversed"),
        (["market=counts", "model=bernoulli"], "0 or 1"),
        (["policy=custom"], "policy._target_"),
        (["policy=custom", "policy._target_=nowhere.Net"], "nowhere"),
        (["data.price=premium"], "data.path"),
        (["data.path=offers (1).csv", "data.price=größe", "data.response=y"], "offers (1).csv"),
        (["resume=nowhere"], "not a folder"),
        (["--config-dir", "nowhere"], "nowhere"),
        (["-m", "policy=linear,nonsense"], "policy=nonsense"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_mistake_gets_one_or_two_lines(cli, words, cause):
    done = cli("train", *words)
    assert done.status == 1
    assert cause in done.err
    assert 1 <= len(done.err.splitlines()) <= 2
    assert done.out == ""


def test_a_fault_in_a_users_code_names_its_line_and_can_show_the_stack(cli, monkeypatch):
    source = "import torchpricing.markets as m\nclass Mine(m.GLMMarket):\n    def draw(*_): return sold\n"
    Path("faulty_market.py").write_text(source)
    words = ["train", "market._target_=faulty_market.Mine"]
    done = cli(*words)
    assert done.status == 1
    assert "NameError: name 'sold' is not defined (faulty_market.py, line 3)" in done.err
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(NameError):
        cli(*words)


def test_a_baseline_without_a_demand_model_shows_its_prices(cli, events):
    done = cli("train", "+experiment=reinforce", "horizon=1e2", "hydra.run.dir=run")
    assert done.status == 0, done.err
    assert events("run")["figures/prices"][0][0] == 100
    assert "figures/demand" not in events("run")


def test_help_and_version(cli):
    assert cli("--version").out == f"torchpricing {torchpricing.__version__}\n"
    shown = cli("--help")
    assert shown.status == 0
    assert all(word in shown.out for word in ("market: amounts,", "policy:", "torchpricing compare"))
    assert "unknown command 'trian'" in cli("trian").err


def test_a_users_option_with_a_built_in_name_is_pointed_out(cli):
    Path("settings/policy").mkdir(parents=True)
    Path("settings/policy/mlp.yaml").write_text("width: 3\n")
    assert "mlp.yaml is ignored" in cli("train", "--config-dir", "settings", "--cfg", "job").err
