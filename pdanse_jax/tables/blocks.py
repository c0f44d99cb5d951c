"""Split the text below a header into cells.

pandas parses the long runs of regular rows. It passes over faults such as a short row, so any
other text is split row by row, where a fault can be given its line.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .faults import CellError, TableError
from .layout import COMMENT_MARKS, Layout, Row, is_comment, split_rows
from .numbers import COMMON_MISSING, TEXT, parse_numbers

if TYPE_CHECKING:
    from pandas import DataFrame

BULK_CHARACTERS = 50_000  # less is split sooner than pandas is imported
_HEAD_ROWS = 10
_NUMBER_BYTES = 32


@dataclass(frozen=True)
class Block:
    """Consecutive rows.

    Attributes:
        lines: each row's line number.
        blank: whether all of a row's cells are empty.
        head: the cells of the first rows.
        cells: by position, the columns that are held as text. The others are still in `text`.
        numbers: by position, the columns that pandas read as numbers.
    """

    text: str
    lines: np.ndarray
    blank: np.ndarray
    head: np.ndarray
    cells: dict[int, np.ndarray]
    numbers: dict[int, np.ndarray] = field(default_factory=dict)


def read_block(text: str, lines: range, layout: Layout, source: str) -> Iterator[Block]:
    """The rows of `text`, if it has any. Those above a fault come out before it is raised."""
    if len(text) >= BULK_CHARACTERS and (block := _regular_block(text, lines, layout)):
        yield block
        return
    rows: list[Row] = []
    fault = None
    try:
        for row in _data_rows(text, layout, source, lines.start - 1):
            rows.append(row)
    except TableError as error:
        fault = error
    if rows:
        cells = np.array([cells for _, cells in rows], dtype=TEXT)
        numbers, blank = np.array([number for number, _ in rows]), (cells == "").all(axis=1)
        yield Block(text, numbers, blank, cells[:_HEAD_ROWS], dict(enumerate(cells.T)))
    if fault:
        raise fault


def _data_rows(text: str, layout: Layout, source: str, above: int) -> Iterator[Row]:
    """Rows with exactly one cell for every column."""
    width = layout.width
    for number, cells in split_rows(io.StringIO(text), layout.delimiter, source, above):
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


def _parsed(text: str, layout: Layout, **options: Any) -> "DataFrame":
    import pandas

    return pandas.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
        header=None,
        engine="c",
        skipinitialspace=True,
        skip_blank_lines=layout.width > 1,
        keep_default_na=False,
        low_memory=False,
        **options,
    )


def _regular_block(text: str, lines: range, layout: Layout) -> Block | None:
    """None unless every line is one full row, with plain numbers wherever the first rows had."""
    width, numeric = layout.width, layout.numeric
    marks = [mark for mark in COMMENT_MARKS if mark[0] in text]
    if not numeric or any(f"\n{mark}" in "\n" + text or f" {mark}" in text for mark in marks):
        return None
    worded = sorted(set(range(width)) - set(numeric))
    try:
        frame = _parsed(
            text,
            layout,
            decimal=layout.decimal,
            dtype=dict.fromkeys(worded, object) or None,
            na_values=dict.fromkeys(numeric, COMMON_MISSING),
        )
    except (ValueError, OverflowError):
        return None
    columns = [column.to_numpy() for _, column in frame.items()]
    if len(columns) < width or any(columns[n].dtype.kind not in "biuf" for n in numeric):
        return None
    if any((extra != "").any() for extra in columns[width:]):
        return None
    numbers = {n: columns[n].astype(float, copy=False) for n in numeric}
    cells = {n: _stripped(columns[n], text) for n in worded}

    # pandas fills a short row up, so that its last cell looks empty.
    last = width - 1
    if (np.isnan(numbers[last]) if last in numbers else cells[last] == "").any():
        spaced = layout.delimiter == " "
        count = len(text.split()) if spaced else text.count(layout.delimiter) + len(frame)
        quoted = "".join(text.split('"')[1::2]) if '"' in text else ""
        if count != frame.size or layout.delimiter in quoted:
            return None
    kept = np.arange(len(lines))
    if len(frame) != len(lines):
        kept = np.flatnonzero([bool(line.strip(" ")) for line in text.split("\n")])
        if len(frame) != len(kept):
            return None
    blank = np.logical_and.reduce([np.isnan(column) for column in numbers.values()])
    if blank.any():
        texts, filler = text.split("\n"), layout.delimiter + ' "-'
        blank[blank] = [not texts[n].strip(filler) for n in kept[blank]]
    end = 0
    for _ in range(kept[:_HEAD_ROWS][-1] + 1):
        end = text.index("\n", end) + 1
    try:
        head = np.array([row for _, row in _data_rows(text[:end], layout, "", 0)], dtype=TEXT)
    except TableError:
        return None
    return Block(text, kept + lines.start, blank, head, cells, numbers)


def _spelled(text: str, layout: Layout, columns: list[int]) -> dict[int, np.ndarray]:
    """Columns of numbers as they are written. Bytes are quicker than objects, if they fit."""
    for dtype in (f"S{_NUMBER_BYTES}", object):
        frame = _parsed(text, layout, usecols=columns, dtype=dtype, na_filter=False)
        cells = {n: frame[n].to_numpy() for n in columns}
        if dtype is object or all(
            np.strings.str_len(c).max() < _NUMBER_BYTES for c in cells.values()
        ):
            break
    return {n: _stripped(column, text) for n, column in cells.items()}


def _stripped(cells: np.ndarray, text: str) -> np.ndarray:
    cells = cells.astype(TEXT)
    return np.strings.strip(cells) if " " in text or "\t" in text or not text.isascii() else cells


class TextColumns(Sequence[np.ndarray]):
    """The first `rows` cells of each column. A column of numbers is spelled out only on demand."""

    def __init__(self, blocks: Sequence[Block], layout: Layout, rows: int) -> None:
        self._blocks, self._layout, self._rows = blocks, layout, rows
        self._joined: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self._layout.width

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return [self[n] for n in index]
        if index not in self._joined:
            # Labels and stamps cost a pass each. Whoever wants more is given all in one.
            wanted = [index] if len(self._joined) < 3 else self._layout.numeric
            for block in self._blocks:
                if index not in block.cells:
                    block.cells.update(_spelled(block.text, self._layout, wanted))
            parts = [block.cells[index] for block in self._blocks]
            self._joined[index] = np.concatenate(parts)[: self._rows]
        return self._joined[index]

    def head(self, index: int) -> np.ndarray:
        return self._blocks[0].head[: self._rows, index]

    def numbers(self, index: int) -> np.ndarray | None:
        """None if the column needs a closer look, as for thousands separators or a fault."""
        mark, parts = self._layout.decimal, []
        for block in self._blocks:
            part, other = block.numbers.get(index), "," if mark == "." else "."
            if part is None and (np.strings.find(block.cells[index], other) < 0).all():
                with suppress(CellError):
                    part = parse_numbers(block.cells[index], mark, lambda: mark)
            if part is None:
                return None
            parts.append(part)
        return np.concatenate(parts)[: self._rows]
