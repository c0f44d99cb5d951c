"""What a user can say about a file, where guessing fails."""

from typing import NamedTuple


class Hints(NamedTuple):
    """None leaves the matter to the reader. `read_table` explains each field."""

    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    skip: int = 0
    sheet: str | None = None
    time_along: str | None = None
