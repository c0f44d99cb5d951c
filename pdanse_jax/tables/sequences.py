"""Split a table's rows into sequences, and check that time runs forwards in each."""

import re
import unicodedata
from collections import Counter

import numpy as np

from .faults import TableError, quoted, warn
from .layout import is_value
from .limits import MAX_SEQUENCES, check_limit
from .numbers import TEXT
from .table import Table

_SUMMARY = re.compile(r"(?i)(.* )?((sub)?totals?|sum|summe|gesamt|mean|average|avg):?")
# These may be names too, and so count only where a whole file shows that they label one row.
_STATISTIC = re.compile(r"(?i)(min|max|minimum|maximum|median|count|sd|std|stdev):?")


def split_sequences(table: Table, sequence: str | None, time: str | None) -> list[np.ndarray]:
    """The row numbers of each sequence, in order of first appearance."""
    rows = np.arange(len(table))
    if len(table.shape) == 2:
        groups = list(rows.reshape(table.shape))
    else:
        if sequence or time:
            rows = np.delete(rows, list(table.blank))
        elif table.blank and table.lines is not None:
            warn(
                f"{table.source}, line {table.lines[table.blank[0]]}: with no time column, an "
                "empty row is read as a step with nothing measured. Delete it if it is spacing"
            )
        rows = _without_summaries(table, rows, sequence, time)
        groups = _grouped(table, sequence, rows) if sequence else [rows]
    if time and is_readable_time(table, time):
        _forward(table, time, groups)
    return groups


def is_readable_time(table: Table, time: str) -> bool:
    """Stamps in a form that is unknown here can still be copied to an output."""
    return any(map(is_value, table.head(time)))


def time_steps(table: Table, time: str, groups: list[np.ndarray]) -> list[np.ndarray]:
    """For each sequence, the time since the row before: NaN at its first row."""
    readings = _forward(table, time, groups)
    steps = []
    for rows in groups:
        first, last = (np.r_[np.nan, np.diff(readings[n][rows])] for n in (0, -1))
        if (differ := np.abs(first - last) > 1).any():
            raise _ambiguous_date(table, rows[differ][0], time)
        steps.append(first)
    return steps


def _ambiguous_date(table: Table, row: int, time: str) -> TableError:
    stamp = quoted(str(table.times(time)[row]))
    cause = f"{stamp} may be day/month or month/day: write dates as 2024-01-31"
    return table.fault(row, time, cause)


def _missing_time(table: Table, row: int, time: str) -> TableError:
    cause = "the time is missing. Fill it in, delete the row, or ignore the time with --time ''"
    return table.fault(row, time, cause)


def _backward_time(table: Table, row: int, time: str) -> TableError:
    return table.fault(
        row,
        time,
        "time runs backwards. Sort the rows, name the column that tells recordings apart with "
        "--sequence, or ignore the time with --time ''",
    )


def is_summary(table: Table, row: int, name: str, alone: bool = False) -> bool:
    """Whether the row is labelled as a total or a mean. It is then left out, with a warning."""
    label = str(table.labels(name)[row])
    if found := bool(_SUMMARY.fullmatch(label) or (alone and _STATISTIC.fullmatch(label))):
        warn(str(table.fault(row, name, f"the row {quoted(label)} is left out as a summary")))
    return found


def _without_summaries(
    table: Table, rows: np.ndarray, sequence: str | None, time: str | None
) -> np.ndarray:
    first = table.names[0]
    worded = first != time and table.lines is not None and not table.is_numeric(first)
    for name in {sequence, first if worded else None}:
        if name and len(rows) > 1 and (labels := _labels(table, name, rows)).dtype == TEXT:
            edges = np.r_[True, labels[1:] != labels[:-1], True]
            alone = np.flatnonzero(edges[:-1] & edges[1:])
            words = labels[alone].tolist()
            # A label that recurs is a sequence's name, unless it is plainly a total.
            counts = Counter(words)
            found = [
                n
                for n, word in zip(alone, words, strict=True)
                if (counts[word] == 1 or "total" in word.lower())
                and (_SUMMARY.fullmatch(word) or _STATISTIC.fullmatch(word))
            ]
            rows = np.delete(rows, [n for n in found if is_summary(table, rows[n], name, True)])
    return rows


