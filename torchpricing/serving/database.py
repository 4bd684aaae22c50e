"""The service's tables, and connections to SQLite or PostgreSQL that commit durably or fail clearly."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy import BigInteger, Column, Double, LargeBinary, Text

FORMAT = 1
PATIENCE = 8
"""The seconds that a connection, a lock or a statement may take."""

_LOCK_RETRY = 0.0003  # seconds; SQLite's own waits grow to 100 ms, which would show in the slowest answers
_CREATION_LOCK = 0x746F726368  # any number, for PostgreSQL's advisory lock
_NOW = {
    "sqlite": "(julianday('now') - 2440587.5) * 86400.0",
    "postgresql": "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)",
}
_Key = BigInteger().with_variant(sa.Integer, "sqlite")  # SQLite orders a table by an INTEGER key alone


def _counter(name: str) -> Column:
    return Column(name, BigInteger, nullable=False, default=0)


_TABLES = sa.MetaData()
service = sa.Table(
    "service",  # It has one row. Every write updates that row first, which puts all writes in one order.
    _TABLES,
    Column("format", sa.Integer, nullable=False),
    Column("uid", Text, nullable=False),
    Column("agent", Text, nullable=False),  # the checksum of the agent's file
    _counter("oldest_id"),  # quotes before it were made by another agent
    _counter("next_id"),
    _counter("quoted"),
    _counter("observed"),
    Column("learner", Text),  # who holds the learner's place
    Column("heartbeat", Double),
    _counter("learned"),
    Column("learning", Text),  # the agent's metrics, as JSON
    Column("policy", Text),  # a key of `states`, or NULL while the agent's file is the latest
    _counter("policy_version"),
    Column("published_at", Double),
    Column("checkpoint", Text),  # the same for the learner's whole state
    _counter("checkpoint_next_id"),
    _counter("checkpoint_learned"),
)
quotes = sa.Table(
    "quotes",
    _TABLES,
    Column("id", _Key, primary_key=True, autoincrement=False),
    Column("quoted_at", Double, nullable=False),
    Column("customer", Text),  # JSON, or NULL for a quote that came in the agent's file
    Column("decision", Text, nullable=False),  # JSON: the cost, the bounds, the price and how it came about
    Column("propensity", Double, nullable=False),
)
outcomes = sa.Table(
    "outcomes",
    _TABLES,
    Column("number", _Key, primary_key=True, autoincrement=False),  # from 1, in the order of arrival
    Column("id", BigInteger, nullable=False, unique=True),
    Column("outcome", Text, nullable=False),  # JSON: the responses, and whether each sold out
    Column("observed_at", Double, nullable=False),
    Column("next_id", BigInteger, nullable=False),  # the quotes before this id came before the outcome
)
requests = sa.Table(
    "requests",
    _TABLES,
    Column("key", Text, primary_key=True),  # a digest of the Idempotency-Key
    Column("customers", Text, nullable=False),  # a digest too
    Column("answer", Text, nullable=False),
    Column("first_id", BigInteger, nullable=False, index=True),
)
states = sa.Table(
    "states",
    _TABLES,
    Column("key", Text, primary_key=True),
    Column("part", sa.Integer, primary_key=True, autoincrement=False),
    Column("data", LargeBinary, nullable=False),
)


class UnavailableError(OSError):
    """The database cannot be used now. A write that ends in this error may or may not have been committed."""


class Database:
    """Connections to one database.

    Args:
        url: A PostgreSQL URL, or a SQLite file's URL or path.
        create: Whether a missing SQLite file is made.
        durable: Whether a commit waits for the disk. The learner's need not, as it can do its work again.

    Attributes:
        name: What messages call the database. It holds no password.
        now: The database's own clock, in seconds, which all machines share.
    """

    def __init__(self, url: str, create: bool = False, durable: bool = True) -> None:
        try:
            parsed = sa.make_url(url) if "://" in url else sa.URL.create("sqlite", database=url)
        except (sa.exc.ArgumentError, ValueError):
            raise ValueError("--db is no valid URL; write it as postgresql://user@host/name") from None
        self.path: Path | None = None
        self._durable, kind = durable, parsed.get_backend_name()
        if kind == "sqlite":
            self._engine = self._open_sqlite(parsed.database or ":memory:", create)
        elif kind in ("postgresql", "postgres"):
            self._engine = self._open_postgresql(parsed)
        else:
            raise ValueError(f"--db names a {kind} database, but it must be SQLite or PostgreSQL")
        self.name = str(self.path or f"{parsed.database} on {parsed.host or 'this machine'}")
        self.now = sa.literal_column(_NOW[self._engine.dialect.name], Double)

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """Give a connection, and turn any failure of the database into `UnavailableError`."""
        try:
            if self.path and not os.path.samestat(self.path.stat(), self._file):
                raise FileNotFoundError  # SQLite would go on writing to a file that has lost its name
            with self._engine.connect() as connection:
                yield connection
        except FileNotFoundError:
            raise UnavailableError(f"the database {self.name} has been moved or replaced") from None
        except (sa.exc.DBAPIError, sa.exc.TimeoutError, self._engine.dialect.loaded_dbapi.Error) as error:
            # Only the first line is kept, since the others can quote a customer's row.
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise UnavailableError(f"the database {self.name} cannot be used: {cause}") from None

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """Give a connection in a transaction, which is committed if the block ends without an error."""
        with self.read() as connection, connection.begin():
            if self.path:
                _when_free(connection.connection.driver_connection, "BEGIN IMMEDIATE")
            yield connection

    def prepare(self, statement: Any) -> Callable[[sa.Connection, Any], Any]:
        """Compile a statement that runs all the time, as SQLAlchemy's work on a call is most of its cost.

        The result takes a connection and a dict of parameters, or a list of dicts, and returns the cursor.
        """
        sql = str(statement.compile(self._engine))

        def execute(connection: sa.Connection, values: Any) -> Any:
            cursor = connection.connection.cursor()
            (cursor.executemany if isinstance(values, list) else cursor.execute)(sql, values)
            return cursor

        return execute

    def let_others_write(self) -> None:
        """Pause between two writes of a long job, since SQLite keeps no queue for its lock."""
        time.sleep(3 * _LOCK_RETRY)

    def create_tables(self, connection: sa.Connection) -> None:
        """Make the tables that are missing. Other processes that do so wait until the transaction ends."""
        if not self.path:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_CREATION_LOCK)))
        _TABLES.create_all(connection)

    def close(self) -> None:
        """Close all connections."""
        self._engine.dispose()

    def _open_sqlite(self, name: str, create: bool) -> sa.Engine:
        if name == ":memory:":
            raise ValueError("--db needs a file, as a database in memory would lose the quotes")
        if sqlite3.sqlite_version_info < (3, 35):
            raise ValueError(f"the service needs SQLite 3.35, and this Python has {sqlite3.sqlite_version}")
        self.path = path = Path(name).expanduser().resolve()
        if not path.exists():
            if not create:
                raise ValueError(f"there is no database {path}; serve the agent first, or name it with --db")
            path.touch(0o600)  # it will hold customers' features
        self._file = path.stat()

        def connect() -> sqlite3.Connection:
            uri = f"{path.as_uri()}?mode=rw"
            connection = sqlite3.connect(
                uri, PATIENCE, isolation_level=None, check_same_thread=False, uri=True
            )
            _when_free(connection, "PRAGMA journal_mode=WAL")
            connection.execute(f"PRAGMA synchronous={'FULL' if self._durable else 'NORMAL'}")
            connection.execute("PRAGMA secure_delete=ON")  # pruned rows are overwritten
            return connection

        return sa.create_engine(
            "sqlite://", creator=connect, poolclass=sa.QueuePool, paramstyle="named", hide_parameters=True
        )

    def _open_postgresql(self, url: sa.URL) -> sa.Engine:
        # These limits free the service's row when a machine that has locked it freezes or is cut off.
        waits = {
            "connect_timeout": PATIENCE,
            "tcp_user_timeout": 1000 * PATIENCE,
            "keepalives_idle": PATIENCE,
        }
        engine = sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args={name: value for name, value in waits.items() if name not in url.query},
            isolation_level="READ COMMITTED",
            pool_pre_ping=True,
            hide_parameters=True,
        )

        @sa.event.listens_for(engine, "connect")
        def set_limits(connection: Any, _: object) -> None:
            connection.execute(f"SET lock_timeout = {1000 * PATIENCE}")
            connection.execute(f"SET idle_in_transaction_session_timeout = {500 * PATIENCE}")
            if connection.execute("SHOW synchronous_commit").fetchone()[0] == "off":
                connection.execute("SET synchronous_commit = on")
            connection.commit()

        return engine


def _when_free(connection: Any, statement: str) -> None:
    """Run a statement that needs SQLite's lock, and ask for that lock often."""
    deadline = time.monotonic() + PATIENCE
    connection.execute("PRAGMA busy_timeout=0")
    try:
        while True:
            try:
                connection.execute(statement)
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
            time.sleep(_LOCK_RETRY)
    finally:
        with suppress(sqlite3.Error):
            connection.execute(f"PRAGMA busy_timeout={1000 * PATIENCE}")
