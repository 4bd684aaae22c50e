"""The bodies of requests, as one agent needs them, and their translation into that agent's arguments."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Annotated, Any, NamedTuple, NotRequired

import numpy as np
from pydantic import AfterValidator, Field, StrictBool, TypeAdapter, ValidationError, WithJsonSchema
from pydantic.functional_validators import PlainValidator, WrapValidator
from typing_extensions import TypedDict

from torchpricing.agent import Agent, checks
from torchpricing.agent.inputs import as_frame
from torchpricing.agent.ledger.numbering import MOST_IDS
from torchpricing.core import LARGEST
from torchpricing.data.offers.features import Feature
from torchpricing.guardrails.rules import LIMITS
from torchpricing.io.frames import schema_of
from torchpricing.serving import rows

MOST_ROWS = 10_000
"""The most customers or outcomes in one request."""

_LONGEST_TEXT, _MOST_FAULTS, _REMEMBERED = 1000, 20, 1024
_SECONDS_A_DAY = 86_400
_Number = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
_TypedDict: Any = TypedDict  # the fields are known only once there is an agent


class RefusedError(Exception):
    """A request that changes nothing. Each of its `faults` is a place in the body and what is wrong there."""

    def __init__(self, status: int, *faults: tuple[Sequence[str | int], str]) -> None:
        self.status = status
        self.detail = [{"loc": list(place), "msg": fault, "type": "value_error"} for place, fault in faults]


class Customer(NamedTuple):
    """One customer's `columns` by name, and the cost and limits that are given for them as `values`."""

    columns: dict[str, Any]
    values: dict[str, list[float]]


class Messages:
    """Reads the bodies of requests for an `agent`.

    Each cell is brought into a plain form on its own. So its meaning cannot depend on the other customers
    that it is later priced with, or learned from.

    Attributes:
        n_products: The number of prices in a quote.
        customers_body: The type of a body with customers.
        outcomes_body: The type of a body with outcomes.
    """

    def __init__(self, agent: Agent) -> None:
        self._agent, self._schema = agent, (schema := schema_of(agent))
        self.n_products, self._gaps = agent.problem.n_products, agent.guardrails.allow_gaps
        self._features = {feature.name: feature for feature in schema.features}
        self._cell = lru_cache(_REMEMBERED)(self._read_cell)
        columns = dict(self._feature_fields())
        # A feature of a log may be called like an argument, as a flat's floor is, and is then only a feature.
        self._arguments = [
            n for n in ("cost", *LIMITS) if n not in columns or (n == "cost" and not agent.schema)
        ]
        for name in _names(*agent.guardrails.sources.values()):
            columns.setdefault(name, NotRequired[_Number | None])
        self._columns = list(columns)
        self._defaults = {"cost": schema.cost, "reference": (schema.reference,) if schema.reference else ()}
        self._response = lru_cache(_REMEMBERED, typed=True)(self._read_response)
        self.customers_body = _body("customers", _TypedDict("Customer", self._value_fields() | columns))
        self.outcomes_body = _body("outcomes", _TypedDict("Outcome", self._outcome_fields()))

    def customers(self, body: bytes) -> list[Customer]:
        """Read the customers of a request, or raise `RefusedError`."""
        listed = _validate(self.customers_body, body)["customers"]
        return [
            Customer({name: row[name] for name in self._columns if name in row}, self._values(row, i))
            for i, row in enumerate(listed)
        ]

    def outcomes(self, body: bytes) -> list[tuple[int, str]]:
        """Read each quote's id and its outcome, as the database holds it, or raise `RefusedError`."""
        nowhere = [0.0] * self.n_products
        return [
            (row["id"], rows.text({"y": row["response"], "sold_out": row.get("sold_out", nowhere)}))
            for row in _validate(self.outcomes_body, body)["outcomes"]
        ]

    def _feature_fields(self) -> Iterator[tuple[str, Any]]:
        for feature in self._schema.features:
            kind: Any = _Number if feature.fill is None else _Number | None
            read = partial(self._plain, feature)
            if feature.levels or feature.name in self._agent.levels:
                reader = read if feature.kind == "code" else _level
                kind = _read_by(reader, *({"type": name} for name in ("string", "number", "boolean", "null")))
            elif feature.kind == "date":
                kind = _read_by(read, {"type": "string", "format": "date"}, {"type": "null"})
            elif feature.fill is not None:
                kind = Annotated[kind, WrapValidator(partial(_number, read))]
            if feature.is_period:
                yield feature.name, NotRequired[kind]
            yield from ((name, kind) for name in feature.sources)

    def _plain(self, feature: Feature, value: Any) -> Any:
        return None if value is None else self._cell(feature.name, _text(value))

    def _read_cell(self, name: str, text: str) -> Any:
        """Read one text as the log's column was read, and give it as a level, a number or an ISO date."""
        feature = self._features[name]
        table = replace(as_frame({name: text}), learned=self._schema.habits)
        if feature.levels:
            texts, positions, _ = feature.read_levels(table)
            return texts[0] if positions[0] < 0 else feature.levels[positions[0]]
        value = float(feature.read(table)[0])
        if math.isnan(value) or feature.kind != "date":
            return None if math.isnan(value) else value
        return str(np.datetime64(round((value + feature.origin) * _SECONDS_A_DAY), "s"))

    def _value_fields(self) -> dict[str, Any]:
        """Return the fields of the cost and the limits, under their own names and under those of the log."""
        k = self.n_products
        each: Any = (
            _Number if k == 1 else Annotated[list[_Number], Field(min_length=k, max_length=k)] | _Number
        )
        fields: dict[str, Any] = dict.fromkeys(_names(*self._defaults.values()), NotRequired[_Number | None])
        return fields | dict.fromkeys(self._arguments, NotRequired[each | None])

    def _outcome_fields(self) -> dict[str, Any]:
        kinds: list[dict[str, Any]] = [{"type": name} for name in ("number", "boolean", "string")]
        if self.n_products > 1:
            kinds.append({"type": "array", "items": {"type": "number"}})
        return {
            "id": Annotated[int, Field(ge=0, lt=MOST_IDS), WrapValidator(_no_bool)],
            "response": _read_by(self._checked_response, *kinds),
            "sold_out": NotRequired[Annotated[StrictBool | list[StrictBool], AfterValidator(self._sold_out)]],
        }

    def _values(self, row: dict[str, Any], position: int) -> dict[str, list[float]]:
        """Return a customer's cost and limits [K], from their own fields or else from those of the log."""
        values = {}
        for name in ("cost", *LIMITS):
            value = row.get(name) if name in self._arguments else None
            if value is None and (sources := self._defaults.get(name)):
                value = [row.get(source) if isinstance(source, str) else source for source in sources]
                if None in value and (name == "cost" or not self._gaps):
                    place = "body", "customers", position, str(sources[value.index(None)])
                    raise RefusedError(422, (place, f"Field required, as it is the customer's {name}"))
            if value is not None or (
                self._gaps and name != "cost" and name in self._arguments and name in row
            ):
                listed = value if isinstance(value, list) else [value]
                values[name] = [math.nan if v is None else v for v in listed] * (
                    self.n_products // len(listed)
                )
        return values

    def _checked_response(self, value: Any) -> list[float]:
        cells = value if isinstance(value, list) else [value]
        if not isinstance(value, str) and not all(isinstance(cell, int | float) for cell in cells):
            raise ValueError(
                "a response is a number, true or false, a text as in the log, or a list of numbers"
            )
        return self._response(tuple(value) if isinstance(value, list) else value)

    def _read_response(self, value: Any) -> list[float]:
        """Read numbers as `Agent.observe` does, and text as the log's response column was read."""
        agent, schema = self._agent, self._schema
        if isinstance(value, str):
            y: Any = schema.encode_response({schema.response: [value[:_LONGEST_TEXT]]})
        elif isinstance(value, tuple):
            y = [value] if self.n_products > 1 else value
        elif self.n_products > 1 and (
            isinstance(value, bool) or any(name.isdigit() for name in schema.products)
        ):
            raise ValueError("give the product's name as text, or a list with a number for each product")
        else:
            y = [value]
        return (checks.responses(y, 1, agent.model, None)[0] + 0.0).tolist()

    def _sold_out(self, value: Any) -> list[float]:
        flags = checks.sold_out(value, 1, self._agent.model)
        return [0.0] * self.n_products if flags is None else flags[0].tolist()


