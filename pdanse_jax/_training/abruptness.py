"""Whether a log's surprises may be jumps of the state, and where to start a model that has them."""

from collections.abc import Iterator

import numpy as np

from .._core.model import Model
from .._core.row import Row
from .._motion.recovery import PAUSE
from . import residuals
from .descent import restarted

_REFUSED = 4.0  # deviations
_RUN = 3  # refusals, after which the filter looks for the state elsewhere
_SETTLING = 15  # measurements after a pause, in which the track itself may be the glitch
_FEWEST_JUMPS = 2
_FAR_FEWER = 8  # outliers, in powers of e


def is_suggested(model: Model, rows: Row, mean: np.ndarray, variance: np.ndarray) -> bool:
    """Whether most runs of refusals end with the track giving way. After a glitch, the sensor does.

    The windows are (T, ..., B). A track that gives way has to learn its velocity again.
    """
    size = model.sensor.state_dim
    sizes = np.abs(residuals.in_deviations(model, rows, mean))
    measured = np.isfinite(sizes).any(2).T
    refuses = ((sizes > _REFUSED).any(2) & ((sizes <= _REFUSED).sum(2) < size)).T[measured]
    doubt = np.moveaxis(variance[:, size:], -1, 0)[measured]
    ends = [t for t in range(_RUN, len(refuses)) if not refuses[t] and refuses[t - _RUN : t].all()]
    clock = np.cumsum(np.ones(measured.shape) if rows.dt is None else rows.dt.T, dtype=float)
    waits = np.diff(clock[measured.ravel()])
    pause = PAUSE * np.median(waits) if ends else np.inf
    ends = [t for t in ends if waits[max(t - _SETTLING, 0) : t].max() <= pause]
    gave_way = sum((doubt[t] > 2 * doubt[t - 1]).any() for t in ends)
    return bool(gave_way >= max(len(ends) / 2, _FEWEST_JUMPS))


def starts(fitted: Model, unfitted: Model) -> Iterator[Model]:
    """`fitted` with jumps, less the motion and noise that it got by taking them for outliers.

    No gradient tells whether a first surprise is better refused or followed, so both are tried.
    """
    noise = unfitted.params["noise"]
    for fewer in (0, _FAR_FEWER) if "outliers" in fitted.design.learned else (0,):
        yield restarted(fitted, unfitted, "jumps", noise | {"outliers": noise["outliers"] - fewer})
