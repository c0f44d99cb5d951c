"""Readings that a log repeats until the next one comes, or while its sensor is stuck.

True readings repeat too: by chance, through a coarse sensor, or at rest. But by chance a value
comes back about as often as it stays, and otherwise it moves on by a small step.
"""

from collections.abc import Iterator

import numpy as np

from .steps import Steps
from .wording import named

_FEWEST = 10  # repeats
_BEYOND_CHANCE = 3.0
_LEAP = 5.0  # times the usual


def are_stale(y: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """(n,): the channels of `y` (steps, n) whose repeats are no new measurements."""
    return np.array([_is_stale(y[rows, i], rows, sequence[rows]) for i, rows in _measured(y)])


def repeated(y: np.ndarray, sequence: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Where one of the masked `channels` reads exactly what it last read in that sequence."""
    found = np.zeros(y.shape, bool)
    for i, rows in _measured(y):
        if channels[i]:
            found[rows, i] = ~_is_new(y[rows, i], sequence[rows])
    return found


def taken_for_news(steps: Steps, stale: np.ndarray) -> str | None:
    if not stale.any():
        return None
    share = repeated(steps.y, steps.sequence, stale).sum() / np.isfinite(steps.y[:, stale]).sum()
    return (
        f"Old readings are repeated in {named('channel', stale)}, {share:.1%} of the values, as "
        "when a log fills forward or a sensor sticks. The filter takes each for a new measurement, "
        "so it lags and its intervals are too narrow. Make the repeats NaN, or let a motion model "
        "learn its noise from data that has them."
    )


def frozen(steps: Steps) -> str | None:
    """Of a run that lasts to the end of its sequence, and so cannot be judged by what follows."""
    since = np.array([_frozen_since(steps, i, rows) for i, rows in _measured(steps.y)])
    if not (channels := since < len(steps.y)).any():
        return None
    return (
        f"The readings stop changing in {named('channel', channels)}, first at "
        f"{steps.place(since.min())}, and stay so to the end. If the sensor is dead, make those "
        "values NaN: the filter takes each for a new measurement."
    )


def _frozen_since(steps: Steps, channel: int, rows: np.ndarray) -> int:
    """The row where the first such run begins, if the channel never rests nearly so long."""
    sequence = steps.sequence[rows]
    (starts,) = np.nonzero(_is_new(steps.y[rows, channel], sequence))
    lengths, is_last = np.diff(starts, append=len(rows)), np.diff(sequence[starts], append=-1) != 0
    too_long = lengths > _LEAP * lengths[~is_last].max(initial=_FEWEST)
    if not too_long.any() or _is_coarse(steps, channel, rows):
        return len(steps.y)
    return int(rows[starts[too_long][0]])


def _is_coarse(steps: Steps, channel: int, rows: np.ndarray) -> bool:
    """A sensor whose levels are far apart beside its noise rests whenever the state does."""
    gaps = np.diff(np.unique(steps.y[rows, channel]))
    return bool(len(gaps) and gaps.min() > np.sqrt(np.median(steps.white_var[rows, channel])) / 2)


def _measured(y: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return enumerate(np.flatnonzero(np.isfinite(channel)) for channel in y.T)


def _is_new(values: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    return (np.diff(values, prepend=np.nan) != 0) | (np.diff(sequence, prepend=-1) != 0)


def _is_stale(values: np.ndarray, rows: np.ndarray, sequence: np.ndarray) -> bool:
    """Judged by how each run of equal values ends, and by what follows it for as long again.

    A run that ends in a gap tells nothing, since anything may happen there.
    """
    (starts,) = np.nonzero(_is_new(values, sequence))
    if len(values) - len(starts) < _FEWEST:
        return False
    spacing = np.diff(rows)
    is_followed = ((np.diff(sequence) == 0) & (spacing < 2 * np.median(spacing)))[starts[1:] - 1]
    ends, repeats = starts[1:][is_followed], np.diff(starts)[is_followed] - 1
    if len(ends) == 0:
        return False
    held, first, second, later = (
        values[np.minimum(ends + ahead, len(values) - 1)].astype(float)
        for ahead in (-1, 0, 1, repeats + 1)
    )
    resolution, usual = np.quantile(np.abs(first - held), [0.1, 0.5])
    jump = np.minimum(np.abs(first - held), np.abs(second - held))  # an outlier does not last
    moved_on = (jump > 1.5 * resolution) & (jump > np.abs(later - first) / 4)
    saturated = (held == values.min()) | (held == values.max())
    by_chance = _BEYOND_CHANCE * np.sum(values[starts[2:]] == values[starts[:-2]]) + _FEWEST
    is_filled = repeats[moved_on & ~saturated].sum() > max(by_chance, repeats.sum() / 2)
    # A few long runs would be lost among the repeats by chance.
    long = repeats * (repeats >= _FEWEST)
    return bool(is_filled or long[moved_on & (jump > _LEAP * usual)].sum() > long.sum() / 2)