def as_x(agent: Agent, customers: Sequence[dict[str, Any]]) -> Any:
    """Return the columns of some `customers` as the agent takes them. A column that one lacks has a gap."""
    if agent.feature_names is None and not any(agent.guardrails.sources.values()) and not agent.levels:
        return np.array([list(columns.values()) for columns in customers], dtype=np.float64)
    names = dict.fromkeys(name for columns in customers for name in columns)
    table = {name: [columns.get(name) for columns in customers] for name in names}
    return table or {"": [0] * len(customers)}  # with no features, a column still has to give the length


def _names(*sources: Sequence[Any]) -> list[str]:
    """List the `sources` that are the names of columns, and not numbers."""
    return [source for listed in sources for source in listed if isinstance(source, str)]


def _read_by(reader: Callable[[Any], Any], *kinds: dict[str, Any]) -> Any:
    """Return the type of a field that a `reader` checks, which clients see as one of these JSON `kinds`."""
    return Annotated[Any, PlainValidator(reader), WithJsonSchema({"anyOf": list(kinds)})]


def _body(name: str, row: Any) -> TypeAdapter:
    return TypeAdapter(_TypedDict(name.title(), {name: Annotated[list[row], Field(max_length=MOST_ROWS)]}))


def _validate(kind: TypeAdapter, body: bytes) -> Any:
    try:
        return kind.validate_json(body)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_context=False, include_input=False)[:_MOST_FAULTS]
        messages = ((("body", *f["loc"][:3]), f["msg"].removeprefix("Value error, ")) for f in faults)
        raise RefusedError(422, *messages) from None


def _text(value: Any) -> str:
    if isinstance(value, list | dict) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("Input should be one text or one finite number")
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"Input should have at most {_LONGEST_TEXT:,} characters")
    return text


def _level(value: Any) -> str | None:
    return None if value is None else _text(value)


def _number(read: Callable[[Any], Any], value: Any, plain: Callable[[Any], Any]) -> Any:
    return read(value) if isinstance(value, str) else plain(value)


def _no_bool(value: Any, plain: Callable[[Any], Any]) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be the id of a quote")
    return plain(value)
