"""Clocks that do not count evenly: they begin again at midnight, or are written without colons."""

import numpy as np

from .dates import midnight

_HOUR, _DAY = 3600, 86_400
_COLONLESS_DAY = 240_000
_ENOUGH_STEPS = 8  # fewer may skip from 59 to 100 by chance
_KEPT_STAMPS = 256  # many may be equal, where the clock is slower than the sensor


def past_midnight(before: np.ndarray, after: np.ndarray, has_colons: bool) -> np.ndarray:
    """`after - before`, where a time of day that falls back at midnight is a day later."""
    steps = after - before
    if has_colons:
        return steps + _DAY * ((before < 2 * _DAY) & (steps < _HOUR - _DAY))
    return steps + _COLONLESS_DAY * ((before // 100 == 2359) & (after // 100 == 0))


class ColonlessClock:
    """Notices stamps such as 125959.5 or 20240131125959, which leap by 40 at each full minute.

    Until the first leap they give the same steps as plain numbers do, so a stream need not wait.
    """

    def __init__(self) -> None:
        self._recent = np.empty(0)
        self._is_possible, self._is_shown = True, False

    def steps(self, stamps: np.ndarray) -> np.ndarray | None:
        """The time since the stamp before, if those so far are best read as a clock."""
        # Most stamps are ruled out by their first few, which saves a pass over the rest.
        if not (self._is_possible and _are_clock_times(stamps[:100]) and _are_clock_times(stamps)):
            self._is_possible = False
            return None
        known = np.append(self._recent, stamps)
        self._recent = known[-_KEPT_STAMPS:]
        steps = np.diff(_unpacked(known), prepend=np.nan)
        steps[steps < 0] += _DAY
        plain = past_midnight(known[:-1], known[1:], has_colons=False)
        self._is_shown = self._is_shown or _evens_out(plain, steps[1:])
        return steps[-len(stamps) :] if self._is_shown else None


def _are_clock_times(stamps: np.ndarray) -> bool:
    is_plausible = (stamps >= 0) & (stamps < 1e14) & (stamps % 100 < 61)
    return bool(is_plausible.all() and np.isfinite(_unpacked(stamps)).all())


def _unpacked(stamps: np.ndarray) -> np.ndarray:
    """In the unit of the last two whole digits, and infinite where there is no such time."""
    unit = 60 if 1e11 < stamps[0] < 1e12 else 1  # yyyymmddhhmm has no seconds
    date, clock = np.divmod(stamps * (1.0 if unit == 1 else 100.0), 1e6)
    hours, minutes, date = clock // 10_000, clock // 100 % 100, date.astype(int)
    day = midnight(date // 10_000, date // 100 % 100, date % 100) if date.any() else 0
    seconds = day + _HOUR * hours + 60 * minutes + clock % 100
    return np.where((hours < 24) & (minutes < 60), seconds / unit, np.inf)


def _evens_out(plain: np.ndarray, unpacked: np.ndarray) -> bool:
    """Whether the steps that the clock shortens were leaps, and are now like the others."""
    plain, unpacked = plain[plain > 0], unpacked[plain > 0]
    if len(plain) < _ENOUGH_STEPS:
        return False
    if not (leaps := unpacked / plain < 0.9 * (unpacked / plain).max()).any():
        return False
    before, after = (np.median(s[leaps]) / np.mean(s[~leaps]) for s in (plain, unpacked))
    # The larger the leaps, the less closely need they come out like the others.
    return bool(before * min(after, 1) ** 3 > 2 * max(after, 1) ** 3)
