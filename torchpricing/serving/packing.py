"""States as the database holds them: JSON and the tensors' raw bytes, in which nothing can name any code.

Each entry of a state is packed on its own, so a worker can pass over those that have not changed.
"""

import hashlib
import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpricing.agent.storage import VERSION
from torchpricing.core import State

_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


class Packed(NamedTuple):
    """A state in the agent's format `version`, with the digest and the bytes of each of its `entries`."""

    version: int
    entries: dict[str, tuple[str, bytes]]

    @classmethod
    def of(cls, state: State) -> "Packed":
        """Pack a `state`, which holds only tensors and plain values."""
        packed = {name: _pack(value) for name, value in state.items()}
        return cls(VERSION, {name: (hashlib.sha256(data).hexdigest(), data) for name, data in packed.items()})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Packed":
        """Read what `to_bytes` wrote, or raise ValueError."""
        head, _, body = data.partition(b"\n")
        try:
            (version, sizes), entries, start = json.loads(head), {}, 0
            for name, (digest, size) in sizes.items():
                entries[name], start = (digest, body[start : start + size]), start + size
            if version <= VERSION:
                return cls(version, entries)
        except (ValueError, TypeError, AttributeError):
            raise ValueError("the state in the database is damaged") from None
        raise ValueError("the state in the database is from a newer torchpricing; upgrade it here")

    @property
    def digests(self) -> dict[str, str]:
        """The digest of each entry."""
        return {name: digest for name, (digest, _) in self.entries.items()}

    def to_bytes(self) -> bytes:
        """Return a line of JSON that lists the entries, followed by their bytes."""
        sizes = {name: (digest, len(data)) for name, (digest, data) in self.entries.items()}
        return b"".join(
            [json.dumps([self.version, sizes]).encode(), b"\n", *(d for _, d in self.entries.values())]
        )

    def unpack(self, known: dict[str, str] | None = None) -> State:
        """Return the entries, but for those whose digests are `known`. A damaged one raises ValueError."""
        new = {name: entry for name, entry in self.entries.items() if (known or {}).get(name) != entry[0]}
        if any(hashlib.sha256(data).hexdigest() != digest for digest, data in new.values()):
            raise ValueError("the state in the database is damaged")
        return {name: _unpack(data) for name, (_, data) in new.items()}


def _pack(value: Any) -> bytes:
    buffers: list[bytes] = []

    def plain(item: Any) -> Any:
        if isinstance(item, Tensor):
            flat = item.detach().reshape(-1).clone(memory_format=torch.contiguous_format)
            buffers.append(flat.view(torch.uint8).numpy().tobytes() if len(flat) else b"")
            return {"tensor": [str(item.dtype), list(item.shape), len(buffers[-1])]}
        if isinstance(item, dict):
            return {"dict": [[plain(key), plain(inner)] for key, inner in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": [plain(inner) for inner in item]}
        return [plain(inner) for inner in item] if isinstance(item, list) else item

    return b"".join([json.dumps(plain(value)).encode(), b"\n", *buffers])


def _unpack(data: bytes) -> Any:
    head, _, body = data.partition(b"\n")
    end = 0

    def restored(node: dict[str, Any]) -> Any:
        nonlocal end
        ((kind, content),) = node.items()
        if kind != "tensor":
            return dict(content) if kind == "dict" else tuple(content)
        dtype, shape, size = _DTYPES[content[0]], content[1], content[2]
        raw, end = bytearray(body[end : end + size]), end + size
        return (torch.frombuffer(raw, dtype=dtype) if size else torch.empty(0, dtype=dtype)).reshape(shape)

    return json.loads(head, object_hook=restored)
