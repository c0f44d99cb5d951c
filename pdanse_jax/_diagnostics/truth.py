"""Score an estimate against the true states."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import metrics
from .._core.gaussian import Gaussian
from .._core.measurement import Sensor
from .steps import Steps


class Scores(NamedTuple):
    """As in `metrics`, or None where no true state is known."""

    rmse: float | None = None
    nmse_db: float | None = None
    coverage: np.ndarray | None = None
    nees: float | None = None


def score(sensor: Sensor, steps: Steps) -> Scores:
    if (states := steps.states) is None:
        return Scores()
    if states.shape != steps.mean.shape:
        raise ValueError(f"states must have {sensor.state_dim} components, not {states.shape[1:]}")
    if np.isnan(states).all():
        return Scores()
    padded = np.full((2, steps.sequence[-1] + 1, steps.time.max() + 1, sensor.state_dim), np.nan)
    padded[:, steps.sequence, steps.time] = states, steps.mean
    error = states.astype(float) - steps.mean
    rmse, nmse_db, coverage, nees = _metrics(padded, error, steps.cov, tuple(sensor.state_angles))
    return Scores(float(rmse), float(nmse_db), np.asarray(coverage), float(nees))


@partial(jax.jit, static_argnums=3)
def _metrics(padded: Array, error: Array, cov: Array, angles: tuple[int, ...]) -> tuple[Array, ...]:
    centred = Gaussian(jnp.zeros_like(error), cov)
    return (
        metrics.rmse(error, centred.mean, angles=angles),
        metrics.nmse_db(padded[0], padded[1], angles=angles),
        metrics.coverage(error, centred, angles=angles),
        metrics.nees(error, centred, angles=angles),
    )
