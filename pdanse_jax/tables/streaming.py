"""Read a table in blocks of rows, or row by row, without waiting for what comes next."""

from collections.abc import Iterator
from typing import IO

from .decoding import peekable
from .delimited import delimited_blocks
from .hints import Hints
from .reading import is_text, read_stream
from .table import Table


def stream_blocks(file: IO[bytes], source: str, hints: Hints, live: bool) -> Iterator[Table]:
    """Tables of consecutive rows: plain text in bounded memory, and other formats whole.

    If the file is `live`, a block is whatever has arrived, and the layout is settled by the
    first block that holds data.
    """
    with peekable(file) as stream:
        if is_text(stream.peek(16)) and hints.time_along != "columns":
            yield from delimited_blocks(stream, source, hints, live)
        else:
            yield read_stream(stream, source, hints)


def stream_rows(
    file: IO[bytes],
    source: str,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: int = 0,
) -> Iterator[Table]:
    """A table of one row for each row of `file`, as soon as its line has ended."""
    for block in stream_blocks(file, source, Hints(encoding, decimal, header, skip), live=True):
        yield from block.rows()
