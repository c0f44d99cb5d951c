"""Split a table's rows into sequences, and check that time runs forwards in each."""

from collections import defaultdict

import numpy as np

from .clock_times import ColonlessClock, past_midnight
from .faults import TableError, quoted, warn
from .labels import Labels
from .layout import is_value
from .table import Table


def split_sequences(table: Table, sequence: str | None, time: str | None) -> list[np.ndarray]:
    """The row numbers of each sequence, in order of first appearance."""
    if len(table.shape) == 2:
        groups = list(np.arange(len(table)).reshape(table.shape))
    else:
        labels = Labels(sequence, time)
        if not (groups := [*labels.split(table).values()]):
            raise TableError(f"{table.source} has no rows but summaries")
        labels.finish(table)
    if time and is_readable_time(table, time):
        _forward(table, time, groups)
    return groups


def is_readable_time(table: Table, time: str) -> bool:
    """Stamps in a form that is unknown here can still be copied to an output."""
    return any(map(is_value, table.head(time)))


def time_steps(table: Table, time: str, groups: list[np.ndarray]) -> list[np.ndarray]:
    """For each sequence, the time since the row before: NaN at its first row."""
    readings = _forward(table, time, groups)
    return [Clock().advance(table, time, readings, rows, needed=True) for rows in groups]


def _backward_time(table: Table, row: int, time: str) -> TableError:
    return table.fault(
        row,
        time,
        "time runs backwards. If the clock rolled over, add its period from here on. Otherwise "
        "sort the rows, name the column that tells recordings apart with --sequence, or ignore the "
        "time with --time ''",
    )


def _differences(table: Table, time: str, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if not (after < before).any():
        return after - before
    return past_midnight(before, after, has_colons=":" in "".join(table.head(time)))


def _forward(table: Table, time: str, groups: list[np.ndarray]) -> list[np.ndarray]:
    """The readings in which time never runs backwards. It is an error if there is none."""
    readings, rows = table.time_readings(time), np.concatenate(groups)
    backward = []
    for times in (reading[rows] for reading in readings):
        if not (known := np.isfinite(times)).all():
            cure = "Fill it in, delete the row, or ignore the time with --time ''"
            raise table.fault(rows[~known][0], time, f"the time is missing. {cure}")
        falls = np.flatnonzero(_differences(table, time, times[:-1], times[1:]) < 0) + 1
        backward.append(rows[falls[~np.isin(falls, np.cumsum([*map(len, groups)]))]])
    if all(map(len, backward)):
        raise _backward_time(table, max(found[0] for found in backward), time)
    return [times for times, found in zip(readings, backward, strict=True) if not len(found)]


class Clock:
    """`time_steps` for one sequence whose rows arrive one at a time."""

    def __init__(self) -> None:
        self._last: np.ndarray | None = None
        self._colonless = ColonlessClock()

    def step(self, row: Table, time: str, needed: bool) -> float:
        """The time since the row before. Unless it is `needed`, only the order is checked."""
        rows = np.arange(1)
        return float(self.advance(row, time, _forward(row, time, [rows]), rows, needed)[0])

    def advance(
        self, table: Table, time: str, readings: list[np.ndarray], rows: np.ndarray, needed: bool
    ) -> np.ndarray:
        """`step` for several rows, given the table's `time_readings` that run forwards."""
        own = np.array([times[rows] for times in readings])
        steps = np.c_[np.full(len(own), np.nan), _differences(table, time, own[:, :-1], own[:, 1:])]
        now, last, self._last = own[:, 0], self._last, own[:, -1].copy()
        if last is not None:
            gaps = _differences(table, time, last, now if len(now) == len(last) else now[:, None])
            if not (gaps := gaps[gaps >= 0]).size:
                raise _backward_time(table, rows[0], time)
            # Beside an unambiguous date, the nearer reading is the one in the same format.
            steps[:, 0] = gaps if len(now) == len(last) else gaps.min()
        if needed and (differ := np.abs(steps[0] - steps[-1]) > 1).any():
            stamp = quoted(str(table.times(time)[row := rows[differ][0]]))
            cause = f"{stamp} may be day/month or month/day: write dates as 2024-01-31"
            raise table.fault(row, time, cause)
        if (unpacked := self._colonless.steps(own[0])) is None:
            return steps.min(axis=0)
        warn(
            f"{table.source}: the stamps in column {quoted(time)} leap at each full minute or "
            "hour, so they are read as clock times without colons"
        )
        return unpacked


class BlockSplitter:
    """`split_sequences` and `time_steps` for a text file that comes in blocks of rows.

    A block may not show whether its dates are day/month or month/day. The shorter step is then
    taken, as a log of this length does not skip a month at midnight.
    """

    def __init__(self, sequence: str | None, time: str | None) -> None:
        self._time, self.labels = time, Labels(sequence, time)
        self._clocks: dict[str, Clock] = defaultdict(Clock)

    def split(self, block: Table) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The block's rows by their label, and each row's time since its sequence's last."""
        groups, steps = self.labels.split(block), np.full(len(block), np.nan)
        if groups and self._time and not self._clocks and not is_readable_time(block, self._time):
            self._time = None
        if groups and (time := self._time):
            readings = _forward(block, time, [*groups.values()])
            for label, rows in groups.items():
                steps[rows] = self._clocks[label].advance(block, time, readings, rows, False)
        return groups, steps
