"""The `torchpricing` command."""

import io
import os
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module

from torchpricing import __version__
from torchpricing.locations import CONFIG_DIR

__all__ = ["main"]

# Each module has `main(argv)`, where argv begins with the command's name. It is imported only when used.
_COMMANDS = {"train": "train", "compare": "compare"}
_COMMANDS |= dict.fromkeys(("recommend", "quote", "observe", "export"), "live")
_COMMANDS |= dict.fromkeys(("serve", "decisions", "checkpoint", "prune"), "serve")
_HELP = ("-h", "--help")
_INTERRUPTED = 130  # This is the status that a shell reports for SIGINT.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a `torchpricing` command. A failure is reported in one or two lines on stderr.

    Args:
        argv: The command's name and its arguments, such as `["train", "horizon=500"]`. The default is
            `sys.argv[1:]`.

    Returns:
        The exit status: 0 for success, 1 for a failure, 2 for an unknown command and 130 after Ctrl-C.

    Raises:
        SystemExit: If the argument parser shows a command's help, or rejects its flags.
        Exception: Whatever made the command fail, but only if HYDRA_FULL_ERROR=1 is set in the environment.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # A name that the console cannot show must not fail a run.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    if "--version" in words:
        print(f"torchpricing {__version__}")
        return 0
    if not words or words[0] in _HELP or (words[0] == "train" and words[1:] in (["-h"], ["--help"])):
        print(_help())
        return 0
    if words[0] not in _COMMANDS:
        print(f"Error: unknown command {words[0]!r}; choose from {', '.join(_COMMANDS)}.", file=sys.stderr)
        return 2
    # A user's own policy, family or reward is found in the working folder. That folder goes last on the path,
    # so that it hides no package.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return import_module(f"{__name__}.{_COMMANDS[words[0]]}").main(words) or 0
    except KeyboardInterrupt as interrupt:
        print(str(interrupt) or "Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python's own flush at exit would complain of it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        from torchpricing.cli.errors import FULL_ERROR, describe

        if os.environ.get(FULL_ERROR) == "1":
            raise
        print(f"Error: {describe(error)}", file=sys.stderr)
        return 1


def _help() -> str:
    """Fill in Hydra's template for help, since Hydra itself takes over a second to start."""
    keys, template = (CONFIG_DIR / "hydra/help/torchpricing.yaml").read_text("utf-8").split("template: |\n")
    for key, value in (line.split(": ", 1) for line in keys.splitlines()):
        template = template.replace(f"${{hydra.help.{key}}}", value)
    folders = sorted(
        path for path in CONFIG_DIR.iterdir() if path.name != "hydra" and any(path.glob("*.yaml"))
    )
    groups = [f"{f.name}: {', '.join(sorted(path.stem for path in f.glob('*.yaml')))}\n" for f in folders]
    return textwrap.dedent(template).replace("$APP_CONFIG_GROUPS", "".join(groups)).rstrip()
