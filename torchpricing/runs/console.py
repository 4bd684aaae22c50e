"""What a simulated run prints: a progress bar on stderr, and its closing lines."""

import logging
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from torchpricing.evaluation.regret import RegretCurve, Window, percent
from torchpricing.rewards import Profit, Revenue, Reward
from torchpricing.runs import outputs

_MOST_WARNINGS = 20


@contextmanager
def progress_bar(horizon: int, quiet: bool) -> Iterator[Callable[[Window], None]]:
    """Yields what moves the bar. It appears with the first window, so that an early error stands alone."""
    interval = 0.1 if sys.stderr.isatty() else 5.0  # a log file keeps every redrawing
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
def collect_warnings(sentences: list[str]) -> Iterator[None]:
    """Add to the list what the agent warns of."""

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if len(sentences) < _MOST_WARNINGS and record.getMessage() not in sentences:
                sentences.append(record.getMessage())

    logger, collector = logging.getLogger("torchpricing"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield
    finally:
        logger.removeHandler(collector)


def closing_lines(reward: Reward, curve: RegretCurve, folder: Path) -> str:
    """What was lost, and where the files are."""
    word = {Profit: "profit", Revenue: "revenue"}.get(type(reward), "reward")
    total = int(curve.customers[-1])
    lines = [
        f"Lost {curve.lost_percent:.2f}% of the best {word} on {total:,} simulated customers "
        f"(regret {curve.regret:,.1f})."
    ]
    if (earlier := np.flatnonzero(curve.customers <= 0.8 * total)).size:
        at = earlier[-1]
        late = percent(curve.regret - curve.regrets[at], curve.best_rewards[-1] - curve.best_rewards[at])
        lines.append(f"On the last {total - int(curve.customers[at]):,} it lost {late:.2f}%.")
    files = (outputs.REPORT_FILE, outputs.SUMMARY_FILE, outputs.COEFFICIENTS_FILE, outputs.AGENT_FILE)
    lines.append(f"Files in {shown(folder)}: {', '.join(name for name in files if (folder / name).exists())}")
    lines.append(f"Curves: tensorboard --logdir {shown(folder)}")
    return "\n".join(lines)


def shown(folder: Path) -> str:
    """The folder as one would type it here."""
    return shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
