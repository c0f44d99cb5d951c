"""Read dates and clock times as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from .faults import CellError, quoted

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[t ])",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
    r"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{4}|\d\d)",
    r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})[- ](?P<year>\d{4}|\d\d)",
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_CLOCK = (
    r"(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)(:?(?P<seconds>[0-6]\d([.,]\d+)?))?\s?(?P<half>[ap]m)?"
    r"\s?(z|utc|gmt)?((?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?Z?)?")
_STAMPS = [
    *(re.compile(rf"{date}((t|,?\s+){_CLOCK})?") for date in _DATES),
    re.compile(r"((?P<days>\d+) days?,? )?(?=\d\d?:)" + _CLOCK),
    # A spreadsheet shows fine time stamps as minutes and seconds.
    re.compile(r"(?P<minutes>\d\d?):(?P<seconds>[0-5]\d[.,]\d+)"),
]


def _parts(cell: str) -> dict[str, str] | None:
    cell = cell.strip().lower()
    for stamp in _STAMPS:
        if match := stamp.fullmatch(cell):
            return {name: part for name, part in match.groupdict().items() if part}
    return None


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def is_date_and_clock(date: str, clock: str) -> bool:
    """Whether two cells are the halves of one stamp."""
    return bool(date) and ":" in clock and is_date(f"{date} {clock}")


def date_readings(cells: Sequence[str]) -> list[np.ndarray]:
    """Every way to read a column as seconds since 1970: two, if 01/02/2024 is left open."""
    if all(map(_ISO.fullmatch, cells)):
        with suppress(ValueError):  # NumPy is far quicker, but names no row
            stamped = np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]")
            return [stamped.astype(np.int64) / 1e6]
    stamps = []
    for row, cell in enumerate(cells):
        if (parts := _parts(cell)) is None:
            raise CellError(row, f"{quoted(cell)} is not a time, such as 1.5 or 2024-01-31 13:00")
        stamps.append(parts)
    readings, faults = [], []
    for day_first in (True, False) if any("first" in parts for parts in stamps) else (True,):
        seconds: list[float] = []
        try:
            for parts in stamps:
                seconds.append(_midnight(parts, day_first) + _since_midnight(parts))
        except ValueError:
            faults.append(len(seconds))
        else:
            readings.append(np.array(seconds))
    if not readings:
        raise CellError(max(faults), f"{quoted(cells[max(faults)])} is not a valid date")
    return readings


def _midnight(parts: dict[str, str], day_first: bool) -> float:
    if "year" not in parts:
        return 0.0
    day, month = parts.get("day") or parts["first"], parts.get("month") or parts["second"]
    if "first" in parts and not day_first:
        day, month = month, day
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return datetime(year, month_number, int(day), tzinfo=UTC).timestamp()


def _since_midnight(parts: dict[str, str]) -> float:
    def number(name: str) -> float:
        return float(parts.get(name, "0").replace(",", "."))

    hours = number("hours")
    if "half" in parts:
        hours = hours % 12 + 12 * (parts["half"] == "pm")
    zone = 3600 * number("zone_hours") + 60 * number("zone_minutes")
    clock = 3600 * (24 * number("days") + hours) + 60 * number("minutes") + number("seconds")
    return clock + (zone if parts.get("sign") == "-" else -zone)
