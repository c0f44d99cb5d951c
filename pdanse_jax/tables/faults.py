"""How the readers complain."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class TableError(ValueError):
    """A file cannot be read without guessing. The message names the file, place and cause."""


class TableWarning(UserWarning):
    """A file was read under an assumption that the user should check."""


class OrientationWarning(TableWarning):
    """Nothing shows whether time runs down a matrix or across it."""


class CellError(ValueError):
    """A fault in one row of a column. The table adds the file, line and column."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


@contextmanager
def naming_damage(source: str, kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every kind, none of which names it."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:
        raise TableError(f"{source} is a damaged {kind} file: {error}") from None


def warn(message: str, kind: type[TableWarning] = TableWarning) -> None:
    warnings.warn(message, kind, stacklevel=2)


def quoted(text: str) -> str:
    """Text from a file, short and without control characters, for use in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
