"""Helpers for running users' torch modules inside an agent, without touching the host program's state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

Module = TypeVar("Module", bound=nn.Module)

_LOCK = threading.RLock()
_OWNERS = WeakIdKeyDictionary()  # for each weight in use by an agent, that agent's `Problem`


@contextmanager
def seeded(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Seed torch's global generator from `rng` within the block, and then put it back as it was."""
    seed = int(rng.integers(2**62))
    devices = [] if device.type == "cpu" else [device]
    with _LOCK, torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.get_device_module(device).manual_seed(seed)
        yield


@contextmanager
def autograd_on() -> Iterator[None]:
    """Let the agent differentiate within the block, even if its caller has switched gradients off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def full_precision(device: torch.device) -> torch.autocast:
    """Switch off a caller's autocast within a block, as 16 bits cannot hold a price to the cent."""
    return torch.autocast(device.type, enabled=False)


@contextmanager
def in_mode(*modules: nn.Module, training: bool) -> Iterator[None]:
    """Put the `modules` into training or evaluation mode within the block, and then back."""
    changed = [module for module in modules if module.training != training]
    try:
        for module in changed:
            module.train(training)
        yield
    finally:
        for module in changed:
            module.train(not training)


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    """Treat the module's parameters as constants within the block, so that no gradient reaches them."""
    trained = [weight.requires_grad_(False) for weight in module.parameters() if weight.requires_grad]
    try:
        yield
    finally:
        for weight in trained:
            weight.requires_grad_()


def unshared(module: Module, owner: object) -> Module:
    """Return `module` for `owner` to train, or a copy of it if another owner has some of its weights."""
    if any(_OWNERS.get(parameter, owner) is not owner for parameter in module.parameters()):
        module = deepcopy(module)
    _OWNERS.update(dict.fromkeys(module.parameters(), owner))
    return module


def clamp_inward(price: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Clamp `price` to its bounds, but keep the gradients that would bring it back inside.

    A plain clamp has no gradient outside its bounds, so a policy that overshoots would stay there.
    """
    clamped = price.clamp(low, high)
    if not price.requires_grad:
        return clamped
    excess, passed = (price - clamped).detach(), price - price.detach()
    passed.register_hook(lambda gradient: gradient.masked_fill(gradient * excess < 0, 0.0))
    return clamped.detach() + passed
