"""Read the state in a file of format version 2, which had no categories, row scales or far exploration."""

import torch
from torch import nn

from torchpricing.agent import Agent
from torchpricing.core import State
from torchpricing.exploration import Informed
from torchpricing.io.version3 import complete

# What version 3 added to the state of a model or a policy. Each one's first value changes nothing.
_NEW_TENSORS = ("inputs.", "levels.", "scales.row.", "scales.gap")
_NEW_VALUES = ("family", "extra", "steps", "stepped", "shock", "pending")


def upgrade(state: State, agent: Agent) -> State:
    """Return `state` in the form of version 3, for the `agent` that the file's recipe has built."""
    complete(state, agent, _NEW_TENSORS, _NEW_VALUES)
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
