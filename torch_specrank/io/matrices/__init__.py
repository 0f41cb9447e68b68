"""Matrix files of every kind, tables among them."""

from .reader import MatrixFile, is_table

__all__ = ["MatrixFile", "is_table"]
