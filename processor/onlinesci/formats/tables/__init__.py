"""Tables as users save them, to covariates and labels."""

from onlinesci.formats.tables.detect import open_table
from onlinesci.formats.tables.events import Rows
from onlinesci.formats.tables.reader import read_side_by_side, read_table

__all__ = ["Rows", "open_table", "read_side_by_side", "read_table"]
