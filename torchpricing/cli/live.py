"""`torchpricing recommend`, `quote`, `observe` and `export`: use a saved agent from the command line."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Slow imports are made where they are needed, so that --help is answered at once.
    from torchpricing.agent import Agent


def main(argv: Sequence[str]) -> int:
    """Run one of these commands, whose name `argv` begins with; return the exit status."""
    arguments = _parser(argv[0]).parse_args(argv[1:])
    if argv[0] == "export":
        from torchpricing.io.onnx import export_onnx

        if arguments.file.resolve() == arguments.agent.resolve():
            raise ValueError("the ONNX file would overwrite the agent; give it another name")
        names = export_onnx(_load(arguments), arguments.file, limits=arguments.limits)
        print(f"Wrote {arguments.file}, with the inputs {', '.join(names)}.", file=sys.stderr)
        return 0
    from torchpricing.cli.files import observe_file, price_file
    from torchpricing.data import write_csv

    if argv[0] == "recommend":  # It changes nothing, so it needs no lock.
        prices = price_file(
            _load(arguments), arguments.file, _options(arguments), _given(arguments), quote=False
        )
        write_csv(prices, sys.stdout)
        return 0
    with _locked(arguments.agent, arguments.wait):
        agent = _load(arguments)
        if argv[0] == "observe":
            summary = observe_file(agent, arguments.file, _options(arguments))
            agent.save(arguments.agent)
            print(summary, file=sys.stderr)
            return 0
        quotes = price_file(agent, arguments.file, _options(arguments), _given(arguments), quote=True)
        # The agent is saved before the quotes are written, so that no id is ever handed out twice.
        agent.save(arguments.agent)
    write_csv(quotes, sys.stdout)
    return 0


def _parser(command: str) -> argparse.ArgumentParser:
    file, about = {
        "recommend": (
            "CUSTOMERS",
            "Price a file of customers or items, with no exploration. Its rows go to stdout as CSV, with "
            "price, and nothing is recorded.",
        ),
        "quote": (
            "CUSTOMERS",
            "Price a file of customers. Its rows go to stdout as CSV, with quote_id, price and explored, "
            "and AGENT.pt keeps the open quotes.",
        ),
        "observe": (
            "OUTCOMES",
            "Learn from a file with the columns quote_id and the response, named as in training. Outcomes "
            "that AGENT.pt already has are skipped, so a file may be sent again. A yes/no column sold_out "
            "marks the responses that the stock cut short.",
        ),
        "export": (
            "POLICY.onnx",
            "Write the policy and its guardrails as ONNX: inputs x [B, F] and cost [B], output price [B], "
            "in float32 and raw units. It does not explore or learn.",
        ),
    }[command]
    parser = argparse.ArgumentParser(prog=f"torchpricing {command}", description=about)
    parser.add_argument("agent", type=Path, metavar="AGENT.pt", help="a saved agent")
    kind = "the file to write" if command == "export" else "CSV, TSV, Parquet or xlsx, read by column name"
    parser.add_argument("file", type=Path, metavar=file, help=kind)
    trusted = "import the classes and functions of your own that AGENT.pt names"
    parser.add_argument("--trust", action="store_true", help=trusted)
    if command == "export":
        parser.add_argument("--limits", action="store_true", help="add the inputs floor and ceiling")
        return parser
    if command != "recommend":
        waited = "for another command on AGENT.pt (600)"
        parser.add_argument("--wait", type=float, default=600, metavar="SECONDS", help=waited)
    if command != "observe":
        group = parser.add_argument_group("for each customer: a column or a number, or one for each product")
        for name, meaning in {
            "cost": "by default, as in training",
            "floor": "the lowest price",
            "ceiling": "the highest price",
            "reference": "the usual price, which the agent and guardrails.max_change measure from",
        }.items():
            group.add_argument(f"--{name}", metavar="A[,B]", help=meaning)
    group = parser.add_argument_group("how the file is written, where it leaves that in doubt")
    for name, meaning in _READING.items():
        group.add_argument(
            f"--{name.replace('_', '-')}", help=meaning, type=int if name == "header_row" else str
        )
    return parser


_READING = {
    "sheet": "a worksheet's name, or its number from 1",
    "encoding": "such as utf-8 or cp1252",
    "delimiter": "comma, semicolon, tab, pipe, space or one character",
    "decimal": "point or comma",
    "date_format": "dmy, mdy, ymd or a pattern",
    "header_row": "the row of column names, from 1",
}


def _options(arguments: argparse.Namespace) -> dict[str, object]:
    return {name: getattr(arguments, name) for name in _READING if getattr(arguments, name) is not None}


def _given(arguments: argparse.Namespace) -> dict[str, str | None]:
    return {name: getattr(arguments, name) for name in ("cost", "floor", "ceiling", "reference")}


def _load(arguments: argparse.Namespace) -> "Agent":
    from torchpricing.agent import storage
    from torchpricing.io.loading import load_for_command

    return load_for_command(storage.read(arguments.agent), arguments.agent, arguments.trust)


@contextmanager
def _locked(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock on an agent's file, waiting up to `seconds` for another command to release it.

    The lock is a separate file, AGENT.pt.lock, because a save replaces AGENT.pt itself. The system releases
    it if this process is killed.
    """
    from filelock import FileLock, Timeout

    if not path.is_file():
        raise ValueError(f"there is no file {path}; give the agent.pt that training wrote")
    try:
        with FileLock(f"{path.resolve()}.lock", timeout=seconds):
            yield
    except Timeout:
        raise ValueError(
            f"another command has held {path} for {seconds:g} s; retry, or raise --wait"
        ) from None
