"""The agent's file: written atomically, and read without running anything that it names."""

import glob
import hashlib
import io
import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from torchpricing.core import StrPath

FORMAT = "torchpricing.agent"
VERSION = 4

_ABANDONED_AFTER = 3600  # seconds; no save takes that long, so its process was killed


class MissingAgentError(FileNotFoundError, ValueError):
    """There is no file to load."""


class Stored(NamedTuple):
    """What a file holds."""

    recipe: Any
    state: Any
    version: int
    sha256: str


def write(path: StrPath, recipe: Any, state: Any) -> None:
    """Replace the file at `path`. Whenever the process dies, the old or the new file is there whole."""
    content = {"format": FORMAT, "version": VERSION, "recipe": recipe, "state": state}
    buffer = io.BytesIO()
    torch.save(content | {"sha256": checksum(content)}, buffer)
    replace_file(path, buffer.getbuffer())


def read(path: StrPath) -> Stored:
    """Return what the file at `path` holds."""
    if not _as_path(path).is_file():
        raise MissingAgentError(f"there is no file {path}; give the agent.pt that training or save() wrote")
    with open(path, "rb") as file:
        return unpack(file, path)


def unpack(file: IO[bytes], path: StrPath) -> Stored:
    """Return what an open `file` holds. Errors call it by its `path`."""
    if file.read(2) != b"PK":  # torch would go on to try its old formats
        raise damaged(path, "it is empty, or of another kind")
    file.seek(0)
    try:
        content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:  # torch raises errors of many kinds on damaged bytes
        raise damaged(path, "it cannot be read as tensors and plain values") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise damaged(path, "it does not have an agent's header")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer torchpricing; this one reads up to "
            f"version {VERSION}, so upgrade it"
        )
    with suppress(ValueError):
        if (digest := content.pop("sha256", None)) == checksum(content):
            return Stored(content["recipe"], content["state"], content["version"], digest)
    raise damaged(path, "its checksum is wrong")


def damaged(path: StrPath, sign: str) -> ValueError:
    """Return the error for a file that cannot be used."""
    return ValueError(f"{path} is damaged or is not a saved agent: {sign}. Restore it from a backup.")


def checksum(content: dict[str, Any]) -> str:
    """Return a digest, as torch notices no changed byte in a tensor. Refuse what could not be read back."""
    digest = hashlib.sha256()

    def add(value: Any, place: str) -> None:
        if isinstance(value, Tensor):
            digest.update(f"{value.dtype}{list(value.shape)}".encode())
            if value.numel():
                flat = value.detach().reshape(-1)
                flat = flat if flat.stride(0) == 1 else flat.clone(memory_format=torch.contiguous_format)
                digest.update(flat.view(torch.uint8).numpy().data)
        elif type(value) in (dict, list, tuple):
            digest.update(f"{type(value).__name__}{len(value)}".encode())
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                add(key, place)
                add(item, f"{place}/{key}")
        elif value is None or type(value) in (bool, int, float, str):
            digest.update(f"{value!a},".encode())
        else:
            raise ValueError(
                f"cannot save the {type(value).__name__} at {place}; a state holds only tensors, numbers, "
                "text, lists and dicts"
            )

    add(content, "")
    return digest.hexdigest()


def replace_file(path: StrPath, data: bytes | memoryview) -> None:
    """Write beside `path`, sync, and rename. A link is followed, and the file keeps its permissions."""
    target = _as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # makes the rename outlast a power cut, where a folder can be synced
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _remove_abandoned(target: Path) -> None:
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            if draft.stat().st_mtime < time.time() - _ABANDONED_AFTER:
                draft.unlink()


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"the path must be a file's name, not a {type(path).__name__}")
    return Path(path)
