"""`torchpricing serve`, and `decisions`, `checkpoint` and `prune`, which work on a service's database."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from torchpricing.extras import require
from torchpricing.serving.settings import DATABASE_VARIABLE, TOKEN_VARIABLE, Settings

_ABOUT = {
    "serve": "Serve an agent over HTTP. Each quote and outcome is committed to a database before it is "
    f"answered, and one learner learns from them there. If {TOKEN_VARIABLE} is set, requests need it as a "
    "bearer token.",
    "decisions": "Write a service's quotes to stdout as CSV, with their propensities and outcomes. "
    "`torchpricing train` reads that log.",
    "checkpoint": "Save the agent as it is now, with all that the service has learned.",
    "prune": "Delete old quotes from a service's database, with their outcomes and idempotency keys.",
}


def main(argv: Sequence[str]) -> int:
    """Run one of these commands, whose name `argv` begins with; return the exit status."""
    arguments = _parser(argv[0]).parse_args(argv[1:])
    require("serve")
    if argv[0] == "serve":
        from torchpricing.serving.supervisor import serve

        serve(_settings(arguments), arguments.host, arguments.port, arguments.workers, arguments.role)
        return 0
    from torchpricing.data import write_csv
    from torchpricing.serving import upkeep
    from torchpricing.serving.store import Store

    if argv[0] == "checkpoint" and arguments.file.resolve() == arguments.agent.resolve():
        raise ValueError(f"the service needs {arguments.agent} as it is; give the checkpoint another name")
    store = Store(_settings(arguments))
    try:
        if argv[0] == "decisions":
            write_csv(upkeep.decisions(store, arguments.since), sys.stdout)
        elif argv[0] == "checkpoint":
            (agent := upkeep.current_agent(store)).save(arguments.file)
            print(f"Wrote {arguments.file}, which rests on {agent.n_observed:,} outcomes.", file=sys.stderr)
        else:
            deleted, kept = upkeep.prune(store, arguments.days)
            waiting = f" {kept:,} more can go once the learner has written its next checkpoint."
            print(f"Deleted {deleted:,} quotes.{waiting if kept else ''}", file=sys.stderr)
    finally:
        store.database.close()
    return 0


def _settings(arguments: argparse.Namespace) -> Settings:
    path: Path = arguments.agent
    if not path.is_file():
        raise ValueError(f"there is no file {path}; give the agent.pt that training or save() wrote")
    stem = path.stem if path.suffix == ".pt" else path.name
    return Settings(
        path,
        path.read_bytes(),
        arguments.db or os.environ.get(DATABASE_VARIABLE) or str(path.with_name(f"{stem}.db")),
        arguments.trust,
        getattr(arguments, "replace", False),
        os.environ.get(TOKEN_VARIABLE, "").strip() or None,
        getattr(arguments, "logdir", None) or path.with_name(f"{stem}.tensorboard"),
    )


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"torchpricing {command}", description=_ABOUT[command])
    add = parser.add_argument
    add("agent", type=Path, metavar="AGENT.pt", help="the agent that is served; this file is never changed")
    if command == "serve":
        add(
            "--host",
            default="127.0.0.1",
            help="any other than the loopback address needs a token (127.0.0.1)",
        )
        add("--port", type=_within(int, 0, 65535), default=8000, help="0 takes any free port (8000)")
        add("--workers", type=_within(int, 1, 1024), default=1, metavar="N", help="processes that quote (1)")
        add("--role", choices=("all", "quote", "learn"), default="all", help="what this machine does (all)")
        add("--logdir", type=Path, metavar="FOLDER", help="for the learner's curves (AGENT.tensorboard)")
        add("--replace", action="store_true", help="put this agent in the place of the database's own")
    elif command == "decisions":
        add("--since", type=_within(int, 0, 2**53), default=0, metavar="ID", help="the first id to write (0)")
    elif command == "checkpoint":
        add("file", type=Path, metavar="NEW.pt", help="the file to write")
    else:
        add(
            "--days",
            type=_within(float, 0, math.inf),
            required=True,
            help="the age from which a quote is old",
        )
    add(
        "--db",
        metavar="URL",
        help=f"a SQLite file or postgresql://… (${DATABASE_VARIABLE}, or else AGENT.db)",
    )
    add(
        "--trust",
        action="store_true",
        help="import the classes and functions of your own that AGENT.pt names",
    )
    return parser


def _within(kind: type, least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(f"it must be from {least} to {most}")
        return value

    return number
