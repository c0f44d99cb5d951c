"""Tell measurements from what loggers and spreadsheets add to them: stamps, counters and totals."""

import re

import numpy as np

from ..tables import Table, TableError, is_readable_time
from ..tables.dates import is_date
from ..tables.faults import quoted, warn
from ..tables.labels import distinct_labels
from ..tables.names import canonical, is_index_name, is_time_name, without_unit
from ..tables.numbers import is_number

_ENOUGH_ROWS = 8  # fewer rise in step, or add up, by chance
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_STAMP_PART = re.compile(r".*(stamp|time)(n|nano|u)?secs?")  # as ROS writes them
_YEAR_2001 = 1e9  # in seconds since 1970; finer units give larger stamps


def time_columns(table: Table) -> list[str]:
    """The columns that are named like times or hold dates, the likeliest first."""
    first = ("time", "timestamp", "datetime", "date", "t")
    named = [name for name in table.names if is_time_name(name)]
    stems = {name: canonical(without_unit(name)) for name in named}
    named.sort(key=lambda name: first.index(stems[name]) if stems[name] in first else len(first))
    return named + [n for n in table.names if n not in named and any(map(is_date, table.head(n)))]


def without_counters(table: Table, names: list[str]) -> list[str]:
    """Of the columns that have no other part, those that may be measurements."""
    others = {*time_columns(table), *(table.names[position] for position in table.nameless)}
    if len(calendar := [name for name in names if canonical(name) in _CALENDAR]) > 1:
        others |= set(calendar)
    others |= {name for name in names if _STAMP_PART.fullmatch(canonical(name))}
    if table.lines is None:  # a scalar, such as a sampling rate, beside the arrays
        others |= {
            n for n, c in zip(table.names, table.columns, strict=True) if c.size < len(table)
        }
    names = [name for name in names if name not in others and not is_index_name(name)]
    for name in [name for name in names if _is_prose(table, name)]:
        names.remove(name)
        warn(
            f"{table.source}: column {quoted(name)} holds words, and is left out. If it tells "
            "recordings apart, name it with --sequence"
        )
    if len(table) < _ENOUGH_ROWS or len(names) < 2:
        return names
    rising = {}
    for name in names:
        values = table.numbers([name])[:, 0]
        values = values[np.isfinite(values)]
        steps = np.diff(values)
        # A few steps may go back, where a counter wraps or a sequence begins.
        if len(values) >= _ENOUGH_ROWS and np.mean(steps > 0) >= 0.8:
            is_even = np.mean(np.isclose(steps, np.median(steps), rtol=1e-4, atol=0)) >= 0.8
            is_stamp = values.min() > _YEAR_2001
            is_placed = name == table.names[0] or (values % 1 == 0).all()
            if is_even or is_stamp or (is_placed and (steps > 0).all()):
                rising[name] = is_even or is_stamp
        elif steps.any() and (steps >= 0).all() and values[0] > _YEAR_2001:
            rising[name] = True  # a clock that ticks more slowly than the sensor
    if len(rising) == len(names) and all(rising.values()):
        return names
    for name, is_counter in rising.items():
        outcome = "is left out: add it with" if is_counter else "is kept: leave it out with"
        warn(
            f"{table.source}: column {quoted(name)} rises like an index or a time stamp, and "
            f"{outcome} --measurements, or name it with --time"
        )
    return [name for name in names if not rising.get(name)]


def _is_prose(table: Table, name: str) -> bool:
    """Cells with a digit, such as `3 m`, may be numbers gone wrong, and so are not passed over."""
    head = table.head(name)
    if not head or any(map(is_number, head)):
        return False
    return not any(re.search(r"\d", cell) for cell in distinct_labels(table, name)[0])


def check_not_counter(table: Table, sequence: str, time: str | None) -> None:
    """A column that is merely named `sequence` may number the packets of one recording."""
    if len(table.shape) > 1 or len(table) < _ENOUGH_ROWS or not table.is_numeric(sequence):
        return
    rows = np.delete(np.arange(len(table)), list(table.blank))
    steps = np.diff(table.numbers([sequence])[rows, 0])
    changes = steps[steps != 0]
    is_brisk = len(changes) > len(rows) / _ENOUGH_ROWS or (changes < 0).any()
    if not (is_brisk and 2 * np.sum(changes > 0) > len(changes) + 1):
        return
    readings = table.time_readings(time) if time and is_readable_time(table, time) else []
    doubt = (
        f"{table.source}: column {quoted(sequence)} counts up like a packet number. Give "
        f"--sequence '' if this is one recording, or --sequence {quoted(sequence)} if it is several"
    )
    if any((np.diff(times[rows]) > 0).all() for times in readings):
        raise TableError(doubt)
    if not readings and len(changes) > len(rows) / 2:
        warn(doubt)


def totals(y: np.ndarray, above: np.ndarray | None = None) -> np.ndarray:
    """Each channel's sum and largest size, going on from the totals of the rows `above`."""
    total, largest = (0.0, 0.0) if above is None else above
    y = np.where(np.isfinite(y), y, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array([total + y.sum(0), np.maximum(largest, np.abs(y, out=y).max(0, initial=0))])


def without_total(
    table: Table, y: np.ndarray, groups: list[np.ndarray], above: np.ndarray | None = None
) -> list[np.ndarray]:
    """The sequences without a last row that is the sum of all the others, whatever its label.

    If `table` is a file's last block, `above` is the `totals` of the blocks before.
    """
    last = max(rows[-1] for rows in groups)
    if table.lines is None or (above is None and sum(map(len, groups)) < _ENOUGH_ROWS):
        return groups
    total, largest = totals(y[:last], above)
    with np.errstate(invalid="ignore", over="ignore"):
        # A sum that is no larger than a value may be met by chance.
        stands_out = (np.abs(total) > 2 * largest).any()
        if not (stands_out and (np.abs(y[last] - total) <= 0.01 * largest).all()):
            return groups
    warn(f"{table.source}, line {table.lines[last]}: the sum of the rows above is left out")
    return [kept for rows in groups if len(kept := rows[rows != last])]
