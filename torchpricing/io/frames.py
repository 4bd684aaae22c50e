"""Lets an agent read frames as its log was read, without the agent importing the data layer."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.agent.inputs import CURRENT_PRICE, REFERENCE
from torchpricing.core import Array, Problem, logger

if TYPE_CHECKING:  # the data layer is imported on first use, so that an agent on arrays never loads polars
    from torchpricing.data import Encoded, Schema


class Encoder:
    """Turns a frame into x [B, F], its cost if that is wanted, and those of the `others` that it has."""

    def __init__(self, schema: "Schema", problem: Problem) -> None:
        self.schema, self.problem = schema, problem

    def __call__(
        self, frame: Any, with_cost: bool, others: Sequence[str], grow: bool
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        from torchpricing.data import Table, read_table

        if isinstance(frame, dict):
            import polars as pl

            frame = pl.DataFrame({str(name): values for name, values in frame.items()}, strict=False)
        table = frame if isinstance(frame, Table) else read_table(frame, self.schema)
        encoded = self.schema.encode(table, with_cost=with_cost)
        for warning in encoded.warnings:
            logger.warning("%s", warning)
        found = {name: table.numbers(name, required=False) for name in others if table.has(name)}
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
