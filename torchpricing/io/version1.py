"""Read the state in a file of format version 1, which release 1.0 wrote.

That format nested the state of a model or a policy by attribute, and held tables by column number.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.agent import Agent
from torchpricing.core import ModulePart, Problem, Quotes, State
from torchpricing.core.part import PLAIN_VALUES

RENAMED_PARTS = {"Ascent.Ascent": "Ascent.NaturalAscent", "Policy.Table": "Policy.TabularPolicy"}


def upgrade(state: State, agent: Agent) -> State:
    """Return `state` in the form of version 2, for the `agent` that the file's recipe has built."""
    if state["feature_names"] is not None:
        agent.name_features(state["feature_names"])  # rules on named features shape the policy
    policy, state["ascent"] = state["policy"], None
    if agent.ascent is not None:
        ascent = policy.pop("ascent")
        state["ascent"] = agent.ascent.state_dict() | ascent | {"optimizer": ascent["adam"]}
        policy["scales"] = {name: policy.pop(name) for name in ("gain", "offset", "centre", "unit")}
        policy["scales"]["measured"] = torch.tensor(policy.pop("scaled"))
        policy["least_margin"] = torch.full_like(agent.policy.low, -math.inf)  # so that it keeps its prices
    for name in ("model", "policy"):
        module = getattr(agent, name)
        state[name] = module.state_dict() | _flattened(state[name], module)
    history, records = state["learner"]["history"], state["ledger"]["records"]
    history["offers"] = _fields(history.pop("table"), agent.problem)
    records["quotes"] = _fields(records.pop("table"), agent.problem)
    return state


def _flattened(state: State, module: nn.Module, prefix: str = "") -> State:
    """Return the entries of the module's `state_dict` that its nested `state` gives."""
    flat, plain = State(), State()
    for name, value in (state | state.get("tensors", {})).items():
        present = getattr(module, name, None)
        if isinstance(present, nn.Module):
            flat |= _flattened(value, present, f"{prefix}{name}.")
        elif isinstance(value, Tensor) and not isinstance(present, np.ndarray):
            flat[prefix + name] = value
        else:
            plain[name] = value
    if isinstance(module, ModulePart):
        return flat | {prefix + PLAIN_VALUES: plain}
    return flat | {prefix + name: value for name, value in plain.items()}


def _fields(table: Tensor, problem: Problem) -> State:
    """Split a table of the history or of the ledger into its fields."""
    k = problem.n_products
    widths = {"x": problem.n_features} | dict.fromkeys(("cost", "low", "high", "price", "y"), k)
    widths |= {"time": 1, "weight": 1, "real": 1}
    if table.shape[1] > sum(widths.values()):
        widths |= {"policy_price": k, "epsilon": 1, "explored": 1, "kernel_propensity": 1}
        widths |= {"on_grid": 1, "quoted_at": 1}
    shapes = {name: values.shape for name, values in Quotes.of(problem, len(table)).fields().items()}
    parts = zip(widths, table.split(list(widths.values()), 1), strict=True)
    return {name: part.reshape(shapes[name]) for name, part in parts}
