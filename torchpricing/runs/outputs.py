"""The files in a run's folder, for a simulated run and for a log alike."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpricing.agent import Agent
from torchpricing.agent.storage import replace_file
from torchpricing.data import write_csv
from torchpricing.reporting import CONSTANT

AGENT_FILE = "agent.pt"
SUMMARY_FILE = "summary.json"
COEFFICIENTS_FILE = "coefficients.csv"
REPORT_FILE = "report.html"
PRICES_FILE = "prices.csv"
TENSORBOARD_FOLDER = "tensorboard"


def coefficient_table(
    agent: Agent, feature_names: Sequence[str], price_names: Sequence[str], robust: Tensor | None = None
) -> dict[str, dict[str, float]]:
    """Build the summary's `coefficients`, which is empty for a model with none, such as a neural network.

    With a `robust` covariance, the errors are its own. It knows nothing of the prior, so under a penalty they
    are no smaller than the model's. The constants that a prediction needs come last, with an error of 0.
    """
    model: Any = agent.model
    table = model.coefficients(feature_names, price_names) if hasattr(model, "coefficients") else {}
    if robust is not None:
        for name, (estimate, error) in model.coefficients(feature_names, price_names, robust).items():
            table[name] = estimate, max(error, table[name][1]) if model.penalty else error
    if hasattr(model, "constants"):
        table |= {
            CONSTANT + name: (value, 0.0)
            for name, value in model.constants(feature_names, price_names).items()
        }
    return {name: {"estimate": estimate, "std_error": error} for name, (estimate, error) in table.items()}


def write_outputs(folder: Path, agent: Agent, summary: Mapping[str, Any]) -> None:
    """Write agent.pt, coefficients.csv and, last of all, summary.json, which marks a finished run."""
    agent.save(folder / AGENT_FILE)
    rows = summary["coefficients"]
    columns = {key: [row[key] for row in rows.values()] for key in ("estimate", "std_error")}
    write_csv({"name": list(rows), **columns}, folder / COEFFICIENTS_FILE)
    write_text(folder / SUMMARY_FILE, json.dumps(plain(summary), indent=2, allow_nan=False) + "\n")


def print_messages(notices: Sequence[str], warnings: Sequence[str]) -> None:
    """Print the notices, and then the warnings, on stderr."""
    for label, sentences in (("Note", notices), ("Warning", warnings)):
        for sentence in sentences:
            print(f"{label}: {sentence}", file=sys.stderr)


def prepare_folder(folder: Path) -> None:
    """Make the folder and remove earlier results, which would pass for this run's if it did not finish."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (SUMMARY_FILE, COEFFICIENTS_FILE, REPORT_FILE, PRICES_FILE):
        (folder / name).unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a file atomically, so that a reader finds the old file or the new one, never half of it."""
    replace_file(path, text.encode())


def plain(value: Any) -> Any:
    """Convert `value` to what JSON can hold, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
