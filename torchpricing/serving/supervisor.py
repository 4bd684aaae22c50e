"""Starts a machine's workers and its learner, and starts again whichever of them dies."""

import ipaddress
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from multiprocessing.connection import wait
from typing import Any

from torchpricing.serving.metrics import Traffic
from torchpricing.serving.settings import TOKEN_VARIABLE, Settings

_SPAWN = multiprocessing.get_context("spawn")
_BACKLOG = 2048
# All of these are seconds.
_TICK, _RESTART_PAUSE, _LAST_WAIT = 0.2, 1.0, 30.0
_PORT_WAIT = 3.0  # for the workers of a killed service to let go of the port


def serve(settings: Settings, host: str, port: int, workers: int, role: str) -> None:
    """Run the service until SIGINT or SIGTERM comes.

    Raises:
        ValueError: If the address needs a token, or a process cannot start.
        OSError: If the port is taken.
    """
    children, listener = [], None
    if role != "learn":
        listener, traffic = listen(host, port, settings.token), Traffic.shared(workers)
        children += [_Child("quote", (listener, traffic._replace(worker=i))) for i in range(workers)]
    if role != "quote":
        children.append(_Child("learn", (role == "all",)))
    for variable in ("OMP_NUM_THREADS", "POLARS_MAX_THREADS"):  # each process keeps to one core
        os.environ.setdefault(variable, "1")
    signals: list[int] = []
    handlers = {n: signal.signal(n, lambda n, _: signals.append(n)) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        for child in children:
            child.start(settings)
        started = False
        while not signals:
            wait([child.pipe for child in children if not child.pipe.closed], _TICK)
            for child in children:
                child.check(
                    replace(settings, replace=False) if started else settings, started or bool(signals)
                )
            if not started and (started := all(child.ready for child in children)):
                print(f"{_doing(listener, workers, role)} Press Ctrl-C to stop.", file=sys.stderr, flush=True)
    finally:
        if listener:
            listener.close()
        for job in ("quote", "learn"):  # the learner goes last, so that it takes the last outcomes
            _end([child.process for child in children if child.job == job and child.process])
        for number, handler in handlers.items():
            signal.signal(number, handler)


def listen(host: str, port: int, token: str | None) -> socket.socket:
    """Open the socket that all workers share. Any address but the loopback one needs a `token`."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    except (OSError, UnicodeError):
        raise ValueError(f"--host {host!r} is no address of this machine") from None
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not token and not ipaddress.ip_address(address[0]).is_loopback:
        raise ValueError(f"other machines can reach {host}, so requests need a token; set {TOKEN_VARIABLE}")
    listener, deadline = socket.socket(family, kind, protocol), time.monotonic() + _PORT_WAIT
    if os.name == "posix":  # on Windows, this option would let two services share the port
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    while True:
        try:
            listener.bind(address)
            listener.listen(_BACKLOG)
            return listener
        except OSError as error:
            if time.monotonic() > deadline:
                listener.close()
                raise OSError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
            time.sleep(_TICK / 4)


@dataclass
class _Child:
    """A process that runs the function `job` of `processes`, and says through a pipe how that goes."""

    job: str
    arguments: tuple
    process: Any = None
    pipe: Any = None
    ready: bool = False
    fault: str | None = None
    restart_at: float = 0.0

    def start(self, settings: Settings) -> None:
        self.pipe, theirs = _SPAWN.Pipe(duplex=False)
        self.process = _SPAWN.Process(target=_run, args=(self.job, settings, self.arguments, theirs))
        self.restart_at, self.fault = time.monotonic() + _RESTART_PAUSE, None
        with theirs:
            self.process.start()

    def check(self, settings: Settings, tolerant: bool) -> None:
        """Read the child's messages, and restart it if it has died. Unless `tolerant`, raise its fault."""
        try:
            while not self.pipe.closed and self.pipe.poll():
                self.fault = self.pipe.recv()
                self.ready |= self.fault is None
        except EOFError:
            self.pipe.close()
            self.process.join(_LAST_WAIT)  # it closes the pipe on its way out, before it has a status
            _end([self.process])
            name, code = "The learner" if self.job == "learn" else "A worker", self.process.exitcode
            if not tolerant and not self.ready and (self.fault or code > 0):
                raise ValueError(self.fault or f"{name} could not start.") from None
            with suppress(OSError):  # the log may be on a full disk
                print(f"{name} has ended ({self.fault or f'status {code}'}).", file=sys.stderr, flush=True)
        if self.pipe.closed and time.monotonic() >= self.restart_at:
            self.start(settings)


def _run(job: str, settings: Settings, arguments: tuple, pipe: Any) -> None:
    """Run in a child. SIGTERM stops it in good order, and so does the death of its parent."""
    stop, started = threading.Event(), threading.Event()

    def end() -> None:
        if not started.is_set():
            os._exit(0)
        stop.set()

    def ready() -> None:
        if not started.is_set():
            started.set()
            pipe.send(None)

    def watch_parent() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        end()

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the supervisor too, which keeps the order
    signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=end).start())
    threading.Thread(target=watch_parent, daemon=True).start()
    try:
        getattr(import_module("torchpricing.serving.processes"), job)(settings, stop, ready, *arguments)
    except (ValueError, OSError) as error:
        with suppress(OSError):
            pipe.send(str(error))
        sys.exit(1)


def _end(processes: list[Any]) -> None:
    running, deadline = [p for p in processes if p.pid is not None], time.monotonic() + _LAST_WAIT
    for process in running:
        if process.is_alive():
            process.terminate()
    for process in running:
        process.join(max(0.0, deadline - time.monotonic()))
        if process.is_alive():
            process.kill()
            process.join()


def _doing(listener: socket.socket | None, workers: int, role: str) -> str:
    if listener is None:
        return "Learning."
    host, port = listener.getsockname()[:2]
    who = f"{workers} worker{'s' * (workers > 1)}{' and a learner' * (role == 'all')}"
    return f"Serving on http://{f'[{host}]' if ':' in host else host}:{port} with {who}."
