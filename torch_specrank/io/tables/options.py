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
    #: A row of numbers is a sample, even if it is named like a total or starts like a comment.
    all_rows: bool = False
    #: The column that tells a log's time.
    time: str | None = None
    #: A machine's log: on and off are numbers, and a sensor may send text for a while.
    is_log: bool = False
    #: Names that are kept, if the table has them.
    wanted: tuple[str, ...] = ()
