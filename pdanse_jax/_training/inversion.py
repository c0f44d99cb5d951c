"""Solve h for the state, for each measurement by itself. The measurements' axis is last."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.measurement import Sensor
from .._core.row import Row
from .._update.likelihood import Likelihood, observe

TIE = 4.0  # a difference in chi-squared that noise alone could make
_NEIGHBOURS = 128

misfits_of = jax.jit(Likelihood.misfit)


def likelihood_at(sensor: Sensor, rows: Row, steps: np.ndarray) -> Likelihood:
    y, noise_var, _, context, _ = jax.tree.map(lambda a: np.moveaxis(a[steps], 0, -1), rows)
    return jax.jit(observe)(sensor, y, None if sensor.noise_cov is not None else noise_var, context)


def misfit_of(likelihood: Likelihood, states: np.ndarray) -> np.ndarray:
    """(B,), for one state (m, B) to each measurement."""
    return np.asarray(misfits_of(likelihood, states[None]))[0]


def from_neighbours(
    likelihood: Likelihood, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`descend`, with each measurement starting from the one of `neighbours` that fits it best."""
    neighbours, count = neighbours[:, :_NEIGHBOURS], likelihood.y.shape[-1]
    fits = [misfit_of(likelihood, np.repeat(one[:, None], count, 1)) for one in neighbours.T]
    return descend(likelihood, neighbours[:, np.argmin(fits, 0)])


def descend(
    likelihood: Likelihood, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt on each measurement. Also says along which components h has a slope."""
    misfit = misfit_of(likelihood, states)
    damping, eye = np.ones_like(misfit, float), np.eye(len(states))
    matters = np.zeros(len(states), bool)
    for _ in range(60):
        residual, slope = lines(likelihood, states)
        norm = np.linalg.norm(slope, axis=2)
        matters |= (norm > 0).any(0)
        norm = np.where(norm > 1e-30, norm, np.inf)
        slope = slope / norm[:, :, None]
        curvature = slope @ slope.mT + damping[:, None, None] * eye
        step = np.linalg.solve(curvature, slope @ residual[:, :, None])[..., 0] / norm
        trial = np.clip(states + step.T, -1e30, 1e30)
        trial_misfit = misfit_of(likelihood, trial)
        # Stop short of fitting the noise, which sends weakly seen components far away.
        better = trial_misfit < misfit - 1
        states, misfit = np.where(better, trial, states), np.where(better, trial_misfit, misfit)
        damping = np.clip(np.where(better, damping / 5, damping * 3), 1e-9, 1e9)
    return states, misfit, matters


def lines(likelihood: Likelihood, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whitened residuals (B, n) and their slopes (B, m, n), zero where they are not finite."""
    residual, slope = (
        np.nan_to_num(np.asarray(part, float), posinf=0, neginf=0)
        for part in _linearise(likelihood, states)
    )
    return residual.T, slope.transpose(2, 0, 1)


@jax.jit
def _linearise(likelihood: Likelihood, states: Array) -> tuple[Array, Array]:
    predicted, tangent = jax.linearize(lambda x: likelihood.predict(x[None])[0], states)
    axes = jnp.eye(len(states), dtype=states.dtype)[:, :, None] * jnp.ones_like(states)[None]
    straight = likelihood._replace(sensor=Sensor(likelihood.sensor.h, len(states)))
    return likelihood.whiten((likelihood.y - predicted)[None])[0], straight.whiten(
        jax.vmap(tangent)(axes)
    )
