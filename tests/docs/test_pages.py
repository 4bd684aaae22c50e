"""The manual is true: its code and commands run, and its links lead somewhere.

A page's `python` and `bash` blocks run in order, in a scratch folder that holds examples/ and train.py.
An `sh` block is never run; it is for installs, servers and long benchmarks.
"""

import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import pytest
from omegaconf import OmegaConf

from torchpricing.cli import main
from torchpricing.config import CONFIG_DIR, compose

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:[^\n\\]|\\.)*?<<\s*'?(\w+)'?[^\n]*\n.*?\n\1$|(?:[^\n\\]|\\.)+", re.M | re.DOTALL)
SET_UP = re.compile(r"(make|git clone)\b|cd torchpricing\b")  # these lead to the checkout that is under test


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """(language, code, line number) for each block that is run."""
    text = page.read_text(encoding="utf-8")
    return [
        (match[2], re.sub(f"(?m)^{match[1]}", "", match[3]), text.count("\n", 0, match.start(3)))
        for match in FENCE.finditer(text)
        if match[2] in ("python", "bash")
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def run_command(command):
    """A plain torchpricing command runs in this process, which saves importing torch; the rest go to bash."""
    assert not re.search(r"launcher=ray|\bpip\b|\btensorboard\s+--", command), "put this in an sh block"
    own = re.match(r"torchpricing |(?:\.venv/bin/)?python (train)\.py\b", command)
    if not own or re.search(r"[|;&<$]|\S>|>\S|launcher=", command):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}
        shell = ["bash", "-e", "-o", "pipefail", "-c", command.replace(".venv/bin/", "")]
        return subprocess.run(shell, env=environment, stdin=subprocess.DEVNULL, timeout=300).returncode
    words = shlex.split(command[own.end() :].replace("\\\n", " "), comments=True)
    words = [own[1], *words] if own[1] else words
    root, logger = logging.getLogger(), logging.getLogger("torchpricing")
    levels, handlers = (root.level, logger.level), list(root.handlers)
    redirected = words[-2:-1] == [">"]
    try:
        with (
            open(words[-1], "w", encoding="utf-8") if redirected else nullcontext(sys.stdout) as out,
            redirect_stdout(out),
        ):
            return main(words[:-2] if redirected else words)
    except SystemExit as exit:
        return exit.code or 0
    finally:  # Hydra sets up logging for the whole process
        root.handlers[:] = handlers
        root.setLevel(levels[0])
        logger.setLevel(levels[1])


@pytest.fixture
def session(tmp_path, monkeypatch):
    """The globals of a Python session in a scratch folder. What it imports from there is then forgotten."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "train.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    yield vars(module)
    for name, loaded in list(sys.modules.items()):
        if str(getattr(loaded, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_the_code_and_the_commands_run(page, session, capfd):
    for language, code, line in blocks(page):
        if language == "python":
            exec(compile("\n" * line + code, page, "exec"), session)
            continue
        for command in (match[0].strip() for match in COMMAND.finditer(code)):
            if not command.startswith("#") and not SET_UP.match(command):
                assert run_command(command) == 0, f"{name_of(page)}, line {line}: {command}"
    assert "Do not use" not in capfd.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    found = re.findall(r"\]\(([^)\s]+)[^)]*\)", text) + re.findall(r'(?:src|href)="([^"]+)"', text)
    return [unquote(link) for link in found if not re.match(r"\w+:", link)]


def test_links_and_pictures_exist():
    broken = []
    for page in PAGES:
        for link in links(page):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (
                anchor and target.parent.name != "api" and anchor not in anchors(target)
            ):
                broken.append(f"{name_of(page)}: {link}")
    assert not broken


def test_the_configuration_page_names_every_group_option_and_top_level_key():
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]*`", prose(ROOT / "docs/configuration.md")))))
    options = [path for path in CONFIG_DIR.glob("*/*.yaml") if path.parent.name != "market"]
    assert {*compose(), *(path.stem for path in options)} - {"default"} <= named
    markets = prose(ROOT / "docs/simulation.md")
    assert [path.stem for path in CONFIG_DIR.glob("market/*.yaml") if f"{path.stem}`" not in markets] == []


def test_the_configuration_page_gives_the_true_defaults():
    cfg, text = compose(), prose(ROOT / "docs/configuration.md")
    stated = {
        group + key: float(value.replace(",", ""))
        for group, rows in re.findall(r"^\| `(\w+\.)` key .*\n((?:\|.*\n)+)", text, re.MULTILINE)
        for key, value in re.findall(r"^\| `([\w.]+)` \| ([\d.,]+) \|", rows, re.MULTILINE)
    }
    assert len(stated) > 10
    assert stated == {key: OmegaConf.select(cfg, key) for key in stated}
