"""Split a table's rows into sequences, and check that time runs forwards in each."""

import re
import unicodedata
from collections import Counter, defaultdict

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
    if len(table.shape) == 2:
        groups = list(np.arange(len(table)).reshape(table.shape))
    else:
        labels = Labels(sequence)
        groups = [*labels.split(table, _data_rows(table, sequence, time)).values()]
        labels.finish(table)
    if time and is_readable_time(table, time):
        _forward(table, time, groups)
    return groups


def _data_rows(table: Table, sequence: str | None, time: str | None) -> np.ndarray:
    rows = np.arange(len(table))
    if sequence or time:
        rows = np.delete(rows, list(table.blank))
    elif table.blank and table.lines is not None:
        warn(
            f"{table.source}, line {table.lines[table.blank[0]]}: with no time column, an "
            "empty row is read as a step with nothing measured. Delete it if it is spacing"
        )
    return _without_summaries(table, rows, sequence, time)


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


class Labels:
    """The sequence labels in one file's column `name`, whose rows may come in several tables."""

    def __init__(self, name: str | None) -> None:
        self._name = name or ""
        self._spellings: dict[str, str] = {}
        self._lone: dict[str, str] = {}  # a warning for each label that has had one row so far

    def split(self, table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
        """`rows` by their label."""
        if not self._name:
            return {"": rows}
        labels = _labels(table, self._name, rows)
        if (unknown := labels == "" if labels.dtype == TEXT else np.isnan(labels)).any():
            raise table.fault(rows[unknown][0], self._name, "the row has no sequence label")
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        indices: dict[object, int] = {}
        runs = [indices.setdefault(label, len(indices)) for label in labels[starts].tolist()]
        check_limit(table.source, len(indices), MAX_SEQUENCES, "sequences")
        group = np.repeat(runs, np.diff(starts, append=len(rows)))
        ends = np.cumsum(np.bincount(group))[:-1]
        parts = np.split(rows[np.argsort(group, kind="stable")], ends)
        groups = dict(zip(map(str, indices), parts, strict=True))
        for label, own in groups.items():
            self._add(table, label, own)
        return groups

    def _add(self, table: Table, label: str, rows: np.ndarray) -> None:
        words = unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()
        spelling = re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))
        self._lone.pop(label, None)
        if len(rows) == 1 and spelling not in self._spellings:
            doubt = f"{quoted(label)} is a sequence of one row: is it meant?"
            self._lone[label] = str(table.fault(rows[0], self._name, doubt))
        if (other := self._spellings.setdefault(spelling, label)) != label:
            cause = f"{quoted(label)} and {quoted(other)} differ only in case or spaces, or in form"
            raise table.fault(rows[0], self._name, f"{cause}: spell them alike, or clearly apart")
        check_limit(table.source, len(self._spellings), MAX_SEQUENCES, "sequences")

    def finish(self, last: Table) -> None:
        """Make the checks that need the whole file."""
        if len(self._lone) == len(self._spellings) > 1:
            raise TableError(
                f"{last.source}: column {quoted(self._name)} differs in every row, so it does not "
                "label sequences. Name another with --sequence, or none with --sequence ''"
            )
        if self._lone and len(self._spellings) > 1:
            warn(next(iter(self._lone.values())))


def _forward(table: Table, time: str, groups: list[np.ndarray]) -> list[np.ndarray]:
    """The readings in which time never runs backwards. It is an error if there is none."""
    readings = table.time_readings(time)
    rows = np.concatenate(groups)
    if (unknown := ~np.isfinite(readings[0][rows])).any():
        cure = "Fill it in, delete the row, or ignore the time with --time ''"
        raise table.fault(rows[unknown][0], time, f"the time is missing. {cure}")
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
        now = np.concatenate(_forward(row, time, [np.arange(1)]))
        return self.advance(row, 0, time, now, now, needed)

    def advance(
        self, table: Table, row: int, time: str, now: np.ndarray, end: np.ndarray, needed: bool
    ) -> float:
        """`step` for several rows, given the readings of the first, which is `row`, and last."""
        last, self._last = self._last, end
        if last is None:
            return np.nan
        steps = now - last if len(now) == len(last) else (now[:, None] - last).ravel()
        if not (steps := steps[steps >= 0]).size:
            raise _backward_time(table, row, time)
        # Beside an unambiguous date, the nearer reading is the one in the same format.
        if needed and len(now) == len(last) and np.ptp(steps) > 1:
            raise _ambiguous_date(table, row, time)
        return float(steps.min())


class BlockSplitter:
    """`split_sequences` and `time_steps` for a text file that comes in blocks of rows.

    A block may not show whether its dates are day/month or month/day. The shorter step is then
    taken, as a log of this length does not skip a month at midnight.
    """

    def __init__(self, sequence: str | None, time: str | None) -> None:
        self._sequence, self._time = sequence, time
        self._clocks: dict[str, Clock] = defaultdict(Clock)
        self.labels = Labels(sequence)

    def split(self, block: Table) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The block's rows by their label, and each row's time since its sequence's last."""
        rows, steps = _data_rows(block, self._sequence, self._time), np.full(len(block), np.nan)
        if not len(rows):
            return {}, steps
        groups = self.labels.split(block, rows)
        if self._time and not self._clocks and not is_readable_time(block, self._time):
            self._time = None
        if time := self._time:
            readings = np.array(_forward(block, time, [*groups.values()]))
            for label, group in groups.items():
                own, clock = readings[:, group], self._clocks[label]
                steps[group[0]] = clock.advance(block, group[0], time, own[:, 0], own[:, -1], False)
                steps[group[1:]] = np.diff(own).min(axis=0)
        return groups, steps
