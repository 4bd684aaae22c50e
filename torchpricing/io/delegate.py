"""Read frames in a fresh process, for a forked one in which polars cannot work."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_START = "from torchpricing.io.delegate import answer_calls; answer_calls()"
_DELEGATES: dict[int, "_Delegate"] = {}  # by process, since a further fork must not share the pipes


def call(function: Callable[..., Any], constant: Any, *arguments: Any) -> Any:
    """Return `function(constant, *arguments)` from the other process. The `constant` is sent only once."""
    delegate = _DELEGATES.get(os.getpid()) or _DELEGATES.setdefault(os.getpid(), _Delegate())
    failed, result = delegate.call(function, constant, arguments)
    if failed:
        raise result
    return result


class _Delegate:
    def __init__(self) -> None:
        self.lock, self.constant = threading.Lock(), None
        self.process: Any = None

    def call(self, function: Callable[..., Any], constant: Any, arguments: tuple) -> tuple[bool, Any]:
        with self.lock:
            if self.process is None or self.process.poll() is not None:
                environment = os.environ | {
                    "PYTHONPATH": os.pathsep.join(sys.path),
                    "POLARS_MAX_THREADS": "1",
                }
                pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                command = [sys.executable, "-P", "-c", _START]
                self.process = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
                self.constant = None
            message = pickle.dumps((function, None if constant is self.constant else constant, arguments))
            try:
                self.process.stdin.write(message)
                self.process.stdin.flush()
                self.constant = constant
                return pickle.load(self.process.stdout)
            except BaseException as error:  # an answer that came later would be taken for the next call's
                self.process.kill()
                self.process.wait()
                if isinstance(error, EOFError | OSError):
                    raise OSError("the process that reads frames for this forked one has ended") from error
                raise


def answer_calls() -> None:
    """Answer the calls that come on stdin, until the caller has gone."""
    answers, sys.stdout, constant = sys.stdout.buffer, sys.stderr, None
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, new, arguments = pickle.load(sys.stdin.buffer)
            constant = constant if new is None else new
            try:
                answer = False, function(constant, *arguments)
            except ValueError as error:
                answer = True, error
            answers.write(pickle.dumps(answer))
            answers.flush()
