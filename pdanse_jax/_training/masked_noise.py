"""The part of the stated noise that the likelihood cannot tell from motion.

Real motion is smoother than the model's. Where it dwarfs the sensor's noise, the likelihood makes
up for that by lowering the noise. The estimate hardly suffers, but its intervals would.
"""

import jax
import numpy as np

from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.readings import linearised
from .._motion import noise
from .objective import Batch

_SAMPLED_STEPS = 500


def variance(model: Model, batch: Batch, estimate: Estimate) -> np.ndarray:
    """(m,): what it adds to the error at a typical step of the `batch`."""
    factor = np.asarray(model.variance_factor(), float)
    times, windows = np.nonzero((batch.weight > 0) & np.isfinite(batch.rows.y).any(1))
    if (factor >= 1).all() or not len(times):
        return np.zeros(model.sensor.state_dim)
    chosen = np.linspace(0, len(times) - 1, _SAMPLED_STEPS).astype(int)
    rows, mean, cov = jax.tree.map(
        lambda part: np.asarray(part)[times[chosen], ..., windows[chosen]],
        (batch.rows, estimate.mean, estimate.cov),
    )
    slopes = np.asarray(linearised(noise.sensor(model), mean, rows.context)[1], float)
    slopes = np.where(np.isfinite(rows.y)[..., None] & np.isfinite(slopes), slopes, 0)
    if model.sensor.noise_cov is not None:
        slopes = np.linalg.solve(np.linalg.cholesky(model.sensor.noise_cov), slopes)
    else:
        slopes /= (model.units.noise_std if rows.noise_var is None else rows.noise_var**0.5)[
            ..., None
        ]
    slopes /= np.sqrt(factor)[:, None]

    # From here on, the learned noise has unit variance.
    gain = slopes @ cov
    unfollowed = np.maximum(1 - np.sum(gain * slopes, 2), 1e-9)
    masked = np.clip(1 / factor - 1, 0, noise.MASKED / unfollowed)
    return np.median(np.einsum("tn,tni->ti", masked, gain**2), 0)
