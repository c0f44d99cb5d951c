"""Split the text below a header into cells.

pandas parses the long runs of regular rows. It passes over faults such as a short row, so any
other text is split row by row, where a fault can be given its line.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple, overload

import numpy as np

from .decoding import occurrences
from .faults import CellError, TableError
from .layout import COMMENT_MARKS, Layout, Row, is_comment, split_rows
from .numbers import COMMON_MISSING, TEXT, parse_numbers

BULK_CHARACTERS = 50_000  # less is split sooner than pandas is imported
_WORD = np.dtype("S32")  # far quicker than Python's strings; a longer cell is read again


class Block(NamedTuple):
    """Consecutive rows.

    Attributes:
        lines: each row's line number.
        blank: whether all of a row's cells are empty.
        cells: by position, the columns that are held as text. The others are still in `text`.
        numbers: by position, the columns that pandas read as numbers.
    """

    text: str
    lines: np.ndarray
    blank: np.ndarray
    cells: dict[int, np.ndarray]
    numbers: dict[int, np.ndarray]


def read_block(text: str, lines: range, layout: Layout) -> Iterator[Block]:
    """The rows of `text`, if it has any. Those above a fault come out before it is raised."""
    if len(text) >= BULK_CHARACTERS and (block := _regular_block(text, lines, layout)):
        yield block
        return
    rows: list[Row] = []
    fault = None
    try:
        for row in _data_rows(text, layout, lines.start):
            rows.append(row)
    except TableError as error:
        fault = error
    if rows:
        cells = np.array([cells for _, cells in rows], dtype=TEXT)
        numbers, blank = np.array([number for number, _ in rows]), (cells == "").all(axis=1)
        yield Block(text, numbers, blank, dict(enumerate(cells.T)), {})
    if fault:
        raise fault


def _data_rows(text: str, layout: Layout, first_line: int) -> Iterator[Row]:
    """Rows with exactly one cell for every column."""
    width, source = layout.width, layout.source
    for number, cells in split_rows(io.StringIO(text), layout.delimiter, source, first_line - 1):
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


def _parsed(
    text: str, layout: Layout, types: dict[int, np.dtype], only: list[int] | None = None
) -> dict[int, np.ndarray]:
    """The columns by position. If `only` some are wanted, they are given as they are written."""
    import pandas

    frame = pandas.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
        decimal=layout.decimal,
        header=None,
        usecols=only,
        dtype=types,
        skipinitialspace=" " in text,  # which slows it down
        skip_blank_lines=layout.width > 1,
        keep_default_na=False,
        na_filter=not only,
        na_values=[word for word in COMMON_MISSING if word[-1:] in text],
        low_memory=False,
    )
    return {n: column.to_numpy() for n, column in frame.items()}


def _regular_block(text: str, lines: range, layout: Layout) -> Block | None:
    """None unless every line is one full row, with plain numbers wherever the first rows had."""
    width, numeric = layout.width, set(layout.numeric)
    marks = [mark for mark in COMMENT_MARKS if mark[0] in text]
    if not numeric or any(f"\n{mark}" in "\n" + text or f" {mark}" in text for mark in marks):
        return None
    padded = max(width, text.count(layout.delimiter, 0, text.index("\n")) + 1)
    types = {n: np.dtype(float) if n in numeric else _WORD for n in range(padded)}
    try:
        columns = _parsed(text, layout, types)
    except ValueError:
        return None
    if not width <= len(columns) <= padded or any(columns[n].any() for n in columns if n >= width):
        return None
    numbers = {n: columns[n] for n in numeric}
    worded = set(range(width)) - set(numeric)
    cells = {n: columns[n] for n in worded if not columns[n][:, None].view("u1")[:, -1].any()}

    # pandas fills a short row up, so that its last cell looks empty.
    last, count = columns[width - 1], len(columns[0])
    if (last == b"" if last.dtype == _WORD else np.isnan(last)).any():
        spaced = layout.delimiter == " "
        found = len(text.split()) if spaced else occurrences(layout.delimiter, text) + count
        quoted = "".join(text.split('"')[1::2]) if '"' in text else ""
        if found != count * len(columns) or layout.delimiter in quoted:
            return None
    kept = np.arange(lines.start, lines.stop)
    if count != len(lines):
        kept = lines.start + np.flatnonzero([bool(line.strip(" ")) for line in text.split("\n")])
        if count != len(kept):
            return None
    blank = np.logical_and.reduce([np.isnan(column) for column in numbers.values()])
    if blank.any():
        texts, filler = text.split("\n"), layout.delimiter + ' "-'
        blank[blank] = [not texts[n - lines.start].strip(filler) for n in kept[blank]]
    return Block(text, kept, blank, cells, numbers)


class TextColumns(Sequence[np.ndarray]):
    """The first `rows` cells of each column. A column of numbers is spelled out only on demand."""

    def __init__(self, blocks: Sequence[Block], layout: Layout, rows: int) -> None:
        self._blocks, self._layout, self._rows = blocks, layout, rows
        self._joined: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self._layout.width

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, index: slice) -> list[np.ndarray]: ...
    def __getitem__(self, index: int | slice) -> np.ndarray | list[np.ndarray]:
        if isinstance(index, slice):
            return [self[n] for n in range(len(self))[index]]
        index = range(len(self))[index]
        if index not in self._joined:
            parts = [self._cells(block, index) for block in self._blocks]
            self._joined[index] = np.concatenate(parts)[: self._rows]
        return self._joined[index]

    def _cells(self, block: Block, index: int) -> np.ndarray:
        if index not in block.cells:
            # Labels and stamps cost a pass each. Whoever wants more is given all in one.
            wanted = [index] if len(self._joined) < 3 else [*range(len(self))]
            types = dict.fromkeys(wanted, np.dtype(object))
            block.cells.update(_parsed(block.text, self._layout, types, wanted))
        cells, text = block.cells[index].astype(TEXT, copy=False), block.text
        return (
            np.strings.strip(cells) if " " in text or "\t" in text or not text.isascii() else cells
        )

    @cached_property
    def head(self) -> np.ndarray:
        """The cells of the first rows."""
        block = self._blocks[0]
        rows = islice(_data_rows(block.text, self._layout, block.lines[0]), min(self._rows, 10))
        return np.array([cells for _, cells in rows], dtype=TEXT)

    def fill(self, index: int, numbers: np.ndarray) -> bool:
        """False if the column needs a closer look, as for thousands separators or a fault."""
        mark, ends = self._layout.decimal, np.cumsum([len(block.lines) for block in self._blocks])
        for block, own in zip(self._blocks, np.split(numbers, ends[:-1]), strict=True):
            part, other = block.numbers.get(index), "," if mark == "." else "."
            if part is None and (np.strings.find(self._cells(block, index), other) < 0).all():
                with suppress(CellError):
                    part = parse_numbers(self._cells(block, index), mark, lambda: mark)
            if part is None:
                return False
            own[:] = part[: len(own)]
        return True
