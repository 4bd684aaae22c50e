"""`torchpricing train`: hand the command to Hydra, and report the jobs that failed."""

import os
import re
import sys
import time
from collections.abc import Sequence

import hydra
from hydra.core.utils import env_override
from omegaconf import OmegaConf

from torchpricing.cli.arguments import hydra_arguments
from torchpricing.cli.errors import FULL_ERROR
from torchpricing.cli.job import RunFailed, SweepJobError, failures_since, run_job
from torchpricing.locations import CONFIG_DIR

_LONGEST_NAME = 100


def main(argv: Sequence[str]) -> int:
    """Run `train` and its arguments; return the exit status."""
    arguments = hydra_arguments(argv[1:])
    OmegaConf.register_new_resolver("folder_name", folder_name, replace=True)
    app = hydra.main(config_path=str(CONFIG_DIR), config_name="config", version_base="1.3")(run_job)
    started = time.time()
    # With FULL_ERROR, Hydra passes errors on to us instead of printing their call stacks.
    environment = {FULL_ERROR: "1", "RAY_USAGE_STATS_ENABLED": os.environ.get("RAY_USAGE_STATS_ENABLED", "0")}
    # Hydra reads its arguments from `sys.argv` alone.
    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with env_override(environment):
            app()
    except RunFailed as failure:
        raise failure.error from failure.error.__cause__
    except SweepJobError as first:
        failures = failures_since(first, started)
        print(f"Error: {len(failures)} of the sweep's jobs failed.", *failures, sep="\n", file=sys.stderr)
        return 1
    finally:
        sys.argv = original
    return 0


def folder_name(overrides: Sequence[str]) -> str:
    """Name a sweep's job after its overrides, in characters that are safe in a path."""
    settings = [override.lstrip("+").partition("=") for override in overrides]
    words = [f"{key}={value.rpartition('/')[2]}" for key, _, value in settings]
    return re.sub(r"[^\w=,.-]+", "", ",".join(words), flags=re.ASCII)[:_LONGEST_NAME]
