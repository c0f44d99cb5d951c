"""From the files on the command line to the arrays that the library takes."""

import io
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import click
import numpy as np

from .._core.row import Row
from ..tables import Table, TableError, read_table, split_sequences
from ..tables.array_columns import doubt_orientation
from ..tables.faults import OrientationWarning
from ..tables.hints import Hints
from ..tables.names import listed
from ..tables.numbers import TEXT, is_number
from ..tables.reading import is_text, read_stream
from .bookkeeping import without_total
from .columns import UNKNOWN_STATE, Columns, choose_columns, named_like, usual_truth
from .messages import counted
from .options import DataOptions, stated_variances
from .timing import Arrays, Pace, elapsed, with_steps

STANDARD_INPUT = "standard input"


@dataclass(frozen=True)
class Recordings:
    """One entry for each sequence: its arrays by the library's names, and its copied columns."""

    columns: Columns
    arrays: list[Arrays]
    copied: list[Arrays]
    pace: Pace = field(default_factory=Pace)

    def listed(self, name: str) -> list[np.ndarray] | None:
        """None if there is no such part."""
        return [arrays[name] for arrays in self.arrays] if name in self.arrays[0] else None

    def get(self, name: str) -> np.ndarray | list[np.ndarray] | None:
        """`listed`, but (N, T, ...) if the lengths are equal."""
        parts = self.listed(name)
        return np.stack(parts) if parts and len(set(map(len, parts))) == 1 else parts

    def rows(self, ragged: bool = False) -> Row:
        """The arguments of the library's functions."""
        return Row._make(map(self.listed if ragged else self.get, Row._fields))

    def timed(self, columns: Columns) -> "Recordings":
        """With the time steps where `columns` say that the model takes them."""
        return replace(self, columns=columns, arrays=[with_steps(a, columns) for a in self.arrays])

    def first(self) -> "Recordings":
        return replace(self, arrays=self.arrays[:1], copied=self.copied[:1])

    def summary(self) -> str:
        y = [arrays["y"] for arrays in self.arrays]
        return summary(self.columns, [*map(len, y)], sum(np.isnan(part).sum() for part in y))


def summary(columns: Columns, lengths: Sequence[int], missing: int) -> str:
    share = missing / (sum(lengths) * len(columns.measurements))
    return (
        f"{counted(len(lengths), 'sequence')}, {counted(sum(lengths), 'step')}, measurements "
        f"{listed(columns.measurements)}" + f" ({share:.1%} missing)" * bool(missing)
    )


def read_recordings(
    files: Sequence[Path],
    options: DataOptions,
    known: Columns,
    *,
    needs_noise: bool,
    time_step: bool,
    dt: bool = False,
    find_truth: bool = False,
    channels: int | None = None,
    copy: bool = True,
) -> Recordings:
    """The first file settles which columns are meant, and the others must have the same names.

    The time between rows must be readable if `time_step` is true, and is read where it can be if
    `dt` is. `channels` is the size of the sensor's measurement, if that is known beforehand. `copy`
    keeps the labels and stamps for an output.
    """
    arrays: list[Arrays] = []
    copied: list[Arrays] = []
    pace = Pace()
    for index, (file, label) in enumerate(zip(files, file_labels(files), strict=True)):
        table = _read(file, options, known, channels)
        table = named_like(table, known, options)
        if index == 0:
            if options.states is None and find_truth:
                options = options._replace(states=usual_truth(table, known))
            known = choose_columns(table, options, known, needs_noise)
        else:
            check_sequence_column(table, known, options, files[0])
        groups = split_sequences(table, known.sequence, known.time)
        values = row_values(table, known)
        groups = without_total(table, values["y"], groups)
        found = [_taken(values, rows) for rows in groups]
        if time_step or dt:
            steps = elapsed(table, known, groups, pace, required=time_step)
            found = [one | more for one, more in zip(found, steps, strict=True)]
        arrays += found
        copied += copied_columns(table, known, groups, label) if copy else []
    for one in arrays:
        pace.add(one)
    return Recordings(known, arrays, copied, pace)


def _taken(values: Arrays, rows: np.ndarray) -> Arrays:
    """Rows that lie together need no copy."""
    index = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
    return {name: array[index] for name, array in values.items()}


