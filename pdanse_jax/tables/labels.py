"""Group a table's rows by their sequence labels, without the empty rows and the totals."""

import re
import unicodedata
from collections import defaultdict
from itertools import count
from math import isnan

import numpy as np

from .faults import TableError, quoted, warn
from .limits import MAX_SEQUENCES, check_limit
from .table import Table, column_pieces

_SUMMARY = re.compile(r"(?i)(.* )?((sub)?totals?|sum|summe|gesamt|mean|average|avg):?")
# These may be names too, and so count only where a whole file shows that they label one row.
_STATISTIC = re.compile(r"(?i)(min|max|minimum|maximum|median|count|sd|std|stdev):?")


def is_summary(table: Table, row: int, name: str, label: str, alone: bool = False) -> bool:
    """Whether the row is labelled as a total or a mean. It is then left out, with a warning."""
    if found := bool(_SUMMARY.fullmatch(label) or (alone and _STATISTIC.fullmatch(label))):
        warn(str(table.fault(row, name, f"the row {quoted(label)} is left out as a summary")))
    return found


def distinct_labels(table: Table, name: str) -> tuple[list[str], np.ndarray]:
    """A column's labels, and each row's place among them. A missing label is empty."""
    spellings: dict[bytes | str | float, int] = defaultdict(count().__next__)
    codes = []
    for cells in column_pieces(table, name):
        starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
        runs = np.fromiter(map(spellings.__getitem__, cells[starts].tolist()), np.int32)
        codes.append(np.repeat(runs, np.diff(starts, append=len(cells))))
    labels: dict[str, int] = defaultdict(count().__next__)
    places = [labels[_label(cell)] for cell in spellings]
    # The shortest type is the quickest to sort.
    return [*labels], np.array(places, np.min_scalar_type(len(labels)))[np.concatenate(codes)]


def _label(cell: bytes | str | float) -> str:
    if isinstance(cell, bytes):
        return cell.decode().strip()
    return "" if isinstance(cell, float) and isnan(cell) else str(cell)


def _without_summaries(
    table: Table, rows: np.ndarray, name: str, labels: list[str], codes: np.ndarray
) -> np.ndarray:
    suspects = [n for n, s in enumerate(labels) if _SUMMARY.fullmatch(s) or _STATISTIC.fullmatch(s)]
    if not suspects or len(rows) < 2:
        return rows
    own = codes[rows]
    edges = np.r_[True, own[1:] != own[:-1], True]
    alone = np.flatnonzero(edges[:-1] & edges[1:] & np.isin(own, suspects))
    counts = np.bincount(own[alone])
    # A label that recurs is a sequence's name, unless it is plainly a total.
    found = [n for n in alone if counts[own[n]] == 1 or "total" in labels[own[n]].lower()]
    found = [n for n in found if is_summary(table, rows[n], name, labels[own[n]], alone=True)]
    return np.delete(rows, found)


class Labels:
    """The sequence labels in one file's column `name`, whose rows may come in several tables."""

    def __init__(self, name: str | None, time: str | None) -> None:
        self._name, self._time = name or "", time
        self._spellings: dict[str, str] = {}
        self._lone: dict[str, str] = {}  # a warning for each label that has had one row so far

    def split(self, table: Table) -> dict[str, np.ndarray]:
        """The rows of data by their label, in order of first appearance."""
        rows, first = np.arange(len(table)), table.names[0]
        if table.blank and (self._name or self._time):
            rows = np.delete(rows, list(table.blank))
        elif table.blank and table.lines is not None:
            warn(
                f"{table.source}, line {table.lines[table.blank[0]]}: with no time column, an "
                "empty row is read as a step with nothing measured. Delete it if it is spacing"
            )
        is_other = first not in (self._name, self._time) and table.lines is not None
        if is_other and not table.is_numeric(first):
            rows = _without_summaries(table, rows, first, *distinct_labels(table, first))
        if not self._name:
            return {"": rows} if len(rows) else {}
        labels, codes = distinct_labels(table, self._name)
        rows = _without_summaries(table, rows, self._name, labels, codes)
        codes = codes[rows]
        if "" in labels and (unknown := rows[codes == labels.index("")]).size:
            raise table.fault(unknown[0], self._name, "the row has no sequence label")
        sizes = np.bincount(codes)
        check_limit(table.source, int(np.count_nonzero(sizes)), MAX_SEQUENCES, "sequences")
        parts = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(sizes))
        found = [(label, own) for label, own in zip(labels, parts, strict=False) if len(own)]
        groups = dict(sorted(found, key=lambda group: group[1][0]))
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
