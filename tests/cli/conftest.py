import json
import logging
import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from torchpricing.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder, and then undoes Hydra's set-up of logging."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    root, own = logging.getLogger(), logging.getLogger("torchpricing")
    levels, handlers = (root.level, own.level), list(root.handlers)

    def run(*words):
        try:
            status = main(words)
        except SystemExit as exit:
            status = exit.code
        finally:
            root.handlers[:] = handlers
            root.setLevel(levels[0])
            own.setLevel(levels[1])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def summary():
    return lambda folder: json.loads((Path(folder) / "summary.json").read_text())


@pytest.fixture
def events():
    """{tag: [(step, value), ...]} of all that a run's event files hold, with nothing purged."""

    def read(folder):
        found = defaultdict(list)
        for path in (Path(folder) / "tensorboard").iterdir():
            for event in LegacyEventFileLoader(str(path)).Load():
                for value in event.summary.value:
                    found[value.tag].append((event.step, value))
        return {tag: sorted(points, key=lambda point: point[0]) for tag, points in found.items()}

    return read
