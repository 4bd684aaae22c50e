"""What the processes of a service are started with. It loads no torch, and nor does the supervisor."""

from dataclasses import dataclass, field
from pathlib import Path

TOKEN_VARIABLE, DATABASE_VARIABLE = "TORCHPRICING_TOKEN", "TORCHPRICING_DB"


@dataclass(frozen=True)
class Settings:
    """One agent and its database.

    Attributes:
        path: The agent's file.
        content: Its bytes. They are read once, so that a restarted process gets the same agent.
        database: The database's URL.
        trust: Whether to import the user's own code that the file names.
        replace: Whether this agent may take the place of another one in the database.
        token: The bearer token that requests must carry, if any.
        logdir: Where the learner writes for TensorBoard.
    """

    path: Path
    content: bytes = field(repr=False)
    database: str = field(repr=False)
    trust: bool = False
    replace: bool = False
    token: str | None = field(default=None, repr=False)
    logdir: Path | None = None
