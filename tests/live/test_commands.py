"""torchpricing quote, observe and export."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import polars as pl
import pytest
import torch
from filelock import FileLock
from torch import nn

from tests.core.helpers import build, serve
from tests.live.shop import COST, RANGE, customers, past_offers, same, sell
from torchpricing import Agent, Guardrails, export_onnx, load, make_agent
from torchpricing.cli import main
from torchpricing.config import attach_schema
from torchpricing.data import LogSpec, read_log
from torchpricing.policies import Linear


class Net(nn.Sequential):
    def __init__(self, n_inputs, n_outputs):
        layers = nn.Linear(n_inputs, 6), nn.BatchNorm1d(6), nn.ReLU(), nn.Dropout(0.1)
        super().__init__(*layers, nn.Linear(6, n_outputs))


@pytest.fixture(scope="module")
def trained():
    x, price, y = past_offers(300)
    columns = {
        "age": 40 + 10 * x[:, 1],
        "zone": np.where(x[:, 0] > 0, "north", "south"),
        "c": 2 + x[:, 2] ** 2,
    }
    frame = pl.DataFrame(columns | {"premium": price, "result": np.where(y, "won", "lost")})
    spec = LogSpec(price="premium", response="result", success="won", features=["age", "zone"], cost="c")
    log, agent = read_log(frame, spec), Agent(2, RANGE, policy=Linear)
    attach_schema(agent, log.schema)
    agent.fit(log.x, log.price, log.y, cost=log.cost)
    return agent


@pytest.fixture
def run(trained, tmp_path, monkeypatch, capsys):
    """Runs a command on agent.pt and a file with this text; gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    trained.save("agent.pt")

    def run(command, text, *flags):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        return main([command, "agent.pt", "in.csv", *flags]), *capsys.readouterr()

    return run


def table(text):
    return pl.read_csv(io.StringIO(text))


