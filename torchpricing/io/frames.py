"""Give an agent the schema of its log, or make up the one that its own columns imply."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchpricing.agent import Agent

if TYPE_CHECKING:  # the schema is imported on first use, so that an agent on arrays never loads polars
    from torchpricing.data import Schema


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
    # A schema that knows nothing of the agent's categories, as in a simulated market, serves only for files.
    known = len(schema.coded_columns) == len(agent.problem.coded)
    agent.schema, agent.encoder = schema.to_dict(), schema.encoder() if known else None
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
