"""What a run prints: a progress bar on stderr, the agent's warnings, and the closing lines."""

import logging
import math
import shlex
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from torchpricing.core import progress
from torchpricing.evaluation.regret import RegretCurve, Window, percent
from torchpricing.reporting.advice import reward_noun
from torchpricing.rewards import Reward
from torchpricing.runs import outputs

_PATIENCE = 10.0  # seconds, before a run on a log shows its progress


@contextmanager
def progress_bar(horizon: int, quiet: bool) -> Iterator[Callable[[Window], None]]:
    """Yield a function that moves the progress bar to the end of a window.

    The bar appears only with the first window, so that an early error is not printed beside it.
    """
    interval = 0.1 if sys.stderr.isatty() else 5.0  # A log file would keep every redrawing.
    bar = None

    def advance(window: Window) -> None:
        nonlocal bar
        if bar is None:
            bar = tqdm(
                total=horizon, initial=window.step, unit=" customers", mininterval=interval, disable=quiet
            )
            stack.enter_context(bar)
            stack.enter_context(logging_redirect_tqdm())
        bar.set_postfix_str(f"lost {window.curve.lost_percent:.2f}%", refresh=False)
        bar.update(window.step - bar.n)

    with ExitStack() as stack:
        yield advance


@contextmanager
def stages(total: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that moves a progress bar on to the next of `total` stages, which it names.

    A fit takes an unknown number of passes, so the bar also counts the rows that they have gone through. It
    appears only once the work has taken a few seconds.
    """
    interval, rows = 0.2 if sys.stderr.isatty() else 15.0, 0
    layout = "{desc}: {bar} {n}/{total} [{elapsed}{postfix}]"
    bar = tqdm(total=total, mininterval=interval, miniters=0, delay=_PATIENCE, bar_format=layout, leave=False)

    def begin(stage: str) -> None:
        done, bar.desc = bool(bar.desc), stage
        bar.update(done)

    def count(more: int) -> None:
        nonlocal rows
        rows += more
        bar.set_postfix_str(f"{rows / 1e6:,.1f} million rows worked through", refresh=False)
        bar.update(0)

    with bar, progress.listening(count):
        yield begin


@contextmanager
def collect_warnings(sentences: list[str], *, hide: bool = False, most: float = math.inf) -> Iterator[None]:
    """Add to `sentences` each new warning that this thread's agents log, until it holds `most`.

    With `hide`, the logger does not show those warnings.
    """
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        ours = record.thread == thread and record.levelno >= logging.WARNING
        if ours and len(sentences) < most and record.getMessage() not in sentences:
            sentences.append(record.getMessage())
        return not (ours and hide)

    logger = logging.getLogger("torchpricing")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)


def closing_lines(reward: Reward, curve: RegretCurve, folder: Path) -> str:
    """Say how much reward the run lost, and where its files are."""
    total = int(curve.customers[-1])
    lines = [
        f"Lost {curve.lost_percent:.2f}% of the best {reward_noun(reward)} on {total:,} simulated customers "
        f"(regret {curve.regret:,.1f})."
    ]
    if (earlier := np.flatnonzero(curve.customers <= 0.8 * total)).size:
        at = earlier[-1]
        late = percent(curve.regret - curve.regrets[at], curve.best_rewards[-1] - curve.best_rewards[at])
        lines.append(f"On the last {total - int(curve.customers[at]):,} it lost {late:.2f}%.")
    return "\n".join([*lines, files_line(folder), f"Curves: tensorboard --logdir {shown(folder)}"])


def files_line(folder: Path) -> str:
    """Say which results a run's folder holds."""
    files = [outputs.PRICES_FILE, outputs.REPORT_FILE, outputs.SUMMARY_FILE]
    files += [outputs.COEFFICIENTS_FILE, outputs.AGENT_FILE]
    return f"Files in {shown(folder)}: {', '.join(name for name in files if (folder / name).exists())}"


def shown(folder: Path) -> str:
    """Write the folder as one would type it in a shell in the working directory."""
    return shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
