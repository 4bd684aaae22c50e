"""Reading logs of offers, and files of customers and outcomes, as people save them."""

from .errors import DataError
from .offers.log import OfferLog, read_log
from .offers.schema import Encoded, Schema, read_table
from .spec import LogSpec, ReadOptions
from .tables.table import Table
from .writing.csv_files import write_csv

__all__ = ["DataError", "Encoded", "LogSpec", "OfferLog", "ReadOptions", "Schema", "Table"]
__all__ += ["read_log", "read_table", "write_csv"]
