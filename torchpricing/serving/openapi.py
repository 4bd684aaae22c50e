"""The service's description in OpenAPI 3.1, with the fields of its own agent's customers."""

from typing import Any, NotRequired

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from torchpricing import __version__
from torchpricing.serving.messages import Messages

_TypedDict: Any = TypedDict  # a price is one number or a list, as the agent has it
_ERRORS = {
    "401": "The bearer token is missing or wrong.",
    "413": "The body is too large.",
    "422": "A field is wrong, and nothing has changed.",
    "503": "The database cannot be used just now. Send the request again.",
}


class Observed(TypedDict):
    """How many of the outcomes were new, and how many the service had already."""

    accepted: int
    repeated: int


class Status(TypedDict):
    """How far quoting and learning have come."""

    quoted: int
    observed: int
    learned: int
    backlog: int
    staleness_seconds: float
    learner_alive: bool
    learner_silent_seconds: float | None
    policy_version: int
    policy_age_seconds: float
    worker_policy_version: int
    next_id: int
    learning: dict[str, float | None]


class Health(TypedDict):
    """The service can quote."""

    status: str


class Fault(TypedDict):
    """A place in the request, and what is wrong there."""

    loc: list[str | int]
    msg: str
    type: NotRequired[str]


class Error(TypedDict):
    """Why a request failed."""

    detail: list[Fault] | str


def describe(messages: Messages, secured: bool) -> dict[str, Any]:
    """Return the document for a service that reads these `messages`, and asks for a token if `secured`."""
    price = float if messages.n_products == 1 else list[float]
    rows = {"Quote": {"id": int, "price": price, "explored": bool}, "Recommendation": {"price": price}}
    answers = [_TypedDict(f"{n}s", {"quotes": list[_TypedDict(n, row)]}) for n, row in rows.items()]  # type: ignore[misc]
    kinds = {kind.__name__: TypeAdapter(kind) for kind in (*answers, Observed, Status, Health, Error)}
    kinds |= {"Customers": messages.customers_body, "Outcomes": messages.outcomes_body}
    references, components = TypeAdapter.json_schemas(
        [(name, "validation", kind) for name, kind in kinds.items()],
        ref_template="#/components/schemas/{model}",
    )

    def content(kind: str) -> dict[str, Any]:
        return {"content": {"application/json": {"schema": references[kind, "validation"]}}}

    def operation(name: str, summary: str, answer: str, body: str | None = None) -> dict[str, Any]:
        errors = {code: text for code, text in _ERRORS.items() if body or code in ("401", "503")}
        errors |= {"409": "A quote already has another outcome."} if body == "Outcomes" else {}
        responses = {code: {"description": text} | content("Error") for code, text in errors.items()}
        responses["200"] = {"description": "Success."} | content(answer)
        described = {"operationId": name, "summary": summary, "responses": responses}
        return described | ({"requestBody": {"required": True} | content(body)} if body else {})

    quote = operation("quote", "Price customers, and keep the quotes open", "Quotes", "Customers")
    key = {"name": "Idempotency-Key", "in": "header", "schema": {"type": "string"}}
    quote["parameters"] = [key | {"description": "Requests with the same key get the same quotes."}]
    text = {"description": "Success.", "content": {"text/plain": {"schema": {"type": "string"}}}}
    paths = {
        "/quote": {"post": quote},
        "/recommend": {
            "post": operation("recommend", "Price without exploring", "Recommendations", "Customers")
        },
        "/observe": {"post": operation("observe", "Report the outcomes of quotes", "Observed", "Outcomes")},
        "/status": {"get": operation("status", "Tell how far learning has come", "Status")},
        "/health": {
            "get": operation("health", "Tell whether the service can quote", "Health") | {"security": []}
        },
        "/metrics": {
            "get": {"operationId": "metrics", "summary": "For Prometheus", "responses": {"200": text}}
        },
    }
    schemes = {"token": {"type": "http", "scheme": "bearer"}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "torchpricing", "version": __version__},
        "paths": paths,
        "components": {"schemas": components["$defs"], "securitySchemes": schemes},
        "security": [{"token": []}] if secured else [],
    }
