"""Find the state again: at the start, after a long gap, and after a run of surprises.

The prior is then taken to have Student's tails, and the posterior's mode is sought from many
starting points. Such a prior is a Gaussian of unknown width, and the mode tells the width.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from .._update.draws import lattice
from .reading import Reading

_DOF = 4.0
_STARTS = 8
_TRIES = 16  # points tried for each start
_ITERATIONS = 12


class Fix(NamedTuple):
    mean: Array  # (m, B): the mode
    cov: Array  # (m, m, B): the curvature's inverse there, in standard units
    widening: Array  # (B,): the factor on the prior's variances, at least 1


class _Point(NamedTuple):
    state: Array  # (m, K)
    residual: Array  # (n, K)
    slope: Array  # (m, n, K)


class _Descent(NamedTuple):
    best: _Point
    cost: Array
    factor: Array
    length: Array  # the share of the full step to try
    trial: _Point


def acquire(
    model: Model, reading: Reading, mean: Array, cov: Array, loyalty: Array, wanted: Array
) -> Fix:
    """A fix for each `wanted` sequence, given its prior. The others cost nothing.

    Leaving the prior costs about `loyalty` (B,) at most, in units of the misfit.
    """
    model, reading, mean, cov = jax.lax.stop_gradient((model, reading, mean, cov))

    def next_sequence(state: tuple[Array, Fix]) -> tuple[Array, Fix]:
        waiting, fixes = state
        chosen = jnp.arange(len(waiting)) == (index := jnp.argmin(~waiting))
        sensor = reading.likelihood.sensor
        # The prior comes from the loop's state. XLA would otherwise lift a lone sequence's search
        # out of the loop, and run it at every step.
        data = reading.likelihood._replace(sensor=None), reading.noise, *fixes[:2], loyalty  # type: ignore[arg-type]
        likelihood, noise, *prior = jax.tree.map(
            lambda part: jax.lax.dynamic_slice_in_dim(part, index, 1, -1), data
        )
        own = reading._replace(likelihood=likelihood._replace(sensor=sensor), noise=noise)
        fix = _search(model, own, *prior)
        return waiting & ~chosen, jax.tree.map(
            lambda new, old: linalg.choose(chosen, new, old), fix, fixes
        )

    blank = Fix(mean, cov, jnp.ones_like(mean[0]))
    return jax.lax.while_loop(lambda state: state[0].any(), next_sequence, (wanted, blank))[1]


def _search(model: Model, reading: Reading, mean: Array, cov: Array, loyalty: Array) -> Fix:
    """Levenberg-Marquardt for one sequence, with the starting points along the batch axis."""
    size, angles, scale = len(mean), model.sensor.state_angles, reading.scale[:, None]
    whitener = linalg.factorise(cov)[1]
    count = _STARTS if size <= linalg.UNROLL_LIMIT else 2
    likelihood = reading.likelihood
    if (context := likelihood.context) is not None:
        likelihood = likelihood._replace(context=jnp.repeat(context, count, -1))
    # No outlier share: the track is in doubt, so it must cost more to dismiss a channel than to
    # leave the prior.
    repeated = jnp.repeat(reading.noise, count, -1)
    reading = reading._replace(likelihood=likelihood, noise=repeated, outlier_share=None)
    starts = _starts(model, reading, mean, jnp.sqrt(linalg.diagonal(cov)))
    axes = jnp.eye(size, dtype=mean.dtype)[:, :, None] * jnp.tile(scale, (1, count))[None]

    def linearise(states: Array) -> _Point:
        residual, tangent = jax.linearize(lambda x: reading.residuals(x[None])[0], states)
        return _Point(states, residual, -jax.vmap(tangent)(axes))

    def judge(point: _Point) -> tuple[Array, Array, Array]:
        """The cost, the whitened distance from the prior's mean, and the widening."""
        away = linalg.matvec(whitener, wrap(point.state - mean, angles, axis=0) / scale)
        widening = (_DOF + linalg.total(away**2, 0)) / (_DOF + size)
        leaving = (_DOF + size) * jnp.log(widening * (1 + size / _DOF))
        leaving = jnp.minimum(leaving, loyalty + leaving / 100)  # of two rivals, the nearer
        return reading.misfit(point.residual[None])[0] + leaving, away, widening

    def newton(point: _Point) -> tuple[Array, Array]:
        """The step from `point`, and a factor of the curvature's inverse."""
        _, away, widening = judge(point)
        residual, slope = (jnp.where(jnp.abs(a) < 1e15, a, 0) for a in point[1:])
        # Far from the mode every channel is off, so each is judged against the typical one.
        typical = linalg.total(residual**2, 0) / jnp.maximum(likelihood.seen.sum(0), 1)
        noise = reading.noise * reading.inflation(residual, typical[None])
        pull = 1 / jnp.maximum(widening, linalg.total(residual**2 / noise, 0) ** 0.5)
        weighted, back = slope / noise[None], linalg.transpose(whitener)
        downhill = linalg.matvec(weighted, residual) - pull[None] * linalg.matvec(back, away)
        curvature = linalg.matmul(weighted, linalg.transpose(slope))
        inverse = linalg.factorise(curvature + pull[None, None] * linalg.gram(back))[1]
        factor = linalg.transpose(inverse)
        return linalg.matvec(factor, linalg.matvec(inverse, downhill)), factor

    # A trial is judged in the round after it is made. XLA would otherwise fuse h into the
    # algebra, and evaluate it again for every entry.
    def descend(_: Array, state: _Descent) -> _Descent:
        # Tolerating outliers makes false minima, where a few channels fit and the rest are
        # dismissed. Every other start descends by least squares, which leads out of them.
        squares = linalg.total(state.trial.residual**2 / reading.noise, 0)
        cost = jnp.where(np.arange(count) % 2 == 1, squares, judge(state.trial)[0])
        better = cost <= state.cost
        best = jax.tree.map(partial(linalg.choose, better), state.trial, state.best)
        length = jnp.where(better, jnp.minimum(2 * state.length, 1), state.length / 4)
        step, factor = newton(best)
        trial = linearise(best.state + scale * length[None] * step)
        return _Descent(best, jnp.where(better, cost, state.cost), factor, length, trial)

    first, ones = linearise(starts), jnp.ones(count, mean.dtype)
    blank = _Descent(
        first, ones * jnp.inf, linalg.from_diagonal(jnp.ones_like(starts)), ones, first
    )
    end = jax.lax.fori_loop(0, _ITERATIONS, descend, blank)
    cost, _, widening = judge(end.best)
    state, factor, widening = (
        jax.lax.dynamic_slice_in_dim(part, jnp.argmin(cost), 1, -1)
        for part in (end.best.state, end.factor, widening)
    )
    cov = linalg.gram(factor)
    # A mode that the Gaussian prior allows needs no wider one.
    return Fix(state, cov, jnp.where(widening > 3, 4 * widening, 1))


def _starts(model: Model, reading: Reading, mean: Array, deviation: Array) -> Array:
    """(m, K): the prediction, and the best few of many points around it and in the usual range."""
    size, scaling, count = len(mean), model.scaling, reading.noise.shape[-1]
    grid = 4 * ((lattice(_TRIES * count, size) + 0.5) % 1) - 2
    grid = grid.reshape(count, _TRIES, size).transpose(1, 2, 0) * (np.arange(count) > 0)[None, None]
    grid = jnp.asarray(grid, mean.dtype) * scaling.state_scale[None, :, None]
    near = (np.arange(count) <= count // 4)[None, None]
    points = jnp.where(
        near, mean[None] + 2 * deviation[None] * grid, scaling.state_centre[None, :, None] + grid
    )
    best = jnp.argmin(reading.misfit(reading.residuals(points)), 0)
    return jnp.where(jnp.arange(_TRIES)[:, None, None] == best[None, None], points, 0).sum(0)
