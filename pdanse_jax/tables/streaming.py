"""Read a table in blocks of rows, or row by row, without waiting for what comes next."""

import io
from collections.abc import Iterator
from typing import IO, cast

from .delimited import Delimited
from .hints import Hints
from .reading import is_text, read_stream
from .table import Table


def stream_blocks(file: IO[bytes], source: str, hints: Hints) -> Iterator[Table]:
    """Plain text as its rows arrive, and other formats whole. The caller closes the file."""
    buffered = file if hasattr(file, "peek") else io.BufferedReader(cast(io.RawIOBase, file))
    stream = cast(io.BufferedReader, buffered)
    try:
        if is_text(stream.peek(16)) and hints.time_along != "columns":
            yield from Delimited(stream, source, hints, live=True).arrivals()
        else:
            yield read_stream(stream, source, hints)
    finally:
        if stream is not file and not file.closed:
            stream.detach()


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
    for block in stream_blocks(file, source, Hints(encoding, decimal, header, skip)):
        yield from block.rows()
