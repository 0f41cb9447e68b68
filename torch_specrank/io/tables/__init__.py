"""Delimited text, workbooks and Parquet files as rows of numbers."""

from .opening import open_table
from .options import TableOptions

__all__ = ["TableOptions", "open_table"]
