"""Lets an agent read frames as its log was read, without the agent importing the data layer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchpricing.agent import Agent
from torchpricing.core import Array, logger

if TYPE_CHECKING:  # the data layer is imported on first use, so that an agent on arrays never loads polars
    from torchpricing.data import Schema


class Encoder:
    """Turns a frame into x [B, F], its cost if that is wanted, and those of the `others` that it has."""

    def __init__(self, schema: "Schema") -> None:
        self.schema = schema

    def __call__(
        self, frame: Any, with_cost: bool, others: Sequence[str]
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
        return encoded.x, encoded.cost, found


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
    # An agent reads columns of codes itself.
    agent.schema, agent.encoder = schema.to_dict(), None if agent.problem.coded else Encoder(schema)
    agent.product_names = list(schema.products) or None
