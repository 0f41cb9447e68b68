"""Imports of optional packages, with a message that says how to get them."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports that ``extra`` provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, from the '{extra}' extra of torch-specrank. "
            f'In a clone, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
