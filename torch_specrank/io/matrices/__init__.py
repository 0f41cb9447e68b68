"""Matrix files of every kind, tables among them."""

from .reader import MatrixFile

__all__ = ["MatrixFile"]
