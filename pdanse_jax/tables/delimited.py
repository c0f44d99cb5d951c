"""Read CSV, TSV and other delimited text."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from .decoding import Lines
from .faults import TableError
from .layout import Layout, Row, find_layout, is_comment, split_rows
from .limits import MAX_CELLS, check_limit
from .numbers import TEXT
from .table import Table

SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000
_CHUNK_CELLS = 200_000


def read_delimited(file: BinaryIO, source: str, encoding: str | None, decimal: str | None) -> Table:
    text = Lines(file, source, encoding)
    lines = iter(text)
    sample = _sample(lines)
    layout = find_layout(sample, source, decimal)
    rows = data_rows(chain(sample, lines), layout, source)
    numbers, chunks, count = [], [], 0
    # Packing as we go takes a quarter of the memory that Python's strings would.
    while chunk := list(islice(rows, _CHUNK_CELLS // layout.width)):
        count += len(chunk) * layout.width
        check_limit(source, count, MAX_CELLS, "cells")
        numbers.append(np.array([number for number, _ in chunk]))
        chunks.append(np.array([cells for _, cells in chunk], dtype=TEXT))
    filled = np.flatnonzero(np.concatenate([(c != "").any(axis=1) for c in chunks] or [[]]))
    if not filled.size:
        raise TableError(f"{source} has no rows of numbers")
    end = filled[-1] + 1
    cells = np.concatenate(chunks)[:end]
    return as_table(source, cells, np.concatenate(numbers)[:end], layout, decimal, text.guessed)


def _sample(lines: Iterator[str]) -> list[str]:
    sample, size, count = [], 0, 0
    for line in lines:
        sample.append(line)
        size += len(line)
        count += bool(line.strip(",;\t\r\n "))
        if count >= SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) >= 10):
            break
    return sample


def data_rows(lines: Iterable[str], layout: Layout, source: str) -> Iterator[Row]:
    """The rows below the header, each with exactly one cell for every column."""
    width = layout.width
    below = islice(lines, layout.skip, None)
    for number, cells in split_rows(below, layout.delimiter, source, layout.skip):
        if not "".join(cells).strip("-"):
            # An empty line is only spacing, unless an empty cell would look the same.
            if len(cells) >= width or width == 1:
                yield number, [""] * width
        elif is_comment(cells, layout.starts_with_value):
            continue
        elif len(cells) < width or any(cells[width:]):
            expected = "the header has" if layout.header else "other rows have"
            raise TableError(f"{source}, line {number}: {len(cells)} cells, but {expected} {width}")
        elif cells[:width] == layout.header:
            raise TableError(
                f"{source}, line {number}: the header appears again. Give each recording as a "
                "file of its own, or add a sequence column"
            )
        else:
            yield number, cells[:width]


def as_table(
    source: str,
    cells: np.ndarray,
    lines: Sequence[int] | np.ndarray,
    layout: Layout,
    decimal: str | None,
    guessed_encoding: bool,
) -> Table:
    header = layout.header or [""] * layout.width
    return Table(
        source,
        names=[name or str(position) for position, name in enumerate(header, 1)],
        columns=list(cells.T),
        shape=(len(cells),),
        named=layout.header is not None,
        lines=lines,
        blank=np.flatnonzero((cells == "").all(axis=1)).tolist(),
        delimiter=layout.delimiter,
        decimal=decimal,
        guessed_encoding=guessed_encoding,
    )
