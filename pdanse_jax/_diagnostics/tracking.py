"""Whether the filter stays with its target, and takes in the measurements."""

from collections.abc import Sequence

import numpy as np

from .innovations import Innovations
from .series import wrapped
from .steps import Steps

_FAR_OFF = 5  # standard deviations
_JUMP = 4  # deviations of the last estimate and its prediction together
_LEAP = 8  # the same, but judged at every rejection, so it must be rarer by chance
_SHORTEST_LOSS = 10  # measured steps
_MOST_REJECTED = 0.05
_RETURN_STEPS = 5  # in which a filter gives way to the channels that have come back


def lost_steps(steps: Steps, rows: np.ndarray, found: Innovations) -> np.ndarray:
    """The steps of long runs in which half or more of the values are rejected or far off.

    `found` is for `rows` of the steps. Elsewhere only rejections are known.
    """
    missed, measured = steps.doubted, np.isfinite(steps.y).sum(1)
    missed[rows] += np.sum(np.abs(found.deviations) > _FAR_OFF, axis=1)
    (judged,) = np.nonzero(measured)
    astray = 2 * missed[judged] >= measured[judged]
    run = np.cumsum(~astray | (np.diff(steps.sequence[judged], prepend=0) != 0))
    lost = np.zeros(len(measured), bool)
    lost[judged] = astray & (np.bincount(run, astray)[run] >= _SHORTEST_LOSS)
    return lost


def lost_track(steps: Steps, lost: np.ndarray) -> str | None:
    if not lost.any():
        return None
    return (
        f"The filter loses the track, first at {steps.place(int(lost.argmax()))}: in at least "
        f"{lost.sum()} steps, measurement after measurement is rejected or far from its "
        "prediction. Do not trust the estimates there. Check the data at that step for a jump or "
        "a faulty channel, and that the noise is not understated. If the target really moves so, "
        "fit again on data that includes such motion."
    )


def wrong_in_gaps(steps: Steps, angles: Sequence[int]) -> str | None:
    """Few channels cannot contradict an estimate, so its error shows only when the rest return."""
    count = np.isfinite(steps.y).sum(1)
    if not count.any():
        return None
    sparse = 2 * count <= np.median(count[count > 0])
    run = np.cumsum(np.diff(sparse, prepend=False) | (steps.time == 0))
    length = np.bincount(run)[run]
    (last,) = np.nonzero(sparse & (length >= _SHORTEST_LOSS) & (np.diff(run, append=0) != 0))
    after = np.minimum(last[:, None] + 1 + np.arange(_RETURN_STEPS), len(count) - 1)
    returned = ~sparse[after] & (steps.sequence[after] == steps.sequence[last, None])
    jumped = _jumps(steps, after, angles) ** 2 > _JUMP**2 * _variances(steps, last)[:, None]
    wrong = last[(returned & jumped.any(2)).any(1)]
    if not wrong.size:
        return None
    return (
        f"The estimate goes wrong while few or no channels are measured, in {len(wrong)} of "
        f"{len(last)} such stretches, first in the {length[wrong[0]]} steps up to "
        f"{steps.place(int(wrong[0]))}: when the channels return, it jumps far outside its "
        "interval. Do not trust it in such stretches. It helps to fit with any odometry as "
        "inputs, and to give the initial state if that is known."
    )


def leaps(steps: Steps, angles: Sequence[int]) -> str | None:
    """A filter gives way to measurements that persist, whether or not they are true."""
    (judged,) = np.nonzero(np.isfinite(steps.y).any(1))
    after = judged[1:][steps.doubted[judged[:-1]] > 0]
    after = after[steps.time[after] >= _RETURN_STEPS]
    # A track that has just begun, or crossed a gap, may still settle.
    recent = _variances(steps, after[:, None] - 1 - np.arange(_RETURN_STEPS)).max(1)
    found = after[(_jumps(steps, after, angles) ** 2 > _LEAP**2 * recent).any(1)]
    found = found[np.diff(found, prepend=-2) > 1]  # a smoother leaps before the rejections end
    if not found.size:
        return None
    return (
        "The estimate leaps far outside its interval, to measurements that it had been rejecting: "
        f"{found.size} time{'s' * (found.size > 1)}, first at {steps.place(int(found[0]))}. Either "
        "the target jumped and was found again, or a glitch of the sensor was followed. Look at "
        "the data there, and make a glitch NaN."
    )


