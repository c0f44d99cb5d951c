"""Slow errors that no spare channel shows, as in a satellite receiver's positions.

The likelihood looks one step ahead. It takes them for a random walk of the state, and finds far
less noise than was stated. The two together give them away.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._core.readings import linearised
from .descent import Fitted
from .objective import Batch
from .validation import supported_gain

_MOSTLY = 0.5  # of the stated variance
_LONGEST = 200  # steps: a walk that takes longer to cover the missing variance is as good as none
_STRIDES = 4, 24  # the fewest and the most steps between readings that are to be independent
_LASTS = 4  # steps, for a velocity not to be a walk by another name
_SAMPLED_STEPS = 500
_HELD = ("start", "steering", "coupling", "outliers", "offset", "gain", "parameters")


class _Suspicion(NamedTuple):
    """In stated variances and deviations."""

    missing: np.ndarray  # (n,): zero for a channel that is not suspected
    walked: np.ndarray  # (n,): the variance that the state's walk adds in a step
    coasted: np.ndarray  # (n,): and a lasting velocity, in the long run
    slopes: np.ndarray  # (steps, n, m): of h, by the state in standard units


def if_shown(found: Fitted, batch: Batch, refit: Callable[..., Fitted]) -> Fitted:
    """With slow errors, if readings far apart show that the walk comes back, as an error does."""
    model, suspicion = found.model, _suspicion(found, batch)
    if suspicion is None or not suspicion.missing.all():
        return found
    seen, walked = np.isfinite(batch.rows.y), suspicion.walked.mean()
    stride = np.clip(4 * suspicion.missing.mean() / walked, *_STRIDES) * seen.mean()
    kept = seen & (seen.cumsum(0) % max(round(stride), 1) == 0)
    thinned = batch._replace(rows=batch.rows._replace(y=np.where(kept, batch.rows.y, np.nan)))

    white, params = 1 - suspicion.missing, jax.tree.map(np.array, model.params)
    params["noise"]["white_each"] -= np.log(white)
    params["motion"]["state"] -= 3
    walking = refit(model, thinned, held=(*_HELD, "noise"))
    lasting = refit(model.with_params(params), thinned, held=(*_HELD, "state"))
    total = np.asarray(lasting.model.variance_factor())
    share = np.maximum(1 - white / total, 0)
    # What comes back but is far larger than the stated noise is an oscillation of the state.
    is_noise = share.mean() > _MOSTLY and total.mean() < 1 / _MOSTLY
    judged = kept.any(1) & (batch.weight > 0)
    if not (is_noise and supported_gain(walking.scores, lasting.scores, judged) > 0):
        return found
    time = 2 * np.mean(share * total) / walked * model.units.time_step
    slow = refit(lasting.model, batch, iterations=1)
    return slow._replace(model=slow.model.with_units(slow_share=share, slow_time=time))


def unrefuted_variance(found: Fitted, batch: Batch) -> np.ndarray:
    """(m,): what the missing variance adds to the state's, if it is an error that was followed.

    The data seldom tell. But what keeps its velocity hardly ever walks at random too.
    """
    scale, suspicion = found.model.scaling.state_scale, _suspicion(found, batch)
    if suspicion is None:
        return np.zeros(len(scale))
    missing, walked, coasted, slopes = suspicion
    gain = np.linalg.solve(slopes.mT @ slopes + np.eye(len(scale)), slopes.mT)
    return np.median(gain**2 @ (missing * (coasted > walked)), 0) * scale**2


def _suspicion(found: Fitted, batch: Batch) -> _Suspicion | None:
    model, size = found.model, found.model.sensor.state_dim
    missing = 1 - np.asarray(model.variance_factor(), float)
    is_stated = "white_each" in model.design.learned and not model.design.learned_noise
    if not is_stated or len(missing) > size or (missing < _MOSTLY).all():
        return None
    steps, windows = np.nonzero(batch.weight > 0)
    chosen = np.linspace(0, len(steps) - 1, _SAMPLED_STEPS).astype(int)
    states, context = jax.tree.map(
        lambda part: np.asarray(part)[steps[chosen], ..., windows[chosen]],
        (found.mean[:, :size], batch.rows.context),
    )
    slopes = np.nan_to_num(np.asarray(linearised(model.sensor, states, context)[1], float))
    slopes *= np.outer(1 / model.units.noise_std, model.scaling.state_scale)
    motion = jax.tree.map(np.exp, model.params["motion"])
    coast = motion["velocity"] / motion["damping"] * (motion["damping"] < 1 / _LASTS)
    walked, coasted = (np.median(slopes**2 @ one**2, 0) for one in (motion["state"], coast))
    is_walk = (2 * missing > walked) & (2 * missing < _LONGEST * walked) & (missing > _MOSTLY)
    return _Suspicion(missing * is_walk, walked, coasted, slopes) if is_walk.any() else None
