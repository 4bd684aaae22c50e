"""What happens to a command before and after Hydra has it."""

import io
import subprocess
import sys
from pathlib import Path

import pytest

from torchpricing.cli import main
from torchpricing.cli.arguments import hydra_arguments
from torchpricing.config import compose


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("data.sheet=2024.10", "2024.10"),
        ("data.sheet=2", 2),
        ("data.sheet=null", None),
        ("data.features=[18_25, 1e3,age,'a,1.0',TRUE]", ["18_25", "1e3", "age", "a,1.0", "TRUE"]),
        ("data.path=2024.10", "2024.10"),
        ("data.cost=8.50", 8.5),
        ("data.randomised=true", True),
        ("guardrails.hidden=[0,18_25]", [0, "18_25"]),
    ],
)
def test_names_stay_as_they_are_typed(word, value):
    group, key = word.partition("=")[0].split(".")
    assert compose(hydra_arguments([word]))[group][key] == value


def test_each_name_of_a_sweep_stays_as_it_is_typed():
    assert hydra_arguments(["data.sheet=2024.1,2024.10"]) == ["data.sheet='2024.1','2024.10'"]


def test_a_console_that_cannot_show_a_path_does_not_fail_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["train", "horizon=20", f"hydra.run.dir={tmp_path}/Děčín"]) == 0
    assert rb"D\u011b\u010d" in console.buffer.getvalue()


def test_help_and_version_import_nothing_slow():
    code = """
import contextlib, sys
from torchpricing.cli import main
for words in ("--version", "--help", "train -h", "quote --help", "serve --help", "compare --help"):
    with contextlib.suppress(SystemExit):
        main(words.split())
sys.exit(sorted({"torch", "numpy", "hydra", "polars", "sqlalchemy"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_the_quick_help_is_what_hydra_would_print(capsys):
    assert main(["--help"]) == 0
    quick = capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["train", "seed=1", "--help"])
    assert capsys.readouterr().out.split() == quick.split()
