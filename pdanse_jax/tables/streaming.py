"""Read a table in blocks of rows, or row by row, without waiting for what comes next."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from .decoding import peekable
from .delimited import delimited_blocks
from .faults import TableError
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


def file_blocks(path: str | os.PathLike[str], hints: Hints) -> Iterator[tuple[Table, bool]]:
    """The rows that `read_table` gives, in blocks, each with whether it is the last."""
    held: list[Table] = []  # a block with data, and the empty ones that may yet end the file
    with open(path, "rb") as file:
        for block in stream_blocks(file, str(path), hints, live=False):
            if len(block.blank) < len(block):
                yield from ((earlier, False) for earlier in held)
                held = []
            held.append(block)
    last, blank = held[0], set(held[0].blank)
    count = len(last)
    while count - 1 in blank:
        count -= 1
    if count == 0:
        raise TableError(f"{path} has no rows of numbers")
    if count < len(last) and last.lines is not None:
        last = replace(
            last,
            columns=[column[:count] for column in last.columns],
            shape=(count,),
            lines=last.lines[:count],
            blank=[row for row in last.blank if row < count],
        )
    yield last, True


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
