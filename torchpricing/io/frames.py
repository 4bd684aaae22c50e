"""Lets an agent read frames as its log was read, without the agent importing the data layer."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.agent.inputs import CURRENT_PRICE, REFERENCE
from torchpricing.core import Array, Problem, logger
from torchpricing.io import delegate

if TYPE_CHECKING:  # the data layer is imported on first use, so that an agent on arrays never loads polars
    from torchpricing.data import Encoded, Schema


class Encoder:
    """Turns a frame into x [B, F], its cost if that is wanted, and those of the `others` that it has."""

    def __init__(self, schema: "Schema", problem: Problem) -> None:
        self.schema, self.problem = schema, problem
        self.warn: Callable[[str], None] = logger.warning

    def __call__(
        self, frame: Any, with_cost: bool, others: Sequence[str], grow: bool
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        from torchpricing.data.tables.threads import polars_works

        if polars_works():
            encoded, found = _read(self.schema, frame, with_cost, others)
        else:  # pickling a polars frame needs its threads too
            frame = frame.to_dict(as_series=False) if hasattr(frame, "get_columns") else frame
            encoded, found = delegate.call(_read, self.schema, frame, with_cost, others)
        for warning in encoded.warnings:
            self.warn(warning)
        found |= self.known_prices(encoded)
        return self.with_new_levels(encoded, grow), encoded.cost, found

    def known_prices(self, encoded: "Encoded") -> dict[str, Array]:
        """Give the rows' reference prices [B], or else their items' current ones, where they are known."""
        schema = self.schema
        if schema.reference is not None:
            return {} if encoded.reference is None else {REFERENCE: encoded.reference}
        if schema.item is None:
            return {}
        codes = encoded.x[:, schema.coded_columns[schema.item]].astype(int)
        return {CURRENT_PRICE: self._current_prices[codes]}

    def with_new_levels(self, encoded: "Encoded", grow: bool) -> Array:
        """Return x, with the agent's codes for the levels that the log did not have. They join if `grow`."""
        for column, (rows, levels) in encoded.new_levels.items():
            encoded.x[rows, column] = self.problem.coded[column].encode(levels, grow)
        return encoded.x

    @cached_property
    def _current_prices(self) -> Array:
        return np.array([*self.schema.current_prices, np.nan])


def _read(
    schema: "Schema", frame: Any, with_cost: bool, others: Sequence[str]
) -> tuple["Encoded", dict[str, Array]]:
    from torchpricing.data import Table, read_table

    table = frame if isinstance(frame, Table) else read_table(frame, schema)
    found = {name: table.numbers(name, required=False) for name in others if table.has(name)}
    return schema.encode(table, with_cost=with_cost), found


def attach_schema(agent: Agent, schema: "Schema | Mapping[str, Any]") -> None:
    """Give the agent its columns: they are saved with it, and it reads frames as its log was read."""
    from torchpricing.data import Schema

    schema = schema if isinstance(schema, Schema) else Schema.from_dict(schema)
    if len(schema.feature_names) != agent.problem.n_features:
        raise ValueError(
            f"the schema makes {len(schema.feature_names)} columns, but the agent has "
            f"{agent.problem.n_features} features"
        )
    agent.name_features(schema.feature_names)
    for feature in (feature for feature in schema.features if feature.coded):
        agent.problem.coded[schema.coded_columns[feature.name]].adopt(feature.levels)
    # An agent itself reads the categories that the schema knows nothing of, as in a simulated market.
    known = len(schema.coded_columns) == len(agent.problem.coded)
    agent.schema, agent.encoder = schema.to_dict(), Encoder(schema, agent.problem) if known else None
    agent.product_names = list(schema.products) or None


def schema_of(agent: Agent) -> "Schema":
    """Return the agent's schema. An agent that was trained on arrays has the columns of its decision log."""
    from torchpricing.data import Schema

    if agent.schema is not None:
        return Schema.from_dict(agent.schema)
    problem = agent.problem
    names = agent.feature_names or [f"x{j}" for j in range(problem.n_features)]
    products = [f"product{k}" for k in range(problem.n_products)] if problem.n_products > 1 else ()
    return Schema.numeric(names, response="response", products=products)
