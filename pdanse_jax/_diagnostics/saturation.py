"""A sensor that stops at a limit of which h knows nothing."""

import numpy as np

from .._core.measurement import Sensor
from .._core.readings import linearised
from .steps import Steps
from .wording import named

_LONG = 10  # values in a row; the filter rides out fewer
_FEWEST_VISITS = 6
_NEXT_LEVELS = 3
_PROBES = 64


def saturated(sensor: Sensor, steps: Steps, stale: np.ndarray) -> str | None:
    """Values that the filter rejects do no harm, and `stale` channels have their own warning."""
    piled, believed = np.zeros(steps.y.shape, bool), steps.doubted == 0
    for channel in np.flatnonzero(~stale).tolist():
        (rows,) = np.nonzero(np.isfinite(steps.y[:, channel]))
        values = steps.y[rows, channel]
        is_new = np.diff(values, prepend=np.nan) != 0
        for limit in _limits(values[is_new]):
            run, at_limit = np.cumsum(is_new), (values == limit) & believed[rows]
            there = rows[at_limit & (np.bincount(run)[run] > _LONG)]
            if 2 * len(there) > at_limit.sum():
                piled[there, channel] = _responds(sensor, steps, there, channel)
    channels = np.asarray(piled.any(0))
    if not channels.any():
        return None
    share = piled.sum() / np.isfinite(steps.y[:, channels]).sum()
    return (
        f"The readings pile up at a limit in {named('channel', channels)}, {share:.1%} of the "
        f"values, first at {steps.place(int(piled.any(1).argmax()))}. If the sensor saturates "
        "there, the estimate stops short with narrow intervals. Make those values NaN, or put the "
        "limit in h."
    )


def _limits(visited: np.ndarray) -> list[float]:
    """The extremes that a channel keeps coming back to. A target at rest makes only one visit, or
    flickers between that level and the next.
    """
    extremes = visited.min(initial=np.inf), visited.max(initial=-np.inf)
    if np.isin(visited, extremes).sum() < _FEWEST_VISITS:  # spares most channels the sorting
        return []
    levels, visits = np.unique(visited, return_counts=True)
    return [
        levels[::way][0]
        for way in (1, -1)
        if visits[::way][0] >= (2 * visits[::way][1 : 1 + _NEXT_LEVELS]).max(initial=_FEWEST_VISITS)
    ]


def _responds(sensor: Sensor, steps: Steps, rows: np.ndarray, channel: int) -> bool:
    """Whether h still has a slope at nearly all of those estimates."""
    probed = steps.take(rows[np.linspace(0, len(rows) - 1, _PROBES).astype(int)])
    slopes = np.asarray(linearised(sensor, probed.mean, probed.context)[1])
    return bool(slopes[:, channel].any(1).mean() > 0.9)
