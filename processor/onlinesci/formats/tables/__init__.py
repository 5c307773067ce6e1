"""Tables as users save them, to covariates and labels."""

from onlinesci.formats.tables.reader import Rows, read_table

__all__ = ["Rows", "read_table"]
