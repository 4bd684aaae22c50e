"""What each of a service's processes does, from its start to its end."""

import gc
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import uvicorn

from torchpricing.serving.app import create_app
from torchpricing.serving.metrics import Traffic
from torchpricing.serving.settings import Settings
from torchpricing.serving.store import Store
from torchpricing.serving.worker import Worker

_KEEP_ALIVE = 75  # seconds, which is longer than load balancers keep an idle connection
_LAST_ANSWERS = 10  # seconds for the requests that are under way at a stop
_THREAD_TURN = 0.0002  # seconds; by default a request would wait 5 ms for a thread that loads a policy
_NICENESS = 5  # on a busy machine, quotes come before learning


def quote(
    settings: Settings,
    stop: threading.Event,
    ready: Callable[[], None],
    listener: socket.socket,
    traffic: Traffic,
) -> None:
    """Answer the requests that come to the `listener`, until `stop` is set."""
    _start_logging()
    app = create_app(Worker(Store(settings, create=True)), traffic, ready)
    gc.freeze()  # a full collection would otherwise walk all of torch, which takes a tenth of a second
    run_server(app, listener, stop)


def run_server(app: Callable, listener: socket.socket, stop: threading.Event) -> None:
    """Serve an application until `stop` is set. Requests are not logged."""
    limits = {"timeout_keep_alive": _KEEP_ALIVE, "timeout_graceful_shutdown": _LAST_ANSWERS}
    quiet = {"log_config": None, "access_log": False, "server_header": False, "proxy_headers": False}
    sys.setswitchinterval(_THREAD_TURN)
    server = uvicorn.Server(uvicorn.Config(app, ws="none", **limits, **quiet))  # type: ignore[arg-type]

    def stop_server() -> None:
        stop.wait()
        server.should_exit = True

    threading.Thread(target=stop_server, daemon=True).start()
    server.run([listener])


def learn(settings: Settings, stop: threading.Event, ready: Callable[[], None], stand_by: bool) -> None:
    """Learn until `stop` is set."""
    from torchpricing.serving import learner  # workers need no TensorBoard

    _start_logging()
    store = Store(settings, create=True, durable=False)
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    gc.freeze()
    learner.learn(store, stop, stand_by, ready)
    store.database.close()


def _start_logging() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
