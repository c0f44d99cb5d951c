"""Whether the sensor so often hides part of the state that no Kalman filter can hold it.

There is then nothing for a network to correct, and one that gives the whole prior does better.
"""

import jax
import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.model import Model
from .._core.readings import readings
from .._diagnostics.series import wrapped
from .rough_track import LOST_VARIANCE, OFTEN
from .tracks import inferable
from .windows import Recordings

_WIDE_VARIANCE = 0.1  # of the state's usual one
_CURVED = 0.3  # deviations of the noise
_AMPLE_STEPS = 50_000  # with fewer, a motion model's head start is worth more than its faults
_SAMPLED, _PLACES = 2000, 16
_STRAIGHT = 0.01  # the share by which a slope may vary


def is_often_blind(model: Model, data: Recordings) -> bool:
    """`data` holds a rough track. Steps with a missing channel are not held against the sensor."""
    assert data.track is not None
    size, scaling = model.sensor.state_dim, model.scaling
    if size > UNROLL_LIMIT:  # a network alone would drop the correlations
        return False
    # A Kalman filter holds what h reads linearly, however faintly, or not at all. But if labels
    # teach it and no inputs move it, it is for a network to infer from the past.
    counts = ~_is_straight(model) | (inferable(model, data) & (data.rows.inputs is None))
    spread = (counts * data.track[:, size:] / scaling.state_scale**2).max(1)
    spread = np.where(np.isfinite(data.rows.y).all(1), spread, 0 * spread)
    tracked = np.isfinite(spread).sum()
    blind = float((spread > LOST_VARIANCE).sum())
    (wide,) = np.nonzero((spread > _WIDE_VARIANCE) & (spread <= LOST_VARIANCE))
    if len(wide) and model.units.num_steps >= _AMPLE_STEPS and not model.rates:
        sample = wide[np.linspace(0, len(wide) - 1, _SAMPLED).astype(int)]
        blind += len(wide) * np.mean(_curvature(model, data, sample) > _CURVED)
    faint = (scaling.state_obscurity > 0.5) & _bends(model)
    return bool(faint.any() or blind > OFTEN * tracked)


def _curvature(model: Model, data: Recordings, steps: np.ndarray) -> np.ndarray:
    """How far h departs from a line within a deviation of the track, in deviations of the noise."""
    assert data.track is not None
    rows, track = jax.tree.map(lambda part: part[steps], (data.rows, data.track))
    mean, variance = np.split(track, 2, axis=1)
    moves = np.sqrt(variance) * np.eye(mean.shape[1], dtype=mean.dtype)[:, None]
    points = mean + np.concatenate([0 * moves[:1], moves, -moves])
    measure = jax.vmap(jax.vmap(model.sensor.measure), (0, None))
    found = np.asarray(jax.jit(measure)(points, rows.context))
    up, down = np.split(wrapped(found[1:] - found[0], model.sensor.angles), 2)
    return np.sqrt(np.sum((up + down) ** 2 / 4 / rows.noise_var, (0, 2)))


def _bends(model: Model) -> np.ndarray:
    """(m,): along which h is far from straight. One that merely stood still is not hidden."""
    axes = np.eye(model.sensor.state_dim)
    centre, near, far = _read(model, np.multiply.outer([0, 0.5, 2], axes))
    return np.abs(far - centre - 4 * (near - centre)).sum(1) > np.abs(far - centre).sum(1) / 2


def _is_straight(model: Model) -> np.ndarray:
    """(m,): along which h has one slope all over the usual range."""
    axes = np.eye(model.sensor.state_dim)
    places = 1.5 * np.random.default_rng(0).standard_normal((_PLACES, 1, len(axes)))
    slopes = _read(model, places + axes) - _read(model, places - axes)
    change, size = (np.nansum(np.abs(part), (0, 2)) for part in (np.diff(slopes, axis=0), slopes))
    return change <= _STRAIGHT * size


def _read(model: Model, places: np.ndarray) -> np.ndarray:
    """h (..., m, n) at `places` (..., m, m) in standard units."""
    scaling, size = jax.device_get(model.scaling), model.sensor.state_dim
    states = (scaling.state_centre + scaling.state_scale * places).reshape(-1, size)
    context = scaling.context
    if context is not None:
        context = np.broadcast_to(context, (len(states), *context.shape))
    found = readings(model.sensor, states.astype(scaling.state_scale.dtype), context)
    return np.asarray(found, float).reshape(*places.shape[:-1], -1)
