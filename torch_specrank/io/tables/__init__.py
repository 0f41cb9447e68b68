"""Delimited text, workbooks and Parquet files as rows of numbers."""

from .options import TableOptions
from .reader import Table
from .sources import source_of

__all__ = ["Table", "TableOptions", "source_of"]
