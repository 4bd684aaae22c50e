import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import pytest
from hydra.experimental.callback import Callback

TRAIN = Path(__file__).parents[2] / "train.py"

# It also notes its threads, and refuses a negative width, so that half of the sweep's jobs fail.
OWN_NETWORK = """
import os
import torch
from threadpoolctl import threadpool_info
from torch import nn

class Net(nn.Sequential):
    def __init__(self, n_inputs, n_outputs, width):
        if width < 0:
            raise ValueError("a width cannot be negative")
        super().__init__(nn.Linear(n_inputs, width), nn.Tanh(), nn.Linear(width, n_outputs))
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        with open("jobs.txt", "a") as file:
            print(os.getpid(), max(torch.get_num_threads(), *pools), file=file)
"""
SWEEP = [
    "-m",
    "policy=custom",
    "policy._target_=swept_network.Net",
    "+policy.width=-1,4",
    "seed=0,1",
    "horizon=100",
]


def results(folder):
    return {path.parent.name: json.loads(path.read_text()) for path in Path(folder).glob("*/summary.json")}


@pytest.fixture
def local_ray():
    """The variables under which Ray starts an instance of its own, on the loopback address alone."""
    # Not tmp_path: the names of Ray's sockets must be short.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        # Without this file, Ray asks the clouds' metadata addresses where it runs, statistics or not.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        yield {
            "HOME": home,
            "MPLCONFIGDIR": matplotlib.get_cachedir(),  # or a new home means a new search for fonts
            "RAY_TMPDIR": home,
            "RAY_ADDRESS": "local",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this means loopback only
        }


@pytest.mark.parametrize(
    "launcher",
    [
        ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
        ["hydra/launcher=ray", "+hydra.launcher.ray.init={num_cpus:2,include_dashboard:false}"],
    ],
    ids=["joblib", "ray"],
)
def test_a_launcher_gives_the_results_of_jobs_in_turn_and_names_those_that_fail(cli, local_ray, launcher):
    Path("swept_network.py").write_text(OWN_NETWORK)
    sys.modules.pop("swept_network", None)
    in_turn = cli("train", *SWEEP, "hydra.sweep.dir=in_turn")
    Path("jobs.txt").unlink()
    environment = os.environ | local_ray | {"OMP_NUM_THREADS": "2"}
    command = [sys.executable, TRAIN, *SWEEP, *launcher, "hydra.sweep.dir=at_once"]
    at_once = subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
    try:
        _, err = at_once.communicate(timeout=600)
    finally:
        at_once.kill()

    for status, text in [(in_turn.status, in_turn.err), (at_once.returncode, err)]:
        assert status == 1
        assert "Traceback" not in text
        recap = text[text.index("Error: 2 of the sweep's jobs failed.") :].splitlines()
        for seed in (0, 1):
            assert f"width=-1 seed={seed}" in recap[1 + seed]
            assert "a width cannot be negative" in recap[1 + seed]
    assert len(results("in_turn")) == 2
    assert results("at_once") == results("in_turn")
    processes, threads = zip(*map(str.split, Path("jobs.txt").read_text().splitlines()), strict=True)
    assert not {str(at_once.pid), str(os.getpid())} & set(processes)
    assert set(threads) == {"1"}


class NoteObjective(Callback):
    """Sees what a sweeper sees."""

    def on_job_end(self, config, job_return, **_):
        Path(config.hydra.runtime.output_dir, "objective").write_text(repr(job_return.return_value))


def test_a_sweep_has_readable_folders_returns_objectives_and_can_be_compared(cli):
    Path("noting.py").write_text("from tests.cli.test_sweeps import NoteObjective\n")
    callback = "+hydra.callbacks.note._target_=noting.NoteObjective"
    done = cli("train", "policy=linear,mlp", "-m", "horizon=50", "hydra.sweep.dir=sweep", callback)
    assert done.status == 0, done.err
    found = results("sweep")
    assert set(found) == {"0_policy=linear,horizon=50", "1_policy=mlp,horizon=50"}
    table = cli("compare", "sweep").out
    for name, summary in found.items():
        assert float(Path("sweep", name, "objective").read_text()) == summary["lost_percent"]
        assert f"{summary['lost_percent']:.2f}" in table
