"""How a table is to be read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """What the user or the format has said, where the text doesn't."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    #: The first line has the names, and all others are data.
    names_first: bool = False
    #: A machine's log: on and off are numbers, and a sensor may send text for a while.
    is_log: bool = False
    #: Names that are kept, if the table has them.
    wanted: tuple[str, ...] = ()
