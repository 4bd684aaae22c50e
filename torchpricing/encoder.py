"""Lets an agent read frames as its log was read, without the agent importing the data layer."""

import logging
from collections.abc import Sequence
from typing import Any

from torchpricing.data import Schema, Table, read_table
from torchpricing.problem import Array

logger = logging.getLogger("torchpricing")


class Encoder:
    """A frame -> x [B, F], the cost if the schema has one and it is wanted, and the `others` present."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def __call__(
        self, frame: Any, with_cost: bool, others: Sequence[str]
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        table = frame if isinstance(frame, Table) else read_table(frame, self.schema)
        encoded = self.schema.encode(table, with_cost=with_cost)
        for warning in encoded.warnings:
            logger.warning("%s", warning)
        found = {name: table.numbers(name, required=False) for name in others if table.has(name)}
        return encoded.x, encoded.cost, found
