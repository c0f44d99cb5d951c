"""Read CSV, TSV and other delimited text, whole or in blocks of rows."""

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import IO

import numpy as np

from .blocks import Block, read_block
from .decoding import Text
from .faults import TableError, warn
from .hints import Hints
from .layout import COMMENT_MARKS, ends_in_data, find_layout
from .limits import MAX_CELLS, MAX_LINE, check_limit
from .names import column_names
from .numbers import proven_marks
from .table import Table
from .text_columns import TextColumns

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000
_END_BYTES = 2**14
_ENOUGH_LINES = 30  # among fewer, the last is too often the shortest by chance
_JOINED_PIECES = 4  # each call to pandas costs as much as a few thousand rows
_THREADS = min(os.cpu_count() or 1, 4)


class Delimited:
    """A text table, laid out as its first lines show. A `live` one waits for few of them."""

    def __init__(
        self, file: IO[bytes], source: str, hints: Hints, live: bool = False, delimiter: str = ""
    ) -> None:
        self._text, self._decimal = Text(file, source, hints.encoding, live), hints.decimal
        above = max(hints.skip, hints.header or 0)
        header: list[str] = []
        lines: list[str] = []
        sample: list[str] = []
        pieces = iter(self._text)
        for piece in pieces:
            arrived = [f"{line}\n" for line in piece.decode().split("\n")[:-1]]
            passed = self._text.lines - len(arrived)
            if hints.header and passed < hints.header <= self._text.lines:
                header = [arrived[hints.header - passed - 1]]
            lines += arrived[max(above - passed, 0) :]
            sample, is_full = _sample(lines)
            if is_full or (live and sample and ends_in_data(header + sample, hints.decimal)):
                break
        if above and not sample:
            raise TableError(f"{source} has nothing below line {above}")
        self._layout = find_layout(header + sample, source, hints, delimiter, above - len(header))
        self._below = chain(["".join(lines[self._layout.skip - above :]).encode()], pieces)

    def whole(self, lines: int = 0) -> Table:
        """`lines`, if they have been counted, let it be refused before it fills the memory."""
        layout, parsed = self._layout, []
        # pandas releases the interpreter's lock while it parses.
        with ThreadPoolExecutor(_THREADS) as pool:
            for text, span in self._pieces(_JOINED_PIECES):
                cells = (max(lines, span.stop - 1) - layout.skip) * layout.width
                check_limit(layout.source, cells, MAX_CELLS, "cells")
                parsed.append(pool.submit(list, read_block(text, span, layout)))
                if len(parsed) >= 2 * _THREADS:  # a fault ends the reading soon
                    parsed[-2 * _THREADS].result()
        return self._table([block for blocks in parsed for block in blocks.result()], is_last=True)

    def parts(self) -> Iterator[tuple[Table, bool]]:
        """The rows of `whole` in bounded memory, each part with whether it is the last."""
        held: list[Block] = []  # a block with data, and the empty ones that may yet end the file
        for block in self._blocks():
            if held and not block.blank.all():
                yield self._table(held), False
                held = []
            held.append(block)
        yield self._table(held, is_last=True), True

    def arrivals(self) -> Iterator[Table]:
        """Whichever rows have arrived, as soon as they have."""
        blocks = self._blocks()
        yield self._table([*islice(blocks, 1)])  # to have none is an error
        yield from (self._table([block]) for block in blocks)

    def _blocks(self) -> Iterator[Block]:
        for text, span in self._pieces():
            for block in read_block(text, span, self._layout):
                # Once rows have shown their decimal commas, a later `1,234` is no longer in doubt.
                if self._decimal is None and b"," in text:
                    head = TextColumns([block], self._layout, len(block.lines)).head
                    marks = proven_marks(chain.from_iterable(head[:, self._layout.numeric]))
                    self._decimal = "," if marks == {","} else None
                yield block

    def _pieces(self, joined: int = 1) -> Iterator[tuple[bytes, range]]:
        """The text below the header, cut between rows, with its line numbers."""
        above, end = self._layout.skip, b""
        for first in self._below:
            piece = b"".join([first, *islice(self._below, joined - 1)])
            while (
                _ends_in_quotes(piece, self._layout.delimiter)
                and len(piece) < (joined + 3) * MAX_LINE
                and (more := next(self._below, b""))
            ):
                piece += more
            yield piece, range(above + 1, self._text.lines + 1)
            above, end = self._text.lines, (end + piece[-_END_BYTES:])[-_END_BYTES:]
        if self._text.is_unfinished and _lacks_decimals(
            end.rstrip().splitlines()[1:], self._layout.decimal
        ):
            warn(
                f"{self._layout.source}, line {above}: the file seems to be cut off in this row, "
                "whose last value is shorter than those above. If so, delete the row"
            )

    def _table(self, blocks: Sequence[Block], is_last: bool = False) -> Table:
        layout = self._layout
        if not blocks or (is_last and all(block.blank.all() for block in blocks)):
            raise TableError(f"{layout.source} has no rows of numbers")
        blank = np.concatenate([block.blank for block in blocks])
        rows = len(blank) - int(np.argmin(blank[::-1])) * is_last
        header = layout.header or [""] * layout.width
        return Table(
            layout.source,
            names=column_names(header),
            columns=TextColumns(blocks, layout, rows),
            shape=(rows,),
            named=layout.header is not None,
            lines=np.concatenate([block.lines for block in blocks])[:rows],
            blank=np.flatnonzero(blank[:rows]).tolist(),
            delimiter=layout.delimiter,
            decimal=self._decimal,
            guessed_encoding=self._text.guessed,
            nameless=[n for n, name in enumerate(header) if not name and layout.header],
        )


def _sample(lines: list[str]) -> tuple[list[str], bool]:
    size = count = 0
    for end, line in enumerate(lines, 1):
        size += len(line)
        count += bool(line.strip(",;\t \n"))
        if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and end >= 10):
            return lines[:end], True
    return lines, False


def _lacks_decimals(lines: list[bytes], mark: str) -> bool:
    """Whether the last line ends in fewer decimals than every line above it."""
    decimals = re.compile(re.escape(mark).encode() + rb"\d+$")
    counts = [len(found[0]) if (found := decimals.search(line)) else 0 for line in lines]
    is_cut = len(counts) > _ENOUGH_LINES and counts[-1] < min(counts[:-1])
    return is_cut and not lines[-1].decode().startswith(COMMENT_MARKS)


def _ends_in_quotes(piece: bytes, delimiter: str) -> bool:
    """Whether a quoted cell runs on into the next piece. A quote as in 5" opens no cell."""
    last = piece.rfind(b'"')
    opens = last >= 0 and piece[last - 1] in f"{delimiter} \n".encode()
    return opens and piece.count(b'"') % 2 == 1