def file_labels(files: Sequence[Path]) -> list[str | None]:
    """What tells the files apart in an output, if there are several."""
    unique_names = len({file.name for file in files}) == len(files)
    return [None if len(files) == 1 else file.name if unique_names else str(file) for file in files]


def check_sequence_column(table: Table, known: Columns, options: DataOptions, first: Path) -> None:
    if not known.sequence and options.sequence != "" and table.find("sequence"):
        raise click.ClickException(f"{table.source} has a sequence column, but {first} has none")


def file_hints(options: DataOptions) -> Hints:
    return Hints(*(getattr(options, name) for name in Hints._fields))


def arrives_by_rows(options: DataOptions) -> bool:
    """Whether standard input can be answered before it ends. Waits for its first bytes."""
    stream = sys.stdin.buffer
    if isinstance(stream, io.BufferedReader):
        head = stream.peek(16)
    else:
        head = stream.read(16)
        stream.seek(0)
    return options.time_along != "columns" and is_text(head)


def _read(file: Path, options: DataOptions, known: Columns, channels: int | None) -> Table:
    hints, names = file_hints(options), options.measurements or known.measurements
    variances = len(stated_variances(options.noise_var) or ())
    channels = len(known.measurements) or channels or (variances if variances > 1 else None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", OrientationWarning)
            if file == Path("-"):
                table = read_stream(sys.stdin.buffer, STANDARD_INPUT, hints, names, channels)
            else:
                table = read_table(file, measurements=names, channels=channels, **hints._asdict())
            is_bare_text = (
                table.lines is not None and not names and all(map(is_number, table.names[1:]))
            )
            if is_bare_text and not hints.time_along and len(table) < len(table.names) != channels:
                doubt_orientation(table.source, (len(table), len(table.names)))
    except OrientationWarning as doubt:
        raise TableError(str(doubt)) from None
    return table


def row_values(table: Table, columns: Columns) -> dict[str, np.ndarray]:
    """Every row's numbers, checked here because here a fault can be given its line."""
    y = table.numbers(columns.measurements)
    if columns.missing is not None:
        # A marker such as -999.9 may have been stored in single precision.
        y[np.isin(y, [columns.missing, float(np.float32(columns.missing))])] = np.nan
    values = {"y": y}
    measured = np.isfinite(y)

    def require(names: list[str], bad: np.ndarray, cause: str) -> None:
        bad[list(table.blank) if columns.time or columns.sequence else []] = False
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise table.fault(row, names[min(column, len(names) - 1)], cause)

    if names := columns.noise_var:
        variances = table.numbers(names)
        valid = np.isfinite(variances) & (variances > 0)
        require(names, measured & ~valid, "a noise variance must be positive and finite")
        values["noise_var"] = np.where(
            valid, variances, np.median(variances[valid]) if valid.any() else 1.0
        )
    if names := columns.inputs:
        values["inputs"] = table.numbers(names)
        require(names, ~np.isfinite(values["inputs"]), "an input must be known at every step")
    if names := columns.context:
        values["context"] = table.numbers(names)
        unknown = ~np.isfinite(values["context"]) & measured.all(axis=1, keepdims=True)
        require(names, unknown, "the context must be known where there is a measurement")
    if names := columns.states:
        states = values["states"] = np.full((len(table), len(names)), np.nan)
        given = [index for index, name in enumerate(names) if name != UNKNOWN_STATE]
        states[:, given] = table.numbers([names[index] for index in given])
        require(names, np.isinf(states), "a state must be finite, or empty if it is unknown")
    return values


def copied_columns(
    table: Table, columns: Columns, groups: list[np.ndarray], file: str | None = None
) -> list[dict[str, np.ndarray]]:
    """Each sequence's label and time stamps. Among several files, the label names the file."""
    copied: list[dict[str, np.ndarray]] = [{} for _ in groups]
    labels = table.labels(columns.sequence) if columns.sequence else None
    times = table.times(columns.time) if columns.time else None
    for index, (rows, entry) in enumerate(zip(groups, copied, strict=True)):
        label = labels[rows] if labels is not None else None
        if label is None and len(groups) > 1:
            label = np.full(len(rows), index)
        if file is not None:
            label = np.full(len(rows), file if label is None else f"{file}:{label[0]}", dtype=TEXT)
        if label is not None:
            entry[columns.sequence or "sequence"] = label
        if times is not None and columns.time:
            entry[columns.time] = times[rows]
    return copied
