"""`torchpricing compare`: a table and a plot of the regret of several runs."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str]) -> int:
    """Run `compare` and its arguments; return the exit status."""
    parser = argparse.ArgumentParser(
        prog="torchpricing compare",
        usage="%(prog)s [--plot FILE] FOLDER...",
        description="Group simulated runs by their overrides, and show regret with 95% intervals over seeds.",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="a run, or a folder of runs")
    about = "a .png, .svg or .pdf (default: compare.png in the first folder)"
    parser.add_argument("--plot", type=Path, metavar="FILE", help=about)
    arguments = parser.parse_intermixed_args(argv[1:])
    # This is slow to import, and --help does not need it.
    from torchpricing.reporting.compare import comparison_figure, comparison_table, group_runs, read_runs

    runs, notices = read_runs(arguments.folders)
    groups = group_runs(runs)
    for notice in notices:
        print(f"Warning: {notice}", file=sys.stderr)
    print(comparison_table(groups))
    plot = arguments.plot or arguments.folders[0] / "compare.png"
    comparison_figure(groups).savefig(plot, dpi=130)
    print(f"\nPlot: {plot}")
    return 0
