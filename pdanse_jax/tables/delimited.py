"""Read CSV, TSV and other delimited text, whole or in blocks of rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO

import numpy as np

from .blocks import Block, TextColumns, read_block
from .decoding import Text
from .faults import TableError
from .hints import Hints
from .layout import Layout, ends_in_data, find_layout
from .limits import MAX_CELLS, MAX_LINE, check_limit
from .names import column_names
from .numbers import proven_marks
from .table import Table

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000


def read_delimited(
    file: IO[bytes], source: str, hints: Hints, delimiter: str | None = None, lines: int = 0
) -> Table:
    """`lines`, if they have been counted, let a table be refused before it fills the memory."""
    text = Text(file, source, hints.encoding, live=False)
    layout, pieces = _laid_out(text, source, hints, delimiter, live=False)
    check_limit(source, (lines - layout.skip) * layout.width, MAX_CELLS, "cells")
    blocks, count = [], 0
    for block in _blocks(pieces, text, layout, source):
        count += len(block.lines) * layout.width
        check_limit(source, count, MAX_CELLS, "cells")
        blocks.append(block)
    if all(block.blank.all() for block in blocks):
        raise TableError(f"{source} has no rows of numbers")
    return _table(blocks, layout, source, hints.decimal, text.guessed, trim=True)


def delimited_blocks(file: IO[bytes], source: str, hints: Hints, live: bool) -> Iterator[Table]:
    """Tables of consecutive rows. A `live` stream's rows are given out as soon as they arrive."""
    text = Text(file, source, hints.encoding, live)
    layout, pieces = _laid_out(text, source, hints, None, live)
    decimal, block = hints.decimal, None
    for block in _blocks(pieces, text, layout, source):
        # Once rows have shown their decimal commas, a later `1,234` is no longer in doubt.
        if decimal is None and "," in block.text:
            head = chain.from_iterable(block.head[:, layout.numeric])
            decimal = "," if proven_marks(head) == {","} else None
        yield _table([block], layout, source, decimal, text.guessed, trim=False)
    if block is None:
        raise TableError(f"{source} has no rows of numbers")


def _laid_out(
    text: Text, source: str, hints: Hints, delimiter: str | None, live: bool
) -> tuple[Layout, Iterator[str]]:
    """The layout that the first lines show, and the text below the header."""
    above = max(hints.skip, hints.header or 0)
    header: list[str] = []
    lines: list[str] = []
    sample: list[str] = []
    pieces = iter(text)
    for piece in pieces:
        arrived = piece.split("\n")[:-1]
        passed = text.lines - len(arrived)
        if hints.header and passed < hints.header <= text.lines:
            header = [arrived[hints.header - passed - 1] + "\n"]
        lines += arrived[max(above - passed, 0) :]
        sample, is_full = _sample(lines)
        if is_full or (live and sample and ends_in_data(header + sample, hints.decimal)):
            break
    if above and not sample:
        raise TableError(f"{source} has nothing below line {above}")
    layout = find_layout(header + sample, source, hints, delimiter, above - len(header))
    below = "\n".join([*lines[layout.skip - above :], ""])
    return layout, chain([below], pieces)


def _sample(lines: Iterable[str]) -> tuple[list[str], bool]:
    sample, size, count = [], 0, 0
    for line in lines:
        sample.append(line + "\n")
        size += len(line) + 1
        count += bool(line.strip(",;\t "))
        if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) >= 10):
            return sample, True
    return sample, False


def _blocks(pieces: Iterator[str], text: Text, layout: Layout, source: str) -> Iterator[Block]:
    above = layout.skip
    for piece in pieces:
        while (
            _ends_in_quotes(piece, layout.delimiter)
            and len(piece) < 4 * MAX_LINE
            and (more := next(pieces, ""))
        ):
            piece += more
        yield from read_block(piece, range(above + 1, text.lines + 1), layout, source)
        above = text.lines


def _ends_in_quotes(piece: str, delimiter: str) -> bool:
    """Whether a quoted cell runs on into the next piece. A quote as in 5" opens no cell."""
    last = piece.rfind('"')
    return last >= 0 and piece[last - 1] in delimiter + " \n" and piece.count('"') % 2 == 1


def _table(
    blocks: Sequence[Block],
    layout: Layout,
    source: str,
    decimal: str | None,
    guessed_encoding: bool,
    trim: bool,
) -> Table:
    blank = np.concatenate([block.blank for block in blocks])
    rows = len(blank) - int(np.argmin(blank[::-1])) * trim
    header = layout.header or [""] * layout.width
    return Table(
        source,
        names=column_names(header),
        columns=TextColumns(blocks, layout, rows),
        shape=(rows,),
        named=layout.header is not None,
        lines=np.concatenate([block.lines for block in blocks])[:rows],
        blank=np.flatnonzero(blank[:rows]).tolist(),
        delimiter=layout.delimiter,
        decimal=decimal,
        guessed_encoding=guessed_encoding,
        nameless=[n for n, name in enumerate(header) if not name and layout.header],
    )
