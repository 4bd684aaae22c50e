"""What becomes of an agent when its process forks, as under `gunicorn --preload` or `multiprocessing`.

The parent carries on as if nothing had happened. Each child gets ids and random draws of its own.
"""

import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO, Any
from weakref import WeakKeyDictionary

import torch

_IDS_EACH = 10**10  # for each child, and also left to its parent

_AGENTS: WeakKeyDictionary[Any, Callable[[Any, tuple[int, ...]], None]] = WeakKeyDictionary()
_LOCK = threading.RLock()
_held = ExitStack()
_lineage: tuple[int, ...] = ()  # which child of which child this process is
_children = 0
_shared: IO[bytes] | None = None  # a file with no name, which holds the first id that no relative has


def watch(agent: Any, in_child: Callable[[Any, tuple[int, ...]], None]) -> None:
    """Keep forks from happening within a call to the `agent`, and run `in_child(agent, lineage)` after."""
    with _LOCK:
        _AGENTS[agent] = in_child


def reserve_among_relatives(least: int, n: int) -> range:
    """Grant ids that lie far above the parent's, and that no other child of it or of them is granted."""
    import fcntl  # only systems that can fork have it

    if _shared is None:
        raise OSError("a forked process needs a temporary file to get ids; call agent.reserve_ids(path)")
    with _LOCK:
        fcntl.lockf(_shared, fcntl.LOCK_EX)  # the system releases it if this process is killed
        try:
            first = max(
                int.from_bytes(os.pread(_shared.fileno(), 8, 0)), (least // _IDS_EACH + 2) * _IDS_EACH
            )
            os.pwrite(_shared.fileno(), (first + _IDS_EACH).to_bytes(8), 0)
        finally:
            fcntl.lockf(_shared, fcntl.LOCK_UN)
    return range(first, first + _IDS_EACH)


def _before() -> None:
    global _children, _shared
    while True:  # a thread that holds an agent may be building another, so `_LOCK` is taken last
        with _LOCK:
            agents = list(_AGENTS)
        with ExitStack() as held:
            for lock in [*(a._save_lock for a in agents), *(a._lock for a in agents), _LOCK]:
                held.enter_context(lock)
            if set(_AGENTS) <= set(agents):
                _held.push(held.pop_all())
                break
    if agents:
        _children += 1
        with suppress(OSError):
            _shared = _shared or tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the process)


def _in_child() -> None:
    global _children, _lineage
    _held.close()
    if _AGENTS:
        _lineage, _children = (*_lineage, _children), 0
        torch.set_num_threads(1)  # the parent's threads do not exist here, and torch would wait for them
    for agent, in_child in list(_AGENTS.items()):
        in_child(agent, _lineage)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_held.close, after_in_child=_in_child)
