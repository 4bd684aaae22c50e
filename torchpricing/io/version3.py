"""Read the state in a file of format version 3, which knew nothing of sales tables, trials or stock."""

from typing import Any

from torchpricing.agent import Agent
from torchpricing.core import State
from torchpricing.core.part import PLAIN_VALUES, plain_values

# What version 4 added to the state of a model or a policy. Each one's first value changes nothing.
_NEW_TENSORS = ("inputs.mean_prices", "band")
_NEW_VALUES = ("priced", "markup", "family")


def upgrade(state: State, agent: Agent) -> State:
    """Return `state` in today's form, for the `agent` that the file's recipe has built."""
    complete(state, agent, _NEW_TENSORS, _NEW_VALUES)
    state["ledger"].setdefault("numbering", {"skips": []})
    return state


def complete(state: State, agent: Agent, tensors: tuple[str, ...], values: tuple[str, ...]) -> None:
    """Give the model and the policy in `state` what they lack, as the new `agent` has it.

    That is the entries whose keys begin with one of `tensors`, and the plain `values` with these names.
    """
    for name in ("model", "policy"):
        state[name] = old = dict(state[name])
        for key, first in getattr(agent, name).state_dict().items():
            if key.startswith(tensors):
                old.setdefault(key, first)
            elif key.endswith(PLAIN_VALUES):
                old[key] = plain = dict(plain_values(old.get(key, {})))
                for added, value in plain_values(first).items():
                    if added in values:
                        own: Any = plain.get(added, value)
                        plain[added] = value | own if isinstance(value, dict) else own
