"""What the routes take and give, for each kind of agent."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.serving.harness import ROOT
from torchpricing import learn_from_log, load, make_agent
from torchpricing.serving import upkeep
from torchpricing.serving.app import MOST_BYTES

ONE = {"x0": 0.5, "x1": -1, "cost": 8}


def plain(*overrides):
    return make_agent(2, (5, 30), overrides)


@pytest.fixture(scope="module")
def from_log():
    log = pl.read_csv(ROOT / "examples/offers.csv").head(400)
    log = log.with_columns(
        member=pl.when(pl.col("age") % 2 == 0).then(pl.lit("yes")).otherwise(pl.lit("no")),
        joined=pl.date(2020, 1, 1) + pl.duration(days=pl.col("car_value") % 700),
        floor=pl.col("age") % 7,
    )
    features = ["age", "region", "car_value", "member", "joined", "floor"]
    keys = {"price": "premium", "response": "bought", "cost": "claims_cost"}
    return learn_from_log(log, features=features, overrides=["policy=linear"], **keys).agent


PERSON = {
    "age": 34,
    "region": "north",
    "car_value": 12000,
    "member": True,
    "joined": "2020-03-25",
    "floor": 2,
}


def test_a_quote_and_its_outcome_reach_the_agent(serve):
    service = serve(plain())
    quotes = service.quote([ONE, ONE | {"note": "is ignored"}, ONE])
    assert [list(quote) for quote in quotes] == [["id", "price", "explored"]] * 3
    assert [quote["id"] for quote in quotes] == [0, 1, 2]
    assert service.observe(quotes[:2], [1, False]) == {"accepted": 2, "repeated": 0}
    assert service.observe([*quotes, quotes[2]], [True, 0, 1, 1.0]) == {"accepted": 1, "repeated": 3}
    assert service.caught_up().items() >= {"quoted": 3, "observed": 3, "learned": 3}.items()
    log = service.agent().decision_log()
    assert log["price"].tolist() == [quote["price"] for quote in quotes]
    assert (log["response"].tolist(), log["x0"].tolist(), log["cost"][0]) == ([1, 0, 1], [0.5] * 3, 8)
    assert service.quote([]) == service.recommend([]) == []


def test_bad_input_names_its_field_and_changes_nothing(serve):
    service = serve(plain("guardrails.min_margin=1"))
    service.observe(service.quote([ONE, ONE])[:1], [1])
    sound = {"id": 1, "response": 0}
    cases = [
        ("/quote", {"customers": [ONE, {"x0": 1, "cost": 8}]}, 422, ["customers", 1, "x1"]),
        ("/quote", {"customers": [ONE | {"x0": "many"}]}, 422, ["customers", 0, "x0"]),
        ("/quote", {"customers": [ONE | {"x0": None}]}, 422, ["customers", 0, "x0"]),
        ("/quote", {"customers": [ONE | {"x0": float("nan")}]}, 422, ["customers", 0, "x0"]),
        ("/quote", {"customers": [ONE | {"cost": 1e300}]}, 422, ["customers", 0, "cost"]),
        ("/quote", {"customers": [ONE, ONE | {"ceiling": 8.5}]}, 422, ["customers", 1]),
        ("/recommend", {"customers": [{"x0": 1, "x1": 1}]}, 422, ["customers"]),
        ("/quote", {"customers": [ONE] * 10_001}, 422, ["customers"]),
        ("/quote", {"people": [ONE]}, 422, ["customers"]),
        ("/quote", b"{", 422, []),
        ("/quote", b"[" * 5000, 422, []),
        ("/quote", b'{"customers": "\xff"}', 422, []),
        ("/quote", b" " * (MOST_BYTES + 1), 413, []),
        ("/quote", iter([b" " * MOST_BYTES, b"{}"]), 413, []),
        ("/observe", {"outcomes": [sound, {"id": 2, "response": 1}]}, 422, ["outcomes", 1, "id"]),
        ("/observe", {"outcomes": [sound, {"id": 0, "response": 0}]}, 409, ["outcomes", 1, "response"]),
        ("/observe", {"outcomes": [sound, sound | {"response": 1}]}, 409, ["outcomes", 1, "response"]),
        ("/observe", {"outcomes": [sound | {"sold_out": True}]}, 422, ["outcomes", 0, "sold_out"]),
    ]
    for field, values in {"id": [-1, 2**70, 0.5, True], "response": [2, None, "perhaps", [1, 0], {}]}.items():
        cases += [
            ("/observe", {"outcomes": [sound | {field: v}]}, 422, ["outcomes", 0, field]) for v in values
        ]
    for route, body, code, place in cases:
        status, answer = service.send(route, body)
        assert (status, answer["detail"][0]["loc"]) == (code, ["body", *place]), str(body)[:200]
    assert service.status().items() >= {"quoted": 2, "observed": 1}.items()
    assert [service.send(route)[0] for route in ("/nothing", "/quote", "/status/")] == [404, 405, 404]


def test_one_bad_request_does_not_spoil_those_that_come_with_it(serve):
    service = serve(plain(), learn=False)
    bodies = [{"customers": [ONE | {"floor": 40 if i % 3 == 0 else 20}]} for i in range(60)]
    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(lambda body: service.send("/quote", body), bodies))
    assert [status for status, _ in answers] == [422, 200, 200] * 20
    quotes = [answer["quotes"][0] for status, answer in answers if status == 200]
    assert sorted(quote["id"] for quote in quotes) == list(range(40))
    assert min(quote["price"] for quote in quotes) >= 20


def test_one_key_gets_one_set_of_quotes_from_all_workers_at_once(serve):
    workers = [serve(plain(), learn=False, seed=None), serve(learn=False, seed=None)]
    with ThreadPoolExecutor(16) as pool:
        answers = list(
            pool.map(lambda i: workers[i % 2].quote([ONE] * 2, Idempotency_Key=f"{i // 16}"), range(64))
        )
    assert all(answer == answers[i // 16 * 16] for i, answer in enumerate(answers))
    assert workers[0].status()["quoted"] == 8
    assert len({quote["price"] for answer in answers for quote in answer}) == 8  # no two workers draw alike
    status, answer = workers[0].send("/quote", {"customers": [ONE]}, Idempotency_Key="0")
    assert (status, answer["detail"][0]["loc"]) == (422, ["header", "Idempotency-Key"])


def test_a_token_guards_all_but_health(serve):
    service = serve(plain(), learn=False, token="s3cret")
    for header in ("", "Bearer", "Bearer s3cre", "Basic s3cret"):
        for route, body in (("/quote", {"customers": [ONE]}), ("/status", None), ("/openapi.json", None)):
            assert service.send(route, body, Authorization=header)[0] == 401
    assert service.send("/health", Authorization="") == (200, {"status": "ok"})
    assert service.status()["quoted"] == 0
    assert len(service.quote([ONE])) == 1


def test_a_web_page_cannot_post_to_a_service_without_a_token(serve):
    assert serve(plain(), learn=False).send("/quote", {"customers": [ONE]}, Origin="null")[0] == 403


def test_an_agent_from_a_log_takes_the_columns_of_its_log(serve, from_log):
    service = serve(from_log)
    people = [PERSON | {"claims_cost": 260}, PERSON | {"claims_cost": 300, "region": "atlantis", "age": None}]
    expected = from_log.recommend(pl.DataFrame(people))
    assert service.recommend(people) == pytest.approx(expected)
    as_text = {"region": " NORTH", "car_value": "€12,000.00", "member": "yes", "joined": "25/03/2020"}
    assert service.recommend([PERSON | as_text | {"cost": 260}, people[1]]) == pytest.approx(expected)
    for wrong, field in (({}, "claims_cost"), ({"joined": "soon"}, "joined"), ({"age": "old"}, "age")):
        status, answer = service.send("/quote", {"customers": [PERSON | wrong]})
        assert (status, answer["detail"][0]["loc"][-1]) == (422, field)
    service.observe(service.quote(people), ["yes", "no"])
    log = service.agent().decision_log()
    x = np.stack([log[name] for name in from_log.feature_names], 1)
    assert x == pytest.approx(from_log.encode(pl.DataFrame(people)))
    assert (
        log["response"].tolist(),
        log["cost"].tolist(),
    ) == ([1, 0], [260, 300])


def test_new_levels_join_and_each_customer_may_have_limits_of_their_own(serve):
    agent = make_agent(features={"item": "category", "advert": "number"}, price_range=(1, 300))
    service = serve(agent)
    people = [{"item": 17, "advert": 0, "reference": 4}, {"item": "tea", "advert": 1, "floor": 200}]
    people.append({"item": 17.0, "advert": True, "reference": 100, "ceiling": 101, "cost": None})
    low, high, near = (quote["price"] for quote in service.quote(people))
    assert (low < 10, high >= 200, 50 < near <= 101) == (True, True, True)
    assert service.agent().levels == {"item": ["17", "tea"]}


def test_items_of_a_sales_table_and_stock_that_ran_out(serve):
    agent = load(ROOT / "tests/live/items4.pt")
    stored = json.loads((ROOT / "tests/live/items4.json").read_text())
    service, items = serve(agent), [*stored["x"], {"sku": "new blend", "advert": 0, "cost": 2.0}]
    assert service.recommend(items) == pytest.approx(agent.recommend(items))
    ids = [*stored["open"], *(quote["id"] for quote in service.quote(items))]  # the first came in the file
    outcomes = [{"id": id, "response": 90, "sold_out": id == ids[-1]} for id in ids]
    assert service.ok("/observe", {"outcomes": outcomes})["accepted"] == 7
    assert service.caught_up()["learning"]["n_observed"] == agent.n_observed + 7
    assert service.agent().decision_log()["sold_out"].tolist() == [False] * 6 + [True]


def test_several_products_have_a_list_of_prices(serve):
    service = serve(make_agent(0, [(5, 30), (40, 60)], ["model=multinomial"]))
    quotes = service.quote([{"cost": [4, 35]}, {"cost": 3}, {}, {}])
    assert all(5 <= quote["price"][0] <= 30 < 40 <= quote["price"][1] for quote in quotes)
    service.observe(quotes, [1, -1, "product0", [0, 1]])
    chosen = ["product1", "none", "product0", "product1"]
    assert service.agent().decision_log()["response"].tolist() == chosen
    assert upkeep.decisions(service.store)["response"].to_list() == chosen
    assert service.send("/quote", {"customers": [{"cost": [1, 2, 3]}]})[0] == 422


def test_guardrails_read_their_own_columns(serve):
    rules = ["guardrails.floor_column=lowest", "guardrails.allow_gaps=true", "guardrails.endings=0.99"]
    service = serve(plain(*rules))
    quotes = service.quote([ONE | {"lowest": 28.5}, ONE | {"lowest": None}] * 10)
    assert {quote["price"] for quote in quotes[::2]} <= {28.99, 29.99}
    assert min(quote["price"] for quote in quotes[1::2]) < 28
    assert service.agent().n_open == 20


def test_the_stored_agents_of_every_version_can_be_served(serve):
    service = serve(load(ROOT / "tests/live/version1.pt"))
    stored = json.loads((ROOT / "tests/live/version1.json").read_text())
    people = [dict(zip(["income", "distance", "age"], x, strict=True)) | {"cost": 2.0} for x in stored["x"]]
    assert service.recommend(people) == pytest.approx(stored["recommend"], rel=1e-5)
    assert service.quote(people)[0]["id"] == stored["open"][-1] + 1


def test_metrics_and_logs_hold_no_features(serve, from_log, caplog):
    service = serve(from_log)
    service.observe(service.quote([PERSON | {"cost": 260, "region": "atlantis"}]), [1])
    service.send("/quote", {"customers": [PERSON | {"age": "atlantis"}]})
    service.caught_up()
    text = service.ok("/metrics")
    samples = {
        (s.name, *s.labels.values()): s.value for f in text_string_to_metric_families(text) for s in f.samples
    }
    assert samples["torchpricing_learned_total",] == samples["torchpricing_learner_alive",] == 1
    assert samples["torchpricing_requests_total", "4xx", "/quote"] == 1
    assert samples["torchpricing_request_seconds_count", "/quote"] == 2
    assert "atlantis" not in text + caplog.text
    assert "'region' has levels never seen" in caplog.text


def test_the_api_is_described_with_the_agents_own_fields(serve, from_log):
    service = serve(from_log, learn=False)
    document = service.ok("/openapi.json")
    schemas = document["components"]["schemas"]
    assert set(document["paths"]) == {"/quote", "/recommend", "/observe", "/status", "/health", "/metrics"}
    assert schemas["Customer"]["required"] == list(PERSON)
    assert set(schemas["Status"]["properties"]) == set(service.status())
    references = {part.split('"')[0] for part in json.dumps(document).split("#/components/schemas/")[1:]}
    assert references == set(schemas)
