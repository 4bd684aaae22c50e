"""Ids that are never given out twice, whatever becomes of a save."""

from copy import deepcopy

import numpy as np
import pytest

from torchpricing import load, make_agent

X = np.zeros((4, 1))


def test_a_loaded_agent_reuses_no_reserved_id_and_refuses_the_lost_ones(tmp_path):
    agent, given = make_agent(1, (5, 30)), []
    saved = agent.quote(X).id
    agent.save(tmp_path / "agent.pt")
    for size in (4, 25_000, 4):
        agent = load(tmp_path / "agent.pt")
        agent.reserve_ids(tmp_path / "ids")
        given += [agent.quote(np.zeros((size, 1))).id, deepcopy(agent).quote(X).id, agent.quote(X).id]
    assert len(np.unique(ids := np.concatenate([saved, *given]))) == len(ids)
    with pytest.raises(ValueError, match="unknown"):
        agent.observe(given[0], [1, 1, 1, 1])
    agent.observe(np.r_[saved, given[-1]], np.ones(8))
    assert agent.decision_log()["id"].tolist() == [*saved, *given[-3], *given[-1]]


def test_skipping_ids_changes_nothing_but_the_ids():
    agents = [make_agent(1, (5, 30), ["ledger.expire_after_quotes=6"]) for _ in range(2)]
    for call in range(30):
        agents[1].skip_ids(1000 * call)
        quotes = [agent.quote(X) for agent in agents]
        assert quotes[1].id.tolist() == [1000 * call + i for i in range(4)]
        assert quotes[0].price.tolist() == quotes[1].price.tolist()
        for agent, quote in zip(agents, quotes, strict=True):
            agent.observe(sold := quote.id[quote.price < 15], np.ones(len(sold)))
    assert agents[0].metrics() == agents[1].metrics()


def test_a_damaged_file_of_ids_is_refused(tmp_path):
    (tmp_path / "ids").write_text("many")
    with pytest.raises(ValueError, match="one whole number"):
        make_agent(1, (5, 30)).reserve_ids(tmp_path / "ids")