def _labels(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    # Text is slow to index.
    return table.labels(name) if len(rows) == len(table) else table.labels(name)[rows]


def check_spelling(table: Table, row: int, name: str, label: str, seen: dict[str, str]) -> None:
    """Refuse a sequence label that differs only in case or spaces from one `seen` before."""
    words = unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()
    other = seen.setdefault(re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words)), label)
    if other != label:
        cause = f"{quoted(label)} and {quoted(other)} differ only in case or spaces, or in form"
        raise table.fault(row, name, f"{cause}: spell them alike, or clearly apart")


def _grouped(table: Table, sequence: str, rows: np.ndarray) -> list[np.ndarray]:
    labels = _labels(table, sequence, rows)
    if (unknown := labels == "" if labels.dtype == TEXT else np.isnan(labels)).any():
        raise table.fault(rows[unknown][0], sequence, "the row has no sequence label")
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    indices: dict[object, int] = {}
    runs = [indices.setdefault(label, len(indices)) for label in labels[starts].tolist()]
    check_limit(table.source, len(indices), MAX_SEQUENCES, "sequences")
    group = np.repeat(runs, np.diff(starts, append=len(rows)))
    seen: dict[str, str] = {}
    for label, start in zip(indices, starts[np.unique(runs, return_index=True)[1]], strict=True):
        check_spelling(table, rows[start], sequence, str(label), seen)
    if len(indices) == len(rows) > 1:
        raise TableError(
            f"{table.source}: column {quoted(sequence)} differs in every row, so it does not "
            "label sequences. Name another with --sequence, or none with --sequence ''"
        )
    sizes = np.bincount(group)
    if len(sizes) > 1 and (alone := rows[sizes[group] == 1]).size:
        label = quoted(str(table.labels(sequence)[alone[0]]))
        warn(
            str(table.fault(alone[0], sequence, f"{label} is a sequence of one row: is it meant?"))
        )
    return np.split(rows[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])


def _forward(table: Table, time: str, groups: list[np.ndarray]) -> list[np.ndarray]:
    """The readings in which time never runs backwards. It is an error if there is none."""
    readings = table.time_readings(time)
    rows = np.concatenate(groups)
    if (unknown := ~np.isfinite(readings[0][rows])).any():
        raise _missing_time(table, rows[unknown][0], time)
    earlier = np.concatenate([group[:-1] for group in groups])
    later = np.concatenate([group[1:] for group in groups])
    backward = [later[times[later] < times[earlier]] for times in readings]
    if all(map(len, backward)):
        raise _backward_time(table, max(found[0] for found in backward), time)
    return [times for times, found in zip(readings, backward, strict=True) if not len(found)]


class Clock:
    """`time_steps` for one sequence whose rows arrive one at a time."""

    def __init__(self) -> None:
        self._last: np.ndarray | None = None

    def step(self, row: Table, time: str, needed: bool) -> float:
        """The time since the row before. Unless it is `needed`, only the order is checked."""
        now = np.concatenate(row.time_readings(time))
        if not np.isfinite(now).all():
            raise _missing_time(row, 0, time)
        last, self._last = self._last, now
        if last is None:
            return np.nan
        steps = now - last if len(now) == len(last) else (now[:, None] - last).ravel()
        if not (steps := steps[steps >= 0]).size:
            raise _backward_time(row, 0, time)
        # Beside an unambiguous date, the nearer reading is the one in the same format.
        if needed and len(now) == len(last) and np.ptp(steps) > 1:
            raise _ambiguous_date(row, 0, time)
        return float(steps.min())
