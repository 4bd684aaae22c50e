import json
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.shipping import fresh

OWN_NETWORK = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self, n_inputs, n_outputs, width=8):
        super().__init__(nn.Linear(n_inputs, width), nn.Tanh(), nn.Linear(width, n_outputs))
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return fresh.build_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def command(wheel, tmp_path_factory):
    return fresh.install(wheel, tmp_path_factory.mktemp("installed")) / "torchpricing"


def test_the_wheel_holds_every_file_of_the_package_and_of_conf(wheel):
    def files(folder):
        paths = (fresh.ROOT / folder).rglob("*")
        return {p.relative_to(fresh.ROOT).as_posix() for p in paths if p.is_file() and p.suffix != ".pyc"}

    wanted = files("torchpricing") | {f"torchpricing/{name}" for name in files("conf")}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == wanted
    assert "torchpricing/py.typed" in wanted


def test_the_constraints_pin_every_requirement_within_its_range(wheel):
    lines = (fresh.ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in pairs}
    assert not any("+" in version for version in pins.values())  # a local version exists on no index
    for requirement in map(Requirement, fresh.requirements(wheel)):
        if requirement.name != "torchpricing":
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_installed_command_trains_anywhere_with_a_users_module_and_yaml(command, tmp_path):
    (tmp_path / "my_module.py").write_text(OWN_NETWORK)
    (tmp_path / "settings/policy").mkdir(parents=True)
    (tmp_path / "settings/policy/mine.yaml").write_text("_target_: my_module.Net\nwidth: 4\n")
    done = fresh.run([command, "train", "--config-dir", "settings", "policy=mine", "horizon=200"], tmp_path)
    assert done.returncode == 0, done.stderr
    (summary,) = tmp_path.glob("outputs/*/*/summary.json")
    assert 0 < json.loads(summary.read_text())["lost_percent"] < 100
    assert {"agent.pt", "coefficients.csv", "report.html", "tensorboard"} <= {
        p.name for p in summary.parent.iterdir()
    }


def test_a_missing_launcher_names_its_extra(command, tmp_path):
    done = fresh.run([command, "train", "-m", "seed=0,1", "hydra/launcher=ray"], tmp_path)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "torchpricing[ray]" in line


def test_train_py_finds_its_config_in_a_checkout_that_is_not_installed(wheel, tmp_path):
    python = fresh.environment_for(wheel, tmp_path / "environment") / "python"
    script = fresh.copy_sources(tmp_path / "checkout") / "train.py"
    done = fresh.run([python, script, "market=insurance", "--cfg", "job"], tmp_path)
    assert done.returncode == 0, done.stderr
    assert "InsuranceMarket" in done.stdout
