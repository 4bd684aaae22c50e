"""Build the wheel and install it into a fresh virtual environment, with no download.

The environment gets links to the dependencies that the wheel declares, and to nothing else, so an import of
an undeclared or optional package fails there as it would for a user.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from email import message_from_bytes
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
SOURCES = ("torchpricing", "conf", "pyproject.toml", "README.md", "LICENSE", "train.py")


def copy_sources(target):
    target.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, target)
    return target


def build_wheel(folder):
    """By way of the source distribution, as a release is built, and in a copy of the checkout."""
    source = copy_sources(folder / "source")
    done = run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder / "dist"], source)
    assert done.returncode == 0, done.stdout + done.stderr
    return next((folder / "dist").glob("*.whl"))


def requirements(wheel):
    with zipfile.ZipFile(wheel) as archive:
        name = next(name for name in archive.namelist() if name.endswith("/METADATA"))
        return message_from_bytes(archive.read(name)).get_all("Requires-Dist")


def environment_for(wheel, folder):
    """An environment with the wheel's dependencies, but not the wheel. Returns its bin folder."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", vars={"base": folder}))
    for distribution in _closure(requirements(wheel)):
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(distribution.locate_file(top))
    return folder / "bin"


def install(wheel, folder):
    """A fresh environment with the wheel in it. pip itself checks that the dependencies are met."""
    bin_folder = environment_for(wheel, folder)
    pip = [sys.executable, "-m", "pip", "--python", bin_folder / "python"]
    done = run([*pip, "install", "--no-index", "--no-compile", wheel], folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return bin_folder


def run(command, folder, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | variables
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)


def _closure(lines):
    found, waiting = {}, [(line, "") for line in lines]
    while waiting:
        line, extra = waiting.pop()
        requirement = Requirement(line)
        if requirement.marker and not requirement.marker.evaluate({"extra": extra}):
            continue
        distribution = metadata.distribution(requirement.name)
        for wanted in ("", *requirement.extras):
            if (distribution.name, wanted) not in found:
                found[distribution.name, wanted] = distribution
                waiting += [(child, wanted) for child in distribution.requires or ()]
    return found.values()
