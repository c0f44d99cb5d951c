"""Whether the sensor so often hides part of the state that no Kalman filter can hold it.

There is then nothing for a network to correct, and one that gives the whole prior does better.
"""

import jax
import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.model import Model
from .windows import Recordings

_LOST_VARIANCE = 4.0  # of the state's usual variance
_LOST_SHARE = 0.04  # of the steps


def is_often_blind(model: Model, data: Recordings) -> bool:
    """`data` holds a rough track. Steps with a missing channel are not held against the sensor."""
    assert data.track is not None
    size, scaling = model.sensor.state_dim, model.scaling
    if size > UNROLL_LIMIT:  # a network alone would drop the correlations
        return False
    spread = (data.track[:, size:] / scaling.state_scale**2).max(1)
    lost = (spread > _LOST_VARIANCE) & np.isfinite(data.rows.y).all(1)
    faint = (scaling.state_obscurity > 0.5) & _bends(model)
    return bool(faint.any() or lost.sum() > _LOST_SHARE * np.isfinite(spread).sum())


def _bends(model: Model) -> np.ndarray:
    """Along which components h is far from straight. One that merely stood still is not hidden."""
    scaling, measure = model.scaling, jax.vmap(model.sensor.measure, (0, None))
    centre, near, far = (
        np.asarray(
            measure(scaling.state_centre + np.diag(reach * scaling.state_scale), scaling.context)
        )
        for reach in (0, 0.5, 2)
    )
    return np.abs(far - centre - 4 * (near - centre)).sum(1) > np.abs(far - centre).sum(1) / 2
