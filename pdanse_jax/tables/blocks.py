"""Split the text below a header into cells.

`data_rows` says what a line is, and gives a fault its line. pandas parses long stretches, and
leaves to `data_rows` whatever is not plainly a row of data.
"""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .decoding import occurrences
from .faults import TableError
from .layout import COMMENT_MARKS, Layout, Row, is_comment, split_rows
from .numbers import COMMON_MISSING, TEXT

BULK_CHARACTERS = 50_000  # less is split sooner than pandas is imported


class Block(NamedTuple):
    """Consecutive rows.

    Attributes:
        text: UTF-8, which begins on line `start`.
        lines: each row's line number.
        blank: whether all of a row's cells are empty.
        cells: by position, the columns that are held as text, or as pandas' untrimmed bytes.
        numbers: by position, the columns that pandas read as numbers.
    """

    text: bytes
    start: int
    lines: np.ndarray
    blank: np.ndarray
    cells: dict[int, np.ndarray]
    numbers: dict[int, np.ndarray]

    def spell(self, layout: Layout, columns: list[int], kind: str = "S32") -> None:
        """Read columns again, as they are written."""
        for n, cells in _parsed(self.text, layout, dict.fromkeys(columns, kind), True).items():
            if _is_cut(cells):
                self.spell(layout, [n], "O")
            else:
                cells = cells[self.lines - self.start]
                self.cells[n] = np.strings.strip(cells.astype(TEXT)) if kind == "O" else cells


def read_block(text: bytes, lines: range, layout: Layout) -> Iterator[Block]:
    """The rows of `text`, if it has any. Those above a fault come out before it is raised."""
    if len(text) >= BULK_CHARACTERS and layout.numeric and layout.delimiter.isascii():
        if block := _in_bulk(text, lines, layout):
            yield block
            return
        # Halving keeps one odd row from slowing down the rest.
        top = text[: text.rfind(b"\n", 0, len(text) // 2) + 1]
        if top and top.count(b'"') % 2 == 0:
            yield from read_block(top, lines[: (count := top.count(b"\n"))], layout)
            yield from read_block(text[len(top) :], lines[count:], layout)
            return
    rows: list[Row] = []
    fault = None
    try:
        for row in data_rows(text, layout, lines.start):
            rows.append(row)
    except TableError as error:
        fault = error
    if rows:
        cells = np.array([cells for _, cells in rows], dtype=TEXT)
        numbers, blank = np.array([number for number, _ in rows]), (cells == "").all(axis=1)
        yield Block(text, lines.start, numbers, blank, dict(enumerate(cells.T)), {})
    if fault:
        raise fault


def data_rows(text: bytes, layout: Layout, first_line: int = 1) -> Iterator[Row]:
    """Rows with exactly one cell for every column."""
    width, source = layout.width, layout.source
    lines = map(bytes.decode, io.BytesIO(text))
    for number, cells in split_rows(lines, layout.delimiter, source, first_line - 1):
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
    text: bytes, layout: Layout, types: dict[int, str], as_written: bool = False
) -> dict[int, np.ndarray]:
    """The columns in `types`, with a row for every line."""
    import pandas

    delimiter, codes = layout.delimiter, np.frombuffer(text, "u1")
    before_spaces = codes[np.flatnonzero(codes == ord(" ")) - 1].tobytes() if b" " in text else b""
    frame = pandas.read_csv(
        # pandas takes the width from the first row.
        io.BytesIO(delimiter.join("0" * len(layout.types)).encode() + b"\n" + text),
        sep=r"\s+" if delimiter == " " else delimiter,
        decimal=layout.decimal,
        header=None,
        usecols=[*types] if as_written else None,
        dtype={n: np.dtype(kind) for n, kind in types.items()},
        # Skipping spaces slows it down.
        skipinitialspace=delimiter.encode() in before_spaces or b"\n" in before_spaces,
        skip_blank_lines=False,
        keep_default_na=False,
        na_filter=not as_written,
        na_values=COMMON_MISSING,
        low_memory=False,
    )
    return {n: column.to_numpy()[1:] for n, column in frame.items()}


def _is_cut(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "S" and bool(cells[:, None].view("u1")[:, -1].any())


def _in_bulk(text: bytes, lines: range, layout: Layout) -> Block | None:
    """None unless there is a row, no fault, and plain numbers wherever the first rows had them."""
    try:
        with np.errstate(invalid="ignore"):  # `inf` among whole numbers
            columns = [*_parsed(text, layout, dict(enumerate(layout.types))).values()]
        if len(columns[0]) != len(lines):  # a quoted cell spans lines
            return None
        doubted = np.flatnonzero(_doubted(text, columns, layout))
        texts = np.array(text.split(b"\n"), object)[doubted].tolist() if len(doubted) else []
        rows = {line: [*data_rows(line + b"\n", layout)] for line in set(texts)}
    except (ValueError, OverflowError):
        return None
    kept, blank = np.ones(len(lines), bool), np.zeros(len(lines), bool)
    kept[doubted] = [bool(rows[line]) for line in texts]
    blank[doubted] = [any(not any(cells) for _, cells in rows[line]) for line in texts]
    held = dict(enumerate(columns if kept.all() else [column[kept] for column in columns]))
    numbers = {n: held.pop(n) for n in layout.numeric}
    cells = {n: column for n, column in held.items() if not _is_cut(column)}
    numbered = np.arange(lines.start, lines.stop)[kept]
    return Block(text, lines.start, numbered, blank[kept], cells, numbers) if kept.any() else None


def _doubted(text: bytes, columns: list[np.ndarray], layout: Layout) -> np.ndarray:
    """The rows that may be empty, short, long or comments, all of which pandas passes over."""
    firsts = {n: c.view("u1")[:: c.itemsize] for n, c in enumerate(columns) if c.dtype.kind == "S"}
    void = [firsts[n] <= ord("-") if n in firsts else np.isnan(c) for n, c in enumerate(columns)]
    doubts = [np.all(void, axis=0), *(firsts[n] > 0 for n in range(layout.width, len(columns)))]
    doubts += [firsts[0] == ord(mark[0]) for mark in COMMENT_MARKS if 0 in firsts]
    # A short row looks as if its last cell were empty.
    last = void[layout.width - 1]
    if last.any() and _count_cells(text, columns, layout) != len(last) * len(columns):
        doubts.append(last)
    return np.any(doubts, axis=0)


def _count_cells(text: bytes, columns: list[np.ndarray], layout: Layout) -> int | None:
    """None if quotes hide the number."""
    mark, is_quoted = layout.delimiter, b'"' in text
    if is_quoted and (mark in (" ", layout.decimal) or any(map(_is_cut, columns))):
        return None
    if mark == " ":
        return len(text.split())
    quoted = [column.tobytes() for column in columns if is_quoted and column.dtype.kind == "S"]
    return occurrences(mark, text) - occurrences(mark, b"".join(quoted)) + len(columns[0])
