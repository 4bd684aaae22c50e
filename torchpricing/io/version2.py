"""Read the state in a file of format version 2, which had no categories, row scales or far exploration."""

import json

import torch
from torch import Tensor, nn

from torchpricing.agent import Agent
from torchpricing.core import State
from torchpricing.core.part import PLAIN_VALUES
from torchpricing.exploration import Informed

# What has since been added to the state of a model or a policy. Each one's first value changes nothing.
_NEW_MODULES = ("inputs.", "levels.", "scales.row.", "scales.gap")
_NEW_VALUES = ("family", "extra", "steps", "stepped", "shock", "pending")


def upgrade(state: State, agent: Agent) -> State:
    """Return `state` in today's form, for the `agent` that the file's recipe has built."""
    for name in ("model", "policy"):
        state[name] = _completed(state[name], getattr(agent, name))
    state["levels"], state["learner"]["review_due"] = {}, 0
    if isinstance(kernel := agent.exploration, Informed):
        old = state["exploration"]
        weights, tests = old["weights"], old["weights"][:, 1:].sum(1, keepdim=True)
        side = torch.where(tests > 0, weights[:, 1:] / tests, 0.5)
        new, (start, width) = kernel.state_dict(), old["edges"]
        state["exploration"] = new = new | old | {"edges": new["edges"]}
        new["weights"] = nn.functional.pad(weights, (0, 2))
        new["wanted"] = torch.cat([tests, torch.ones_like(tests), side], 1)
        new["edges"][:, :3] = torch.stack([start, start + width, width])
    return state


def _completed(state: State, module: nn.Module) -> State:
    state = dict(state)
    for key, first in module.state_dict().items():
        if key.startswith(_NEW_MODULES):
            state.setdefault(key, first)
        elif key.endswith(PLAIN_VALUES):
            added = {name: value for name, value in _plain(first).items() if name in _NEW_VALUES}
            state[key] = added | _plain(state.get(key, {}))
    return state


def _plain(entry: Tensor | State) -> State:
    return dict(json.loads(entry.cpu().numpy().tobytes()) if isinstance(entry, Tensor) else entry)
