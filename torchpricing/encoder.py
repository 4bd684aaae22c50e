"""Lets an agent read frames as its log was read, without the agent importing the data layer."""

import logging
from typing import Any

from torchpricing.data import Schema
from torchpricing.problem import Array

logger = logging.getLogger("torchpricing")


class Encoder:
    """A frame -> x [B, F], and the cost [B] or [B, K] if the schema has one and it is wanted."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def __call__(self, frame: Any, with_cost: bool) -> tuple[Array, Array | None]:
        encoded = self.schema.encode(frame, with_cost=with_cost)
        for warning in encoded.warnings:
            logger.warning("%s", warning)
        return encoded.x, encoded.cost
