"""Write a run to TensorBoard. A resumed run keeps its folder, so that TensorBoard shows it as one run."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import FileWriter, SummaryWriter

from torchpricing.core import Array

_EVENT_FILES = "events.out.tfevents.*"
_HYPERPARAMETERS = ".hparams"


class Board:
    """A writer for one run's TensorBoard folder, to be used in a `with` statement.

    Args:
        folder: The folder. The events of an earlier run in it are removed.
        hyperparameters: The run's row in the table. Values other than numbers and booleans become text.
        keep: What `position()` returned at the point from which a resumed run carries on.
    """

    def __init__(
        self, folder: Path, hyperparameters: Mapping[str, Any], keep: Mapping[str, int] | None = None
    ) -> None:
        self.folder = folder
        _rewind(folder, keep or {})
        _write_hyperparameters(folder, hyperparameters)
        self._writer = SummaryWriter(str(folder), flush_secs=5)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Write scalars by tag. Those that are not finite are left out, as they would spoil the axes."""
        for tag, value in values.items():
            if math.isfinite(value):
                self._writer.add_scalar(tag.lower(), value, step)

    def histogram(self, tag: str, values: Array, step: int) -> None:
        """Write a histogram of `values`."""
        self._writer.add_histogram(tag.lower(), values, step, bins=40)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        """Write a matplotlib figure as an image."""
        # `add_figure` is avoided, because it imports pyplot and with it, on a desktop, a window toolkit.
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._writer.add_image(
            tag.lower(), np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC"
        )

    def position(self) -> dict[str, int]:
        """Flush all that was written, and return the length of each event file by name."""
        self._writer.flush()
        files = [path for path in self.folder.glob(_EVENT_FILES) if path.suffix != _HYPERPARAMETERS]
        return {path.name: path.stat().st_size for path in files}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()


def _rewind(folder: Path, keep: Mapping[str, int]) -> None:
    """Cut off what a killed run wrote after its last save; those steps are about to be written again."""
    for path in folder.glob(_EVENT_FILES):
        if path.name in keep:
            os.truncate(path, min(keep[path.name], path.stat().st_size))
        else:
            path.unlink()


def _write_hyperparameters(folder: Path, values: Mapping[str, Any]) -> None:
    """Write the hyperparameters to a file of their own, which a resumed run replaces.

    `add_hparams` is avoided, because it makes a second run and fixes the table's columns to those of a
    sweep's first job. With no such list of columns, TensorBoard shows those of every job.
    """
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in values.items()}
    writer = FileWriter(str(folder), filename_suffix=_HYPERPARAMETERS)
    run = folder.resolve().parent
    writer.add_summary(hparams_pb(plain, trial_id=f"{run.name} in {run.parent.name}"))
    writer.close()
