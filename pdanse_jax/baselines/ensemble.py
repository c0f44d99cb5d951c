"""The ensemble Kalman filter with perturbed measurements."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor, wrap
from .._core.reals import Numbers, numbers
from .._core.row import Row
from .._update.likelihood import channel_variances, observe
from ..systems import System
from .cloud import centre, moments, systematic_resample
from .driver import run

# A linear update follows a measurement any distance, so one this many deviations off is dropped.
_ABSURD = 1e4

_matmul = partial(jnp.matmul, precision="highest")


def ensemble_kalman_filter(
    key: Array,
    system: System,
    sensor: Sensor,
    y: Numbers,
    *,
    num_members: int = 100,
    inflation: float = 1.0,
    localisation: Numbers | None = None,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
) -> Any:
    """Move each member by the gain Cov(x, h) (Cov(h) + R)⁻¹ times its perturbed innovation.

    A member at which h is not finite is replaced by a copy of one at which it is. The data
    arguments and the result are those of `particle_filter`.

    Args:
        inflation: multiplies the members' deviations from their mean before each update.
        localisation: a taper that multiplies the sample covariances, entry by entry. Either
            (m + n, m + n), over the state followed by the channels, or (m, m) where channel i
            measures component i. See `ring_taper`.
    """
    if sensor.dof is not None:
        raise ValueError("the ensemble Kalman filter needs Gaussian noise: use particle_filter")
    if num_members < 2:
        raise ValueError(f"num_members must be at least 2, not {num_members}")
    if not isinstance(inflation, jax.core.Tracer) and not 1 <= inflation < np.inf:
        raise ValueError(f"inflation must be finite and at least 1, not {inflation}")
    taper = (
        None if localisation is None else jnp.asarray(numbers("localisation", localisation), float)
    )
    given = Row(y, noise_var, inputs, context)
    return run(_update, (inflation, taper), num_members, key, system, sensor, given)


def ring_taper(size: int, radius: float) -> np.ndarray:
    """A (size, size) localisation for points on a ring, such as Lorenz-96's.

    A periodic Gaussian of width `radius` points, which is positive definite at every radius.
    """
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, not {radius}")
    steps = np.subtract.outer(np.arange(size), np.arange(size))
    chord = size / np.pi * np.sin(np.pi * steps / size)
    return np.exp(-0.5 * (chord / radius) ** 2)


def _update(
    key: Array, sensor: Sensor, members: Array, step: Row, settings: tuple[float, Array | None]
) -> tuple[Array, Estimate]:
    inflation, taper = settings
    size, count = members.shape
    copy_key, noise_key = jax.random.split(key)
    state_angles, angles = sensor.state_angles, sensor.angles
    even = jnp.full(count, 1 / count, members.dtype)

    def summarise(cloud: Array, weights: Array) -> Gaussian:
        mean, cov = moments(cloud, weights, state_angles)
        return Gaussian(mean, cov * (count / (count - 1)))

    finite = jnp.isfinite(members).all(0)
    share = finite / finite.sum(dtype=members.dtype)
    # Inflation makes up for the spread that updates lose, so it pauses through a gap.
    growth = jnp.where(jnp.isfinite(step.y).any(), inflation - 1, 0)
    members = members + growth * centre(members, share, state_angles)[1]
    prior = summarise(members, share)

    predicted = jax.vmap(sensor.measure, (1, None), 1)(members, step.context)
    predicted = jnp.where(jnp.isfinite(step.y)[:, None], predicted, 0)
    usable = finite & jnp.isfinite(predicted).all(0)
    kept = jnp.where(usable.any(), usable, finite)
    copies = systematic_resample(copy_key, kept / kept.sum(dtype=members.dtype))
    sources = jnp.where(kept, jnp.arange(count), copies)
    members, predicted = members[:, sources], jnp.where(usable.any(), predicted[:, sources], 0)

    expected, spread = centre(predicted, even, angles)
    innovation = wrap(step.y - expected, angles)
    variance = channel_variances(sensor) if step.noise_var is None else step.noise_var
    plausible = jnp.abs(innovation) < _ABSURD * jnp.sqrt(spread.var(1) + variance)
    seen = plausible & usable.any()
    noise_var = None if step.noise_var is None else step.noise_var[:, None]
    likelihood = observe(sensor, jnp.where(seen, step.y, jnp.nan)[:, None], noise_var)
    whitener = likelihood.whitener[..., 0]
    whitener = (jnp.diag(whitener) if whitener.ndim == 1 else whitener) * seen[None]

    joint = jnp.concatenate([centre(members, even, state_angles)[1], spread])
    cov = _matmul(joint, spread.T) / (count - 1)
    if taper is not None:
        cov = cov * _joint_taper(taper, size, len(spread))[:, size:]
    cov = _matmul(cov, whitener.T)
    root, inverse = linalg.cholesky(_matmul(whitener, cov[size:]) + jnp.eye(len(spread)))
    gain = _matmul(_matmul(cov[:size], inverse.T), inverse)

    innovation = _matmul(whitener, jnp.where(seen, innovation, 0))
    noise = jax.random.normal(noise_key, spread.shape, members.dtype)
    noise = noise - noise.mean(1, keepdims=True)
    members = members + _matmul(gain, innovation[:, None] + noise - _matmul(whitener, spread))

    posterior = summarise(members, even)
    misfit = (_matmul(inverse, innovation) ** 2).sum()
    log_likelihood = likelihood.log_peak.sum() - misfit / 2 - jnp.log(jnp.diag(root)).sum()
    return members, Estimate(
        posterior.mean,
        posterior.cov,
        prior,
        ess=usable.sum(dtype=members.dtype),
        log_likelihood=jnp.where(seen.any(), log_likelihood, 0),
        rejected=(~jnp.isnan(step.y) & ~plausible).sum(),
    )


def _joint_taper(taper: Array, size: int, channels: int) -> Array:
    if taper.shape == (size + channels,) * 2:
        return taper
    if taper.shape == (size, size) and size == channels:
        return jnp.tile(taper, (2, 2))
    raise ValueError(
        f"localisation has shape {taper.shape}, but {size} states and {channels} channels need "
        f"{(size + channels,) * 2}; a taper over the states alone needs one channel for each"
    )
