"""Read dates and clock times as seconds."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from .faults import CellError, quoted
from .numbers import TEXT, is_missing

_CHUNK = 2**15  # stamps whose digits fit in the processor's cache
_LONGEST = 64
_SERIAL_1970 = 25_569
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_NAMES, 1)}
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[t ])",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
    r"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{4}|\d\d)",
    r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})[- ](?P<year>\d{4}|\d\d)",
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_CLOCK = (
    r"(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)(:?(?P<seconds>[0-6]\d)([.,](?P<fraction>\d+))?)?"
    r"\s?(?P<half>[ap]m)?\s?"
    r"(z|utc|gmt)?((?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_STAMPS = [
    *(re.compile(rf"{date}((t|,?\s+){_CLOCK})?") for date in _DATES),
    re.compile(r"((?P<days>\d+) days?,? )?(?=\d\d?:)" + _CLOCK),
    # A spreadsheet's number for a date that lost its format, before a clock time.
    re.compile(r"(?P<serial>\d{5}) (?=\d\d?:)" + _CLOCK),
    # A spreadsheet shows fine time stamps as minutes and seconds.
    re.compile(r"(?P<minutes>\d\d?):(?P<seconds>[0-5]\d)[.,](?P<fraction>\d+)"),
]


def _match(cell: str) -> re.Match[str] | None:
    cell = cell.rstrip().lower()
    start = len(cell) - len(cell.lstrip())
    return next(filter(None, (stamp.fullmatch(cell, start) for stamp in _STAMPS)), None)


def is_date(cell: str) -> bool:
    return _match(cell) is not None


def is_date_and_clock(date: str, clock: str, name: str) -> bool:
    """Whether two cells are the halves of one stamp. `name` is that of the first's column."""
    match = _match(f"{date} {clock}") if date and ":" in clock else None
    return bool(match and ("serial" not in match.groupdict() or "date" in name.lower()))


def date_readings(pieces: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Every way to read a column as seconds since 1970: two, if 01/02/2024 is left open.

    The column comes in pieces of text or bytes. A missing stamp is NaN.
    """
    chunks = [piece[n : n + _CHUNK] for piece in pieces for n in range(0, len(piece), _CHUNK)]
    readings = np.full((2, sum(map(len, chunks))), np.nan)  # day first, and month first
    start, ways = 0, 1
    for chunk in chunks:
        own, start = readings[:, start : start + len(chunk)], start + len(chunk)
        for form, rows, digits in _forms(chunk):
            if match := _match(form):
                own[:, rows] = _seconds(match, digits)
                ways = 2 if "first" in match.groupdict() else ways
            elif not is_missing(form):
                own[:, rows] = np.inf
    invalid = np.isinf(readings[:ways])
    if invalid.any(axis=1).all():
        row = invalid.argmax(axis=1).max()
        cell = np.concatenate([chunk.astype(TEXT) for chunk in chunks])[row].strip()
        cause = "a valid date" if is_date(cell) else "a time, such as 1.5 or 2024-01-31 13:00"
        raise CellError(row, f"{quoted(cell)} is not {cause}")
    return [readings[way] for way in range(ways) if not invalid[way].any()]


def _forms(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray | slice, np.ndarray]]:
    """Stamps that differ only in their digits are read together.

    Gives each such form with zeros for digits, its rows, and their digits (characters, rows).
    """
    if cells.dtype.kind != "S" or (codes := cells[:, None].view("u1")).max() > 127:
        codes = cells.astype(TEXT).astype(f"U{_LONGEST}")[:, None].view("u4")
    digits = codes - ord("0")
    digits *= digits < 10
    forms = (codes - digits).view(f"{'S' if codes.itemsize == 1 else 'U'}{codes.shape[1]}")[:, 0]
    if forms[1:].tobytes() == forms[:-1].tobytes():
        yield forms[:1].astype(str)[0], slice(None), digits.T
        return
    starts = np.flatnonzero(np.r_[True, forms[1:] != forms[:-1]])
    found, runs = np.unique(forms[starts], return_inverse=True)
    kinds = np.repeat(runs, np.diff(starts, append=len(forms)))
    for kind, form in enumerate(found.astype(str).tolist()):
        yield form, (rows := np.flatnonzero(kinds == kind)), digits[rows].T


def _seconds(form: re.Match[str], digits: np.ndarray) -> np.ndarray:
    """The readings of stamps of one form: infinite where there is no such date."""
    parts = {name: part for name, part in form.groupdict().items() if part}

    def number(name: str) -> np.ndarray:
        if name not in parts:
            return np.zeros(1, int)
        # The form keeps the digits of other scripts.
        value = np.zeros(digits.shape[1], np.int32 if len(parts[name]) < 10 else float)
        for place in range(*form.span(name)):
            value *= 10
            value += digits[place] + int(form.string[place])
        return value

    hours, minutes, seconds = number("hours"), number("minutes"), number("seconds")
    if "half" in parts:
        hours = hours % 12 + 12 * (parts["half"] == "pm")
    zone = (3600 * number("zone_hours") + 60 * number("zone_minutes")) * (
        1 if parts.get("sign") == "-" else -1
    )
    clock = 86_400.0 * number("days") + (3600 * hours + 60 * minutes + seconds + zone)
    clock = clock + number("fraction") / 10.0 ** len(parts.get("fraction", ""))
    # The form's zeros passed for any digit.
    clock[(seconds > 69) | (minutes > 59) if "hours" in parts else seconds > 59] = np.inf
    if "year" not in parts:
        return clock + 86_400.0 * (number("serial") - _SERIAL_1970) * ("serial" in parts)
    year = number("year")
    if len(parts["year"]) == 2:
        year += np.where(year < 69, 2000, 1900)
    if "first" in parts:
        day, month = number("first"), number("second")
        return clock + np.array([midnight(year, month, day), midnight(year, day, month)])
    name = parts["month"][:3]
    month = number("month") if name.isdigit() else np.array(_MONTHS.get(name, 0))
    return clock + midnight(year, month, number("day"))


def midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """In seconds since 1970, and infinite where there is no such date."""
    months = 12 * (year - 1970) + month - 1
    # NumPy's calendar is asked once for each month, and not for each stamp.
    firsts = np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").astype(int)
    months = months - months.min()
    days = firsts.take(months) + day - 1
    valid = (year > 0) & (month > 0) & (month <= 12) & (day > 0) & (days < firsts[1:].take(months))
    return np.where(valid, 86_400.0 * days, np.inf)