def excursions(steps: Steps, angles: Sequence[int]) -> str | None:
    """A model with jumps follows a glitch at once. Unlike a turn, that leaps out and back again."""
    rows = np.flatnonzero((steps.time[:-1] >= _RETURN_STEPS) & (np.diff(steps.sequence) == 0))
    before, stride, after = (
        wrapped(steps.mean[rows + k] - steps.mean[rows + k - 1], angles) for k in (-1, 0, 1)
    )
    leap = wrapped(steps.mean[rows] - steps.prior_mean[rows], angles)
    usual = np.minimum(*(_variances(steps, rows - k) for k in (1, _RETURN_STEPS)))
    is_leap = (leap**2 > _LEAP**2 * usual) & (leap * (stride - after) > 0.8 * leap**2)
    size = stride - before
    slack = np.minimum(_LEAP * np.sqrt(usual + _diagonal(steps.cov)[rows]), np.abs(size) / 10)
    returned = []
    for index, found in enumerate(is_leap.T):
        at, sizes = rows[found], size[found, index]
        # After a single step, the way back also undoes the stride before it.
        left = np.abs(sizes[1:] + sizes[:-1] * (1 + (np.diff(at) == 1)))
        is_back = (left < slack[found, index][1:]) & (np.diff(steps.sequence[at]) == 0)
        returned += list(at[:-1][is_back])
    if not returned:
        return None
    return (
        f"The estimate leaps away and later just as far back, first at {steps.place(min(returned))}"
        ". The model allows for jumps, so it also follows a glitch of the sensor. Look at the data "
        "there, and if it is a glitch, make it NaN and fit again."
    )


def _jumps(steps: Steps, rows: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    """A jump leaves both this prediction and the last. A fast target leaves only one.

    The last estimate would not do, since a smoother's has already moved.
    """
    origins = steps.prior_mean[np.stack([rows, rows - 1])]
    return np.abs(wrapped(steps.mean[rows] - origins, angles)).min(0)


def _variances(steps: Steps, rows: np.ndarray) -> np.ndarray:
    """Of the estimate and its prediction together."""
    return _diagonal(steps.cov)[rows] + _diagonal(steps.prior_cov)[rows]


def _diagonal(cov: np.ndarray) -> np.ndarray:
    return cov if cov.ndim == 2 else cov.diagonal(axis1=1, axis2=2)


def many_rejections(steps: Steps, lost: np.ndarray, outlier_share: float) -> str | None:
    rejected, measured = steps.doubted[~lost].sum(), np.isfinite(steps.y[~lost]).sum()
    usual = (_MOST_REJECTED + outlier_share) * measured
    if rejected <= usual + 4 * np.sqrt(usual) or rejected < _SHORTEST_LOSS:
        return None
    return (
        f"The filter rejects {rejected / measured:.0%} of the measurements, where under "
        f"{outlier_share + 0.01:.0%} is usual. Look for a faulty channel, or a number that stands "
        "for a missing value, and make those NaN. If the noise has grown, raise noise_var or fit "
        "again."
    )


def degenerate_weights(ess: np.ndarray) -> str | None:
    share = np.mean(ess < 2) if ess.size else 0
    if share < 0.25:
        return None
    return (
        f"The particle weights are degenerate: in {share:.0%} of the steps, fewer than two "
        "particles carry the weight, so the uncertainty cannot be trusted. Use more particles or "
        "the default method, train for longer, or check that the stated noise is not too small."
    )
