"""Whether the measurement noise is what the filter takes it to be."""

from collections.abc import Callable

import numpy as np

from .._motion.masked_noise import MASKED
from .innovations import Innovations
from .series import channel_means, lagged, mean, wrapped
from .steps import BLOCK
from .wording import named

# Each channel's noise as a multiple of the expected variance; NaN unless surely past the limit.
Evidence = Callable[[Innovations, float], np.ndarray]
_FAR_BELOW_STATED = 0.04  # a fifth of the deviation
_FOLLOWED = " The filter follows a change in white noise by itself, but some steps late."


def wrong_noise(found: Innovations, *, trained: bool) -> list[str]:
    """`trained` says that the noise is a model's, so that it may have changed since."""
    subject = "The model's noise" if trained else "The stated noise"
    since = " It has {} since training, or was wrong then." if trained else ""
    remedy = ", or fit again on recent data" if trained else " or learn it"
    messages = []
    quiet, loud = _quieter(found, 0.55), _louder(found, 2)
    if np.isfinite(quiet).any():
        messages.append(
            f"{subject} is too large for {_channels(quiet)}: the measurements scatter with at "
            f"most {np.nanmedian(quiet):.2g} times its variance.{since.format('fallen')} Lower "
            f"noise_var{remedy}. If the errors really are that large, they are correlated in time."
        )
    if np.isfinite(loud).any():
        messages.append(
            f"{subject} is too small for {_channels(loud)}: the estimates miss the measurements by "
            f"{np.nanmedian(loud):.2g} times its variance.{since.format('grown')} Raise "
            f"noise_var{remedy}. If it is right, then h is wrong, the data has outliers (set "
            "dof), or the filter is not following the measurements."
        )
    elif np.isfinite(jitter := _jitter(found)).any():
        messages.append(
            f"{subject} looks too small for {_channels(jitter)}: the measurements jitter from step "
            f"to step with {np.nanmedian(jitter):.2g} times its variance, which can pass "
            f"for motion.{since.format('grown')} Unless the state really jumps about so, "
            f"raise noise_var{remedy}; for outliers, set dof."
        )
    if not messages:
        changes = _change(found, _quieter, 0.2, "falls"), _change(found, _louder, 4, "rises")
        messages = [message for message in changes if message]
    return [message + _FOLLOWED * (found.noise.level is not None) for message in messages]


def too_smooth(found: Innovations) -> str | None:
    """A model learns errors that last as motion, unless spare channels or labels show them.

    Where the motion dwarfs the stated noise, the intervals allow for that noise all the same.
    """
    channels = found.y.shape[1]
    factor = np.broadcast_to(found.noise.white_factor, channels)
    stated = found.white_var / factor
    smooth = (factor < _FAR_BELOW_STATED) & (mean(found.spread / stated, 0) < 1 / MASKED)
    if channels > found.sensor.state_dim or not smooth.any():
        return None
    return (
        f"The measurements are far smoother than stated for {named('channel', smooth)}: the model "
        f"found {np.median(factor[smooth]):.2g} times the stated variance. If the sensor is that "
        "good, state so. If its values were interpolated or filtered, their errors pass for motion "
        "and the intervals may be too narrow: give the raw values, with NaN between them, or true "
        "states for a short stretch."
    )


def _channels(ratio: np.ndarray) -> str:
    return named("channel", np.isfinite(ratio))


def _change(found: Innovations, evidence: Evidence, limit: float, verb: str) -> str | None:
    """Look for a part of the data whose noise is far off, which the whole would average away."""
    blocks = np.array_split(np.arange(len(found.y)), max(len(found.y) // BLOCK, 1))
    ratios = np.array([evidence(found.take(rows), limit) for rows in blocks])
    changed = np.isfinite(ratios).any(1)
    if not changed.any():
        return None
    return (
        f"The noise {verb} in {changed.mean():.0%} of the data, first near "
        f"{found.steps.place(blocks[changed.argmax()][0])}: for {_channels(mean(ratios, 0))} it is "
        f"about {np.nanmedian(ratios):.2g} times the variance that the filter expects. Pass "
        "noise_var= with a value for each step, or treat those parts as recordings of their own."
    )


def _quieter(found: Innovations, limit: float) -> np.ndarray:
    """Neither a prediction nor a difference of measurements can have less than the white noise."""
    white = found.white_var
    predicted, margin = channel_means(found.scores(found.innovation, white) ** 2)
    # Differences cancel smooth motion even where the filter does not predict it.
    rough, rough_margin = channel_means(found.scores(_differences(found, white)[1]) ** 2)
    # Neighbouring differences share their measurements, which nearly doubles the sampling error.
    sure = np.fmin(predicted + margin, rough + 2 * rough_margin) < limit
    # Where most of the noise is slow, less white noise changes nothing for the filter.
    sure &= mean(found.slow_var - white, axis=0) <= 0
    return np.where(sure, np.fmin(predicted, rough), np.nan)


def _louder(found: Innovations, limit: float) -> np.ndarray:
    squares = found.scores(found.residual, found.white_var + found.slow_range[1]) ** 2
    # The cap keeps a few wild steps from deciding the matter.
    ratio, margin = channel_means(np.minimum(squares, 25))
    typical = found.scores(found.residual, found.white_var + found.slow_var) ** 2
    return np.where(ratio - margin > limit, mean(typical, axis=0), np.nan)


def _jitter(found: Innovations) -> np.ndarray:
    """Find understated noise that a learned prior has absorbed, which the innovations hide.

    White noise of variance R gives second differences a covariance of R at lag two, and scaled
    fourth differences a variance of R. A random walk adds to the second figure alone, and smooth
    motion mostly to the first, so where the two agree they measure the noise.
    """
    if found.sensor.dof is not None or found.steps.context is not None:
        return np.array([np.nan])
    variance = found.white_var + found.slow_var
    second, fourth = _differences(found, variance)
    echo, margin = channel_means(second * lagged(second, found.steps.stretch, 2))
    floor = mean(fourth**2, axis=0)
    noise = np.minimum(echo, floor)
    agree = (noise - margin > 3) & (np.maximum(echo, floor) < 2 * noise)
    matters = noise > 0.2 * mean(found.innovation**2 / variance, axis=0)
    return np.where(agree & matters, noise, np.nan)


def _differences(found: Innovations, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Second differences of y in units of the noise, and fourth ones scaled to its variance."""
    stretch = found.steps.stretch

    def combined(series: np.ndarray, weights: list[int]) -> np.ndarray:
        earlier = (weight * lagged(series, stretch, k + 1) for k, weight in enumerate(weights[1:]))
        return weights[0] * series + sum(earlier)

    first = wrapped(combined(found.y, [1, -1]), found.sensor.angles)
    second = combined(first, [1, -1]) / np.sqrt(combined(variance, [1, 4, 1]) / 6)
    return second, combined(first, [1, -3, 3, -1]) / np.sqrt(combined(variance, [1, 16, 36, 16, 1]))
