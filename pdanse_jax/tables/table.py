"""One file's columns, found by name and converted only when asked for."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np

from .dates import date_readings, is_date, is_date_and_clock
from .decoding import other_readings
from .faults import CellError, TableError, quoted, warn
from .limits import MAX_VALUES, check_limit
from .names import canonical, listed, matching, numbered, without_unit
from .numbers import (
    TEXT,
    as_text,
    is_missing,
    is_number,
    parse_numbers,
    usual_mark,
    with_decimal_points,
)
from .text_columns import TextColumns


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of one file.

    Attributes:
        source: the file's name, for messages.
        names: one for each column. Where the file names none, they are "1", "2", ...
        columns: numbers or text, each of which broadcasts to `shape`.
        shape: (rows,), or (sequences, steps) for an array file. Rows are counted through both.
        named: whether the names came from the file.
        lines: the line on which each row of a text file begins.
        blank: the rows of a text file in which every cell is empty.
        delimiter: a text file's delimiter.
        decimal: the decimal mark, if the user stated it.
        guessed_encoding: whether the code page of the text is unknown.
        unusable: for each array that gave no columns, the reason.
        nameless: the positions, from 0, that a header leaves empty.
    """

    source: str
    names: Sequence[str]
    columns: Sequence[np.ndarray]
    shape: tuple[int, ...]
    named: bool = True
    lines: Sequence[int] | np.ndarray | None = None
    blank: Sequence[int] = ()
    delimiter: str = ","
    decimal: str | None = None
    guessed_encoding: bool = False
    unusable: dict[str, str] = field(default_factory=dict)
    nameless: Sequence[int] = ()

    def __len__(self) -> int:
        return prod(self.shape)

    def with_names(self, names: Sequence[str]) -> "Table":
        return replace(self, names=list(names), named=True)

    def rows(self) -> Iterator["Table"]:
        """A table for each row."""
        columns = [*map(self._flat, self.columns)]
        decimal, blank = self.decimal or ("," if self._usual_mark == "," else None), set(self.blank)
        for row in range(len(self)):
            yield replace(
                self,
                columns=[column[row : row + 1] for column in columns],
                shape=(1,),
                lines=[row + 1 if self.lines is None else self.lines[row]],
                blank=[0] * (row in blank),
                decimal=decimal,
            )

    def find(self, name: str) -> str | None:
        """The file's spelling of `name`, or None if it has no such column."""
        full, bare = canonical(name), canonical(without_unit(name))
        # A unit may be stated on one side only.
        keys = ((full, False), (full, True), (bare, False))
        found = [name] * self.names.count(name)
        found = found or next(filter(None, map(self._spellings.get, keys)), [])
        if len(found) > 1:
            raise TableError(
                f"{self.source}: {len(found)} columns could be {quoted(name)}: {listed(found)}"
            )
        return found[0] if found else None

    def select(self, patterns: Sequence[str]) -> list[str]:
        """The columns that names, stems, wildcard patterns or positions (from 1) stand for."""
        chosen = [name for pattern in patterns for name in self._expand(pattern)]
        if len(set(chosen)) < len(chosen):
            twice = next(name for name in chosen if chosen.count(name) > 1)
            raise TableError(f"{self.source}: column {quoted(twice)} is chosen twice")
        return chosen

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """(rows, len(names)) float64, with NaN where a value is missing."""
        check_limit(self.source, len(self) * len(names), MAX_VALUES, "values")
        values = np.empty((len(names), len(self))).T
        for index, name in enumerate(names):
            with np.errstate(invalid="ignore", over="ignore"):
                values[:, index] = self._numbers(name)
        return values

    def head(self, name: str) -> list[str]:
        """A column's first few cells that are not missing, as text."""
        position, columns = self._position(name), self.columns
        cells = columns.head[:, position] if isinstance(columns, TextColumns) else columns[position]
        return [cell for cell in map(str, cells[:10].ravel()[:10].tolist()) if not is_missing(cell)]

    def is_numeric(self, name: str) -> bool:
        """Whether `numbers` can read the column."""
        with suppress(TableError):
            return all(map(is_number, self.head(name))) and self.numbers([name]).size > 0
        return False

    def stamp_columns(self, name: str) -> list[str]:
        """The column, with the other half of its stamps if date and clock time are apart."""
        position, own = self._position(name), self.head(name)[:1]
        dates = [other for other in self.names if own and ":" in own[0] and "date" in other.lower()]
        for other in (*self.names[max(position - 1, 0) : position + 2], *dates):
            for pair in ([other, name], [name, other]):
                date, clock = ("".join(self.head(part)[:1]) for part in pair)
                if is_date_and_clock(date, clock, pair[0]):
                    return pair
        return [name]

    def labels(self, name: str) -> np.ndarray:
        """A column to copy into an output: an array's numbers as they are, otherwise text."""
        column = self._column(name)
        if self.guessed_encoding and not all(cell.isascii() for cell in column.tolist()):
            warn(
                f"{self.source} is not UTF-8, so column {quoted(name)} was read as Windows-1252: "
                "if it comes out garbled, name the code page with --encoding"
            )
        return column

    def times(self, name: str) -> np.ndarray:
        """Like `labels`, but numbers get a decimal point, as the rest of an output has."""
        if len(self.stamp_columns(name)) > 1:
            return np.concatenate([*map(as_text, self._stamps(name))])
        column = self._column(name)
        if column.dtype == TEXT and (np.strings.find(column, ",") >= 0).any():
            with suppress(CellError):
                return with_decimal_points(column, self.decimal, lambda: self._usual_mark)
        return self.labels(name)

    def time_readings(self, name: str) -> list[np.ndarray]:
        """A time column as numbers, dates in seconds: twice, if day and month may be swapped.

        Whole numbers that are too long for float64, such as nanoseconds since 1970, are int64.
        """
        cells = self.head(name) or self._column(name)
        first = next((cell for cell in map(str, cells) if not is_missing(cell)), "")
        if is_date(first) or len(self.stamp_columns(name)) > 1:
            with self._locating(name):
                return date_readings(self._stamps(name))
        times = self._numbers(name)
        if (np.abs(times) > 2**53).any():
            if (column := times if times.dtype.kind != "f" else self._column(name)).dtype == TEXT:
                column = column.copy()
                column[list(self.blank)] = 0
            with suppress(ValueError, OverflowError):
                return [column.astype(float if column.dtype.kind == "f" else np.int64)]
        return [times.astype(float)]

    def fault(self, row: int, name: str, cause: str) -> TableError:
        """An error that points at one cell."""
        if self.lines is not None:
            place = f"line {self.lines[row]}"
        else:
            place = f"index {[int(n) for n in np.unravel_index(row, self.shape)]}"
        return TableError(f"{self.source}, {place}, column {quoted(name)}: {cause}")

    def absent(self, name: str) -> TableError:
        """An error that says why there is no column `name`."""
        for array, reason in self.unusable.items():
            if canonical(array) == canonical(name) or numbered(array, [name]):
                return TableError(f"{self.source}: array {quoted(array)} {reason}")
        if not self.named:
            return TableError(
                f"{self.source} has no header, so no column {quoted(name)}: add a header, or "
                f"choose among its {len(self.names)} columns by position, counted from 1"
            )
        return TableError(
            f"{self.source} has no column {quoted(name)}: it has {listed(self.names)}"
        )

    def _expand(self, pattern: str) -> list[str]:
        if name := self.find(pattern):
            return [name]
        if span := re.fullmatch(r"([1-9]\d{0,8})(?:-([1-9]\d{0,8}))?", pattern):
            first, last = int(span[1]), int(span[2] or span[1])
            found = list(self.names[first - 1 : last]) if last <= len(self.names) else []
        elif "*" in pattern or "?" in pattern:
            found = matching(pattern, self.names)
        else:
            found = numbered(pattern, self.names) if canonical(pattern) else []
        if not found:
            raise self.absent(pattern)
        return found

    def _position(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise self.absent(name)
        return self.names.index(found)

    def _numbers(self, name: str) -> np.ndarray:
        texts, position = self.columns, self._position(name)
        if isinstance(texts, TextColumns) and (found := texts.numbers(position)) is not None:
            return found
        if (column := self._column(name)).dtype != TEXT:
            return column
        with self._locating(name):
            return parse_numbers(column, self.decimal, lambda: self._usual_mark)

    def _stamps(self, name: str) -> Iterator[np.ndarray]:
        halves = [column_pieces(self, half) for half in self.stamp_columns(name)]
        for date, *clocks in zip(*halves, strict=True):
            for clock in clocks:
                if {date.dtype.kind, clock.dtype.kind} != {"S"}:
                    date, clock = as_text(date).astype(TEXT), as_text(clock)
                date, clock = np.strings.strip(date), np.strings.strip(clock)
                empty, space = np.array(["", " "], date.dtype.kind)
                date = np.where((date == empty) | (clock == empty), empty, date + space + clock)
            yield date

    def _column(self, name: str) -> np.ndarray:
        return self._flat(self.columns[self._position(name)])

    def _flat(self, cells: np.ndarray) -> np.ndarray:
        return cells if cells.shape == (len(self),) else np.broadcast_to(cells, self.shape).ravel()

    @contextmanager
    def _locating(self, name: str) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise self.fault(error.row, name, str(error)) from None

    @cached_property
    def _spellings(self) -> dict[tuple[str, bool], list[str]]:
        """The names by their canonical spelling, and whether that leaves out the unit."""
        spellings: dict[tuple[str, bool], list[str]] = {}
        for name in self.names:
            readings = {name} | (other_readings(name) if self.guessed_encoding else set())
            keys = {(canonical(reading), False) for reading in readings}
            for key in keys | {(canonical(without_unit(name)), True)}:
                spellings.setdefault(key, []).append(name)
        return spellings

    @cached_property
    def _usual_mark(self) -> str:
        texts = [column.ravel() for column in self.columns if column.dtype == TEXT]
        texts += [cells[np.strings.find(cells, ",") >= 0] for cells in texts]
        return usual_mark([cell for cells in texts for cell in cells[:1000]], self.delimiter)


def column_pieces(table: Table, name: str) -> list[np.ndarray]:
    """A column in consecutive pieces, which may be untrimmed bytes."""
    if isinstance(table.columns, TextColumns):
        return table.columns.pieces(table._position(name))
    return [table._column(name)]
