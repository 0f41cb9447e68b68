"""specrank video, and the pipeline from its source to its files."""

from .command import run

__all__ = ["run"]
