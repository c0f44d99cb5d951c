"""From time stamps to `dt`, and to the input that --time-step adds."""

import math
from dataclasses import dataclass, field, replace

import click
import numpy as np

from ..tables import Table, TableError, is_readable_time, time_steps
from ..tables.dates import is_date
from ..tables.names import without_unit
from .columns import Columns
from .messages import warn

ELAPSED = "elapsed"  # the time since the row before, and NaN at a sequence's first row
_MOST_REPEATS = 0.1
_DAY = 86_400
_SERIAL_DAYS = (25_569, 73_051)  # from 1970 to 2100
_EVEN = "so the steps are taken to be of equal length"

Arrays = dict[str, np.ndarray]


@dataclass
class Pace:
    """What the stamps of the rows so far show.

    Attributes:
        fault: why they give no time steps, if they give none.
        most_kept: how many steps are enough to find the usual one.
        dated: the stamps of the file in hand are dates, or a spreadsheet's numbers for dates.
        serial: they are such numbers, which count days.
    """

    fault: str | None = None
    most_kept: float = math.inf
    dated: bool = False
    serial: bool = False
    _steps: list[np.ndarray] = field(default_factory=list)
    _count: int = 0
    _repeats: int = 0

    def in_unit(self, steps: np.ndarray) -> np.ndarray:
        """Differences of the file's stamps, in seconds if those stand for dates."""
        return (steps * _DAY).round(4) if self.serial else steps

    def add(self, arrays: Arrays) -> None:
        """Take in consecutive rows of one sequence."""
        if (steps := arrays.get(ELAPSED)) is None:
            return
        if self._count < self.most_kept:
            self._steps.append(steps[steps > 0])
        # Other channels, or another context, may well be measured at the same instant.
        measured = np.isfinite(arrays["y"])
        again = (steps[1:] == 0) & (measured[1:] & measured[:-1]).any(axis=1)
        if "context" in arrays:
            again &= (arrays["context"][1:] == arrays["context"][:-1]).all(axis=1)
        self._count += len(again)
        self._repeats += int(again.sum())

    @property
    def usual(self) -> float | None:
        steps = np.concatenate([[], *self._steps])
        return float(np.median(steps)) if steps.size else None

    @property
    def coarseness(self) -> str | None:
        """The evidence that the clock ticks more slowly than the sensor, if it does."""
        if self._repeats <= _MOST_REPEATS * self._count:
            return None
        return f"{self._repeats / self._count:.0%} of the time stamps repeat the one before"

    def check_unit(self, trained: float | None) -> None:
        if trained and (usual := self.usual) and not 0.1 < usual / trained < 10:
            warn(
                f"the time step is usually {usual:.3g} here, but was {trained:.3g} in training. "
                "Is the time in the same unit?"
            )


def has_stamps(table: Table, columns: Columns, pace: Pace, required: bool) -> bool:
    """Whether time steps can be read. If they are `required`, they will be or it is an error."""
    if required and not columns.time:
        raise click.ClickException(
            f"the time step is an input, but {table.source} has no time column: name it with --time"
        )
    if columns.time and not required and not is_readable_time(table, columns.time):
        pace.fault = f"{table.source}: the stamps in column {columns.time!r} cannot be read"
        return False
    if columns.time:
        *date, clock = table.stamp_columns(columns.time)
        pace.serial = not date and _are_serial_dates(table, clock, columns)
        pace.dated = pace.serial or any(map(is_date, table.head(clock)))
    if pace.serial:
        warn(
            f"{table.source}: the numbers in column {columns.time!r} are taken for a spreadsheet's "
            f"dates, which count days. If not, state their unit, as in '{columns.time} [s]'"
        )
    return bool(columns.time)


def _are_serial_dates(table: Table, time: str, known: Columns) -> bool:
    """Whether the first stamps are what a spreadsheet shows for dates that lost their format."""
    try:
        days = np.array([float(cell.replace(",", ".")) for cell in table.head(time)])
    except ValueError:
        return False
    low, high = _SERIAL_DAYS
    if without_unit(time) != time or not (days.size and low < days.min() <= days.max() < high):
        return False
    if known.time_step or known.dt:
        return known.dated
    # Seconds since midnight are as large, but do not come out whole when taken for days.
    seconds = days * _DAY
    is_whole = np.abs(seconds - seconds.round()).max() < 1e-3 and (days.round(5) != days).any()
    return bool(is_whole or "date" in time.lower())


def are_equal(steps: list[np.ndarray]) -> bool:
    """Whether time steps differ by no more than the rounding of their stamps."""
    joined = np.concatenate(steps)
    return bool(np.ptp(joined) <= 1e-3 * joined.max())


def elapsed(
    table: Table, columns: Columns, groups: list[np.ndarray], pace: Pace, required: bool
) -> list[Arrays]:
    """What to add to each sequence's arrays."""
    if has_stamps(table, columns, pace, required):
        try:
            found = time_steps(table, columns.time or "", groups)
            return [{ELAPSED: pace.in_unit(steps)} for steps in found]
        except TableError as error:
            if required:
                raise
            pace.fault = str(error)
    return [{} for _ in groups]


def timed_for_training(columns: Columns, pace: Pace, *, time_step: bool, dt: bool) -> Columns:
    """`columns` with the usual step, for each of the two uses that is wanted and possible."""
    pace.check_unit(columns.time_step or columns.dt)
    if time_step and not (columns.time_step or pace.usual):
        raise click.ClickException("--time-step needs a time column that advances")
    return replace(
        columns,
        time_step=(columns.time_step or pace.usual) if time_step else None,
        dt=pace.usual if dt and columns.time and _is_usable(pace) else None,
        dated=columns.dated or pace.dated,
    )


def timed_for_filtering(columns: Columns, pace: Pace) -> Columns:
    """`columns` without `dt` if these stamps cannot give what the training data's did."""
    pace.check_unit(columns.time_step or columns.dt)
    if columns.dt and columns.time is None:
        warn(f"the model takes time stamps but no column of them was found, {_EVEN}: see --time")
    return (
        columns if columns.dt and columns.time and _is_usable(pace) else replace(columns, dt=None)
    )


def with_steps(arrays: Arrays, columns: Columns) -> Arrays:
    """The elapsed time as `dt` and as the last input. A sequence's first row gets the usual."""
    arrays = dict(arrays)
    if (steps := arrays.pop(ELAPSED, None)) is None:
        return arrays
    if columns.time_step:
        last = np.nan_to_num(steps, nan=columns.time_step)[:, None]
        arrays["inputs"] = np.hstack([arrays.get("inputs", last[:, :0]), last])
    if columns.dt:
        arrays["dt"] = np.nan_to_num(steps, nan=columns.dt)
    return arrays


def _is_usable(pace: Pace) -> bool:
    if fault := pace.fault or pace.coarseness:
        warn(f"{fault}, {_EVEN}")
    return not fault
