"""The service's routes, and the checks that every request passes first."""

import asyncio
import hmac
import time
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from torchpricing.core import logger
from torchpricing.serving import openapi
from torchpricing.serving.database import UnavailableError
from torchpricing.serving.messages import RefusedError
from torchpricing.serving.metrics import Scrape, Traffic
from torchpricing.serving.settings import TOKEN_VARIABLE
from torchpricing.serving.worker import Worker

MOST_BYTES = 2**20
"""The largest body of a request."""


def create_app(worker: Worker, traffic: Traffic, on_ready: Callable[[], None] = lambda: None) -> FastAPI:
    """Build the web application of a `worker`, which counts its `traffic` and calls `on_ready` once."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        task = asyncio.create_task(worker.run())
        on_ready()
        yield
        task.cancel()

    # The pages that browse the API are left out, as they load scripts from elsewhere.
    app = FastAPI(lifespan=lifespan, docs_url=None, redoc_url=None)
    app.router.redirect_slashes = False

    async def quote(request: Request) -> Response:
        return _json(await worker.quote(await _body(request), request.headers.get("idempotency-key")))

    async def observe(request: Request) -> Response:
        return _json(await worker.observe(await _body(request)))

    async def recommend(request: Request) -> Response:
        return _json(worker.recommend(await _body(request)))

    async def status(_: Request) -> Response:
        return JSONResponse(await worker.status())

    async def health(_: Request) -> Response:
        await worker.status()
        return JSONResponse({"status": "ok"})

    async def metrics(_: Request) -> Response:
        found = None
        with suppress(UnavailableError):
            found = await worker.status()
        return Response(Scrape(traffic, found).text(), media_type=CONTENT_TYPE_LATEST)

    for method, routes in {"POST": (quote, observe, recommend), "GET": (status, health, metrics)}.items():
        for route in routes:
            app.router.add_route(f"/{route.__name__}", route, methods=[method])
    token = worker.store.settings.token
    described = openapi.describe(worker.messages, secured=token is not None)
    app.openapi = lambda: described  # type: ignore[method-assign]
    app.add_middleware(_Gate, token=token, traffic=traffic)
    return app


class _Gate:
    """Lets in the requests that may come in, turns every error into JSON, and counts the answers."""

    def __init__(self, app: ASGIApp, token: str | None, traffic: Traffic) -> None:
        self.app, self.token, self.traffic = app, token and token.encode(), traffic

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started = time.perf_counter()

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                self.traffic.add(scope["path"], message["status"], time.perf_counter() - started)
            await send(message)

        try:
            self._admit(scope["path"], dict(scope["headers"]))
            return await self.app(scope, receive, counted)
        except ClientDisconnect:
            return None
        except RefusedError as error:
            headers = {"WWW-Authenticate": "Bearer"} if error.status == 401 else None
            answer = JSONResponse({"detail": error.detail}, error.status, headers)
        except UnavailableError:  # the cause goes to the log, as /health is open to all
            fault = "the database cannot be used just now; send the request again"
            answer = JSONResponse({"detail": fault}, 503, {"Retry-After": "1"})
        except Exception as error:  # its message is not logged, as it may quote a customer's features
            place = "".join(traceback.format_tb(error.__traceback__))
            logger.error("%s failed with %s:\n%s", scope["path"], type(error).__name__, place)
            answer = JSONResponse({"detail": f"the service failed with {type(error).__name__}"}, 500)
        return await answer(scope, receive, counted)

    def _admit(self, path: str, headers: dict[bytes, bytes]) -> None:
        if self.token and path != "/health":
            scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), self.token):
                raise RefusedError(401, (("header", "Authorization"), "send the service's bearer token"))
        elif (
            not self.token and b"origin" in headers
        ):  # any web page can make a browser post to its own machine
            raise RefusedError(403, (("header", "Origin"), f"a browser needs a token; set {TOKEN_VARIABLE}"))


async def _body(request: Request) -> bytes:
    """Read a body, whatever its content type, and stop as soon as it is too large."""
    body = b""
    async for chunk in request.stream():
        body += chunk
        if max(len(body), int(request.headers.get("content-length", 0))) > MOST_BYTES:
            raise RefusedError(413, (("body",), f"a request may have {MOST_BYTES:,} bytes; send fewer rows"))
    return body


def _json(text: str) -> Response:
    return Response(text, media_type="application/json")
