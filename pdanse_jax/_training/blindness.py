"""Whether the sensor so often hides part of the state that no Kalman filter can hold it.

There is then nothing for a network to correct, and one that gives the whole prior does better.
"""

import jax
import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.measurement import wrap
from .._core.model import Model
from .tracks import only_labelled
from .windows import Recordings

# Of the state's usual variance: a posterior that says nothing, and one that is merely wide.
_LOST_VARIANCE, _WIDE_VARIANCE = 4.0, 0.1
_CURVED = 0.3  # deviations of the noise
_OFTEN = 0.04  # of the steps
_AMPLE_STEPS = 50_000  # with fewer, a motion model's head start is worth more than its faults
_SAMPLED = 2000


def is_often_blind(model: Model, data: Recordings) -> bool:
    """`data` holds a rough track. Steps with a missing channel are not held against the sensor."""
    assert data.track is not None
    size, scaling = model.sensor.state_dim, model.scaling
    if size > UNROLL_LIMIT:  # a network alone would drop the correlations
        return False
    bends, is_ignored = _shape(model)
    # What h never reads does not unsettle a Kalman filter. If labels show it and no inputs move it,
    # it is for a network to infer from the past.
    is_inferred = only_labelled(model, data) & (data.rows.inputs is None)
    counts = ~is_ignored | is_inferred
    spread = (counts * data.track[:, size:] / scaling.state_scale**2).max(1)
    spread = np.where(np.isfinite(data.rows.y).all(1), spread, 0 * spread)
    tracked = np.isfinite(spread).sum()
    blind = float((spread > _LOST_VARIANCE).sum())
    (wide,) = np.nonzero((spread > _WIDE_VARIANCE) & (spread <= _LOST_VARIANCE))
    if len(wide) and model.units.num_steps >= _AMPLE_STEPS and not model.rates:
        sample = wide[np.linspace(0, len(wide) - 1, _SAMPLED).astype(int)]
        blind += len(wide) * np.mean(_curvature(model, data, sample) > _CURVED)
    faint = (scaling.state_obscurity > 0.5) & bends
    return bool(faint.any() or blind > _OFTEN * tracked)


def _curvature(model: Model, data: Recordings, steps: np.ndarray) -> np.ndarray:
    """How far h departs from a line within a deviation of the track, in deviations of the noise."""
    assert data.track is not None
    rows, track = jax.tree.map(lambda part: part[steps], (data.rows, data.track))
    mean, variance = np.split(track, 2, axis=1)
    moves = np.sqrt(variance) * np.eye(mean.shape[1], dtype=mean.dtype)[:, None]
    points = mean + np.concatenate([0 * moves[:1], moves, -moves])
    measure = jax.vmap(jax.vmap(model.sensor.measure), (0, None))
    found = np.asarray(jax.jit(measure)(points, rows.context))
    up, down = np.split(np.asarray(wrap(found[1:] - found[0], model.sensor.angles)), 2)
    return np.sqrt(np.sum((up + down) ** 2 / 4 / rows.noise_var, (0, 2)))


def _shape(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Along which components h is far from straight, and along which it does not change at all.

    One that merely stood still is not hidden.
    """
    scaling, measure = model.scaling, jax.vmap(model.sensor.measure, (0, None))
    back, centre, near, far = (
        np.asarray(
            measure(scaling.state_centre + np.diag(reach * scaling.state_scale), scaling.context)
        )
        for reach in (-2, 0, 0.5, 2)
    )
    bends = np.abs(far - centre - 4 * (near - centre)).sum(1) > np.abs(far - centre).sum(1) / 2
    return bends, (np.array([back, near, far]) == centre).all((0, 2))