@pytest.mark.parametrize("command", ["quote", "observe", "export"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"torchpricing {command}" in capsys.readouterr().out


def test_quote_reads_by_name_and_keeps_the_rows(run):
    twin = load("agent.pt")
    status, out, err = run("quote", "C;price;Zone;note;age\n2,5;007;north;=1+1;30\n3,0;8;moon;b;50\n")
    rows = pl.read_csv(io.StringIO(out), schema_overrides={"old_price": pl.String})
    expected = twin.quote(pl.DataFrame({"age": [30, 50], "zone": ["north", "moon"], "c": [2.5, 3.0]}))
    assert status == 0
    assert rows.columns == ["C", "old_price", "Zone", "note", "age", "quote_id", "price", "explored"]
    assert (rows["old_price"][0], rows["note"][0]) == ("007", "'=1+1")
    assert rows["price"].to_list() == expected.price.tolist()
    assert "Warning" in err
    assert "moon" in err
    assert load("agent.pt").status(rows["quote_id"]).tolist() == ["open", "open"]


def test_limits_and_their_errors(run):
    text = "age,zone,least\n30,north,7\n50,south,9\n"
    _, out, _ = run("quote", text, "--cost", "2", "--floor", "least", "--ceiling", "9")
    assert 7 <= table(out)["price"][0] <= table(out)["price"][1] == 9
    for flags, message in [(["--cost", "2", "--floor", "least", "--ceiling", "8"], "row 3"), ([], "'c'")]:
        status, out, err = run("quote", text, *flags)
        assert (status, out, err.count("\n")) == (1, "", 1)
        assert message in err
    assert load("agent.pt").n_quoted == 2


def test_outcomes_count_once(run):
    run("quote", "age,zone,c\n" + "30,north,2\n" * 5)
    outcomes = "Result,quote_id\nwon,3\nLOST,0\n,1\nwon,3\n"
    assert "Observed 2 outcomes" in run("observe", outcomes)[2]
    state = load("agent.pt").state()
    status, _, err = run("observe", outcomes)
    assert (status, "Observed 0 outcomes" in err) == (0, True)
    for rows, message in [
        ("won,1\nwon,77", "77"),
        ("won,1\nlost,1", "another outcome"),
        ("maybe,1", "maybe"),
    ]:
        status, _, err = run("observe", f"result,quote_id\n{rows}\n")
        assert (status, message in err) == (1, True)
    assert same(load("agent.pt").state(), state)
    assert "first outcome stands" in run("observe", "result,quote_id\nlost,3\nwon,4\n")[2]
    np.testing.assert_array_equal(load("agent.pt").decision_log()["response"], [0, np.nan, np.nan, 1, 1])


def test_commands_take_turns(run, tmp_path):
    run("quote", "age,zone,c\n" + "30,north,2\n" * 4)
    commands = [["quote", "agent.pt", "in.csv"]] * 3
    for id in range(4):
        (tmp_path / f"{id}.csv").write_text(f"quote_id,result\n{id},won\n")
        commands.insert(2 * id, ["observe", "agent.pt", f"{id}.csv"])
    with ThreadPoolExecutor(7) as pool:
        assert list(pool.map(main, commands)) == [0] * 7
    assert load("agent.pt").status(range(17)).tolist() == ["observed"] * 4 + ["open"] * 12 + ["unknown"]
    with FileLock(tmp_path / "agent.pt.lock"):
        assert "another command" in run("observe", "quote_id,result\n5,won\n", "--wait", "0")[2]


def test_an_agent_from_python_with_its_own_network(run):
    Agent(2, RANGE, policy=Net, guardrails=Guardrails(min_margin=8)).save("agent.pt")
    assert "--trust" in run("quote", "x1,x0,cost\n1,2,3\n")[2]
    assert "--cost" in run("quote", "x1,x0\n1,2\n", "--trust")[2]
    assert table(run("quote", "x1,x0,cost\n1,2,3\n", "--trust")[1])["price"][0] >= 11
    assert run("observe", "quote_id,y\n0,yes\n", "--trust")[0] == 0
    log = load("agent.pt", Net).decision_log()
    assert (log["x0"], log["response"]) == (2, 1)


@pytest.mark.parametrize(
    ("model", "outcomes", "y"),
    [
        ("multinomial", "response\n0,product1", [0, 1]),
        ("poisson", "response.product1,response.product0\n0,3,2", [2, 3]),
    ],
)
def test_several_products(run, model, outcomes, y):
    make_agent(1, [(1, 2), (5, 6)], [f"model={model}"]).save("agent.pt")
    rows = table(run("quote", "x0\n1\n", "--cost", "0.5,1")[1])
    assert rows["price.product0"][0] <= 2 < 5 <= rows["price.product1"][0]
    assert run("observe", f"quote_id,{outcomes}\n")[0] == 0
    assert load("agent.pt").learner.history.offers().y.tolist() == [y]


def onnx_prices(path, **inputs):
    session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    assert [item.name for item in session.get_inputs()] == list(inputs)
    (price,) = session.run(["price"], {name: np.asarray(v, np.float32) for name, v in inputs.items()})
    assert price.dtype == np.float32
    return price


def test_export_gives_the_recommended_prices(run):
    agent = Agent(3, RANGE, policy=Net)
    x, price, y = past_offers(300)
    agent.fit(1000 * x + 5000, price, y, cost=COST)
    agent.save("agent.pt")
    before = torch.get_rng_state()
    assert main(["export", "agent.pt", "agent.pt", "--trust"]) == 1
    assert main(["export", "agent.pt", "policy.onnx", "--trust"]) == 0
    assert torch.equal(torch.get_rng_state(), before)
    for n in (0, 1, 1000):
        x, cost = 9000 * customers(n) + 5000, np.linspace(0, 9, n)
        np.testing.assert_allclose(
            onnx_prices("policy.onnx", x=x, cost=cost), agent.recommend(x, cost), rtol=1e-5
        )


def test_export_holds_the_guardrails(tmp_path):
    rules = "hidden=[1] increasing=[0] endings=[0.49,0.99] min_margin=1"
    agent = make_agent(3, RANGE, ["policy=monotone", *(f"guardrails.{rule}" for rule in rules.split())])
    sell(agent, 3, batch=100)
    export_onnx(agent, tmp_path / "policy.onnx", limits=True)
    x, cost, ones = customers(300), np.arange(300) % 7 + 0.99, np.ones(300)
    limits = {"floor": 4.2 * ones, "ceiling": 8.0 * ones}
    expected = agent.recommend(x, cost, **limits).astype(np.float32)
    limits["floor"][0], x[1, 2], expected[:2] = 9, np.inf, np.nan
    np.testing.assert_array_equal(onnx_prices(tmp_path / "policy.onnx", x=x, cost=cost, **limits), expected)


def test_export_of_several_products_with_no_features(tmp_path):
    words = ["model=multinomial", "policy=residual", "guardrails.max_change=0.2"]
    agent, rng = make_agent(0, [RANGE, (2, 20)], words), np.random.default_rng(0)
    x, price = np.empty((50, 0)), rng.uniform(3, 10, (50, 2))
    agent.fit(x, price, rng.integers(-1, 2, 50), cost=[1, 2])
    assert export_onnx(agent, tmp_path / "policy.onnx") == ["x", "cost", "reference"]
    exported = onnx_prices(tmp_path / "policy.onnx", x=x, cost=price / 3, reference=price)
    np.testing.assert_allclose(exported, agent.recommend(x, price / 3, reference=price), rtol=1e-5)


def test_a_network_that_branches_is_not_exported(tmp_path):
    class Branching(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs if inputs.sum() > 0 else -inputs)

    with pytest.raises(ValueError, match="ONNX"):
        export_onnx(Agent(3, RANGE, policy=Branching), tmp_path / "policy.onnx")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def catalogue():
    agent, market = build("market=catalogue market.n_items=40")
    serve(agent, market, 25, size=40)
    return agent, market


def test_onnx_takes_a_categorys_codes_and_the_reference(catalogue, tmp_path):
    agent, market = catalogue
    assert export_onnx(agent, tmp_path / "policy.onnx") == ["x", "cost", "reference", "codes"]
    session = onnxruntime.InferenceSession(str(tmp_path / "policy.onnx"))
    levels = json.loads(session.get_modelmeta().custom_metadata_map["levels"])
    items = market.sample_customers(30)
    x, usual = market.seller_view(items), market.price_limits(items)["reference"]
    x["item"][0] = "never seen"
    codes = [[levels[name].index(v) if v in levels[name] else -1 for v in x[name]] for name in levels]
    numbers = {"x": items.x[:, 2:], "cost": items.cost, "reference": usual}
    feed = {name: values.astype(np.float32) for name, values in numbers.items()} | {
        "codes": np.array(codes).T
    }
    np.testing.assert_allclose(
        session.run(None, feed)[0], agent.recommend(x, items.cost, reference=usual), 1e-4
    )


def test_onnx_takes_a_logs_large_category_as_one_hot_columns(tmp_path):
    rng, agent = np.random.default_rng(0), Agent(29, (1, 300), categories={"item": list(range(29))})
    item, ratio, usual = np.arange(3000) % 30, rng.uniform(0.7, 1.4, 3000), np.geomspace(3, 150, 30)
    agent.fit(np.eye(30)[item, 1:], ratio * usual[item], rng.logistic(size=3000) < 6 - 6 * ratio)
    assert export_onnx(agent, tmp_path / "policy.onnx") == ["x", "cost"]
    x = np.vstack([np.eye(30)[:, 1:], np.full(29, 1 / 30)])
    exported = onnx_prices(tmp_path / "policy.onnx", x=x, cost=np.zeros(31))
    np.testing.assert_allclose(exported, agent.recommend(x), rtol=1e-4)
    assert exported[29] / exported[0] == pytest.approx(50, rel=0.2)


def test_a_file_may_hold_a_categorys_levels_as_text(run, catalogue):
    catalogue[0].save("agent.pt")
    text = "item,department,weekend,on_display,cost,usual\nI00003,D1,0,1,6,10\n0017,D1,0,0,60,100\n"
    status, out, err = run("quote", text, "--reference", "usual")
    assert status == 0
    assert "'item' has 1 new level: '0017'" in err
    log = load("agent.pt").decision_log(1000)
    assert (log["item"].tolist(), log["reference"].tolist()) == (["I00003", "0017"], [10, 100])
    assert table(out)["price"].to_list() == pytest.approx(log["price"])
    assert log["policy_price"] == pytest.approx([10, 100], rel=0.2)
