"""One job of `torchpricing train`. In a sweep it may run in another process, or on another machine.

Slow imports are made where they are needed, so that `--help` and a mistake are answered at once.
"""

import math
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, chdir, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchpricing.cli.errors import describe
from torchpricing.runs.run_config import RunConfig

_ERROR_FILE = "error.txt"


class RunFailed(BaseException):
    """Carries a single run's error past Hydra, which would print a line of its own for an `Exception`."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class SweepJobError(Exception):
    """A job's failure as two strings, its description and the sweep's folder, so that it can be pickled."""


def run_job(cfg: DictConfig) -> float:
    """Train as `cfg` says, and return the number that a sweeper should minimise.

    That is `lost_percent` for a simulation, and minus the new policy's reward for a log.
    """
    hydra = HydraConfig.get()
    folder, in_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    overrides = list(hydra.overrides.task)
    name = f"Job {hydra.job.num} ({' '.join(overrides)})" if in_sweep else ""
    try:
        (folder / _ERROR_FILE).unlink(missing_ok=True)
        with _working_folder(hydra.runtime.cwd), _threads(cfg.threads, in_sweep):
            summary = _train(RunConfig.of(cfg, overrides, hydra.runtime.choices), folder, in_sweep)
    except Exception as error:
        if not in_sweep:
            raise RunFailed(error) from None
        line = f"{name} failed: {describe(error).splitlines()[0]}"
        print(line, file=sys.stderr, flush=True)
        with suppress(OSError):
            (folder / _ERROR_FILE).write_text(f"{line}\n\n{traceback.format_exc()}", encoding="utf-8")
        raise SweepJobError(line, str(hydra.sweep.dir)) from None
    if "lost_percent" in summary:
        lost = math.inf if summary["lost_percent"] is None else summary["lost_percent"]
        if in_sweep:
            print(f"{name} lost {lost:.2f}%.", flush=True)
        return float(lost)
    reward = summary["evaluation"]["policy_reward"]
    return math.inf if reward is None else -float(reward)


def failures_since(first: SweepJobError, started: float) -> list[str]:
    """List a line for each failed job. Hydra hands back only the first, so the rest are read from disk."""
    line, sweep_folder = first.args
    files = [path for path in Path(sweep_folder).rglob(_ERROR_FILE) if path.stat().st_mtime >= started]
    lines = [path.read_text(encoding="utf-8").partition("\n")[0] for path in sorted(files)]
    return list(dict.fromkeys([line, *lines]))


def _train(config: RunConfig, folder: Path, in_sweep: bool) -> dict[str, Any]:
    from torchpricing.reporting.monitor import record_log
    from torchpricing.reporting.tensorboard import Board
    from torchpricing.runs.log import run_log
    from torchpricing.runs.outputs import TENSORBOARD_FOLDER
    from torchpricing.runs.simulation import run_simulation

    resuming = config.cfg.resume is not None
    if config.cfg.data.path is not None and not resuming:
        summary = run_log(config.cfg, folder)
        with Board(folder / TENSORBOARD_FOLDER, config.hyperparameters()) as board:
            record_log(board, summary)
        return summary
    for override in config.overrides:
        if override.startswith("data.") and not override.endswith("=null"):
            fix = "only simulated runs resume" if resuming else "name its file with data.path=..."
            raise ValueError(f"{override} describes a log; {fix}")
    return run_simulation(config, folder, quiet=in_sweep)


def _working_folder(started_in: str) -> AbstractContextManager[None]:
    """Let a worker find the user's modules and relative paths as the command itself would."""
    if started_in not in sys.path:
        sys.path.append(started_in)
    return chdir(started_in) if os.path.isdir(started_in) else nullcontext()


@contextmanager
def _threads(count: int, in_sweep: bool) -> Iterator[None]:
    """Fix the number of threads, which decides the order of sums, so that every launcher gives one result."""
    import torch
    from threadpoolctl import threadpool_limits

    from torchpricing.core import whole_number

    before = torch.get_num_threads()
    torch.set_num_threads(whole_number("threads", count, least=1))
    if in_sweep:
        os.environ.setdefault("POLARS_MAX_THREADS", str(count))  # Polars reads this once, when it starts.
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
