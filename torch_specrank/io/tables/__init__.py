"""Delimited text as rows of numbers."""

from .reader import Table, TableOptions

__all__ = ["Table", "TableOptions"]
