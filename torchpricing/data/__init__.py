"""Reading logs of offers, and files of customers and outcomes, as people save them."""

from typing import TYPE_CHECKING

from torchpricing.lazy import lazy_names

from .errors import DataError
from .offers.encoder import Encoded
from .spec import LogSpec, ReadOptions
from .tables.table import Table

if TYPE_CHECKING:
    from .offers.log import OfferLog, read_log
    from .offers.schema import Schema, read_table
    from .writing.csv_files import write_csv

__all__ = ["DataError", "Encoded", "LogSpec", "OfferLog", "ReadOptions", "Schema", "Table"]
__all__ += ["read_log", "read_table", "write_csv"]

# These need polars, which an agent does not, so each is imported on first use.
_HOMES = {"OfferLog": "offers.log", "read_log": "offers.log", "write_csv": "writing.csv_files"}
_HOMES |= {"Schema": "offers.schema", "read_table": "offers.schema"}
__getattr__ = lazy_names(__name__, {name: f"data.{home}:{name}" for name, home in _HOMES.items()})
