"""The measurement update: a Kalman update on h's best line, which particles then correct.

The prior is written as mean + loading · u with u standard normal, and the work is done on u.

Too few channels leave a curved sheet of states open, and nearly the same one step after step. A
line refitted to the measurement would tilt with its noise, and particles would see the same bend
again. Both would pass for news of the place along the sheet, so the prior's line then stands alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._update.likelihood import IMPOSSIBLE
from .._update.particles import weighted_moments
from .belief import Backward, Belief, Prediction
from .dynamics import sources
from .reading import GATE, Line, Reading, fit_line

Tree = TypeVar("Tree")
_LEAST_NEWS = 0.01  # where the bend prevails, a step removes at most this share of the variance
_CLOSE_ENOUGH = 0.1  # a line's squared error, over the noise's variance


class _Hold(Protocol):
    def __call__(self, tree: Tree, /) -> Tree: ...


class Guess(NamedTuple):
    """A Gaussian over the state, with its Cholesky factor in standard units and the inverse."""

    mean: Array
    factor: Array
    inverse: Array


class News(NamedTuple):
    """What a measurement says of each component, were the others as predicted: each (m, B)."""

    kick: Array  # how far it is off, in deviations
    aim: Array  # and in standard units, with no outlier discounted
    distance: Array  # the mean square of the same, over the channels
    offered: Array  # the channels' information
    refused: Array  # the outliers' part of that
    sharpness: Array  # on an open sheet, the information across it; elsewhere zero


class Channels(NamedTuple):
    """How each channel met the prior, in units of the stated noise: each (n, B)."""

    innovation: Array
    residual: Array  # after the update
    spread: Array  # the prior's variance of h


class Outcome(NamedTuple):
    belief: Belief
    backward: Backward
    prior_factor: Array  # (m, m, B): of the state alone
    shift: Array  # (m, B): the posterior mean less the prior's, in standard units
    ess: Array
    log_likelihood: Array
    misfit: Array  # (B,): about chi-squared, one degree per seen channel
    outliers: Array  # (n, B)
    gain: Array  # (m, n, B): of the whitened z on each channel's error, in its own deviations
    bent: Array  # (B,): the state is left open on a sheet that bends by more than the noise
    news: News
    channels: Channels


class _Problem(NamedTuple):
    reading: Reading
    mean: Array  # (m, B)
    loading: Array  # (m, m, B): of the state on u


class _Solution(NamedTuple):
    """The posterior of u under a line."""

    mean: Array  # (m, B)
    factor: Array  # (m, m, B)
    state: Guess
    along: Array  # (m, m, B): how u follows the whitened state
    slope: Array  # (m, n, B)
    residual: Array  # (n, B), at the mean
    noise: Array  # (n, B)
    log_evidence: Array  # (B,), without the constants of the noise's density


def update(
    prediction: Prediction,
    reading: Reading,
    guess: Callable[[Guess], Guess],
    draws: Array | None,
    iterations: int,
    *,
    training: bool,
) -> Outcome:
    """`guess` says, given the prior, where h is first linearised. `draws` (L, m) make particles.

    In `training` the lines and particles count as fixed, so that h is not differentiated by the
    state. By Fisher's identity the likelihood's gradient is still right.
    """
    hold: _Hold = jax.lax.stop_gradient if training else lambda tree: tree
    size, likelihood = len(prediction.state_noise), reading.likelihood
    root, inverse = linalg.factorise(linalg.gram(sources(prediction)))
    loading, rest = root[:, :size], root[:, size:]
    prior = Guess(prediction.mean[:size], root[:size, :size], inverse[:size, :size])
    problem = _Problem(reading, prior.mean, prior.factor)
    fixed = hold(problem)

    def refine(_: Array, last: Guess) -> Guess:
        line = fit_line(fixed.reading, *last)
        solved, stands = _solve(fixed, line, hold), line.is_open
        if draws is None:  # nothing would undo the tilt, on which a gain in the state runs away
            missed = fixed.reading.residuals(solved.state.mean[None])[0] - solved.residual
            stands |= (line.roughness + missed**2 < _CLOSE_ENOUGH * fixed.reading.noise).all(0)
        return jax.tree.map(partial(linalg.choose, stands), last, solved.state)

    line = fit_line(reading, *jax.lax.fori_loop(0, iterations - 1, refine, guess(hold(prior))))
    solution = _solve(problem, line, hold)

    seen = likelihood.seen
    constant = linalg.total(likelihood.log_peak - jnp.where(seen, jnp.log(reading.noise) / 2, 0), 0)
    mean, factor, ess, correction = _weighed(problem, line, solution, draws, hold, training)
    log_likelihood = jnp.where(seen.any(0), constant + solution.log_evidence + correction, 0)
    misfit = reading.misfit(solution.residual[None])[0] + linalg.total(solution.mean**2, 0)
    misfit = jnp.where((ess > 0) & line.possible, misfit, -IMPOSSIBLE)
    outliers = reading.is_outlier(solution.residual, line.roughness)

    change = linalg.matvec(loading, mean)
    state = prediction.mean[:size] + reading.scale[:, None] * change[:size]
    state = wrap(state, likelihood.sensor.state_angles, axis=0)
    centre = jnp.concatenate([state, prediction.mean[size:] + change[size:]])
    spread = jnp.concatenate([linalg.matmul(loading, factor), rest], axis=1)
    past = linalg.transpose(linalg.matmul(inverse, prediction.carried))
    backward = Backward(
        linalg.matvec(past[:, :size], mean),
        jnp.concatenate([linalg.matmul(past[:, :size], factor), past[:, size:]], axis=1),
        linalg.identity(past) - linalg.gram(past),
    )
    pull = solution.slope * (jnp.sqrt(reading.noise) / solution.noise)[None]
    gain = linalg.matmul(linalg.transpose(factor), pull)
    bent = line.is_open & (line.roughness > reading.noise).any(0)
    found = prior.factor, change[:size], ess, log_likelihood, misfit, outliers, gain, bent
    innovation = solution.residual + linalg.total(solution.slope * solution.mean[:, None], 0)
    news = _news(prior, line, solution, innovation, reading.noise, outliers)
    uncertainty = linalg.total(solution.slope**2, 0) + line.roughness
    channels = Channels(innovation, solution.residual, uncertainty)
    return Outcome(Belief(centre, spread), backward, *found, news, channels)


def _news(
    prior: Guess, line: Line, solution: _Solution, innovation: Array, noise: Array, outliers: Array
) -> News:
    whitening = linalg.transpose(prior.inverse)
    before = linalg.total(whitening**2, 1)
    gained = before - linalg.total(linalg.matmul(whitening, solution.factor) ** 2, 1)
    kick = linalg.matvec(whitening, solution.mean)
    information = line.slope**2 / noise[None]
    offered = linalg.total(information, 1)
    share = information / (offered[:, None] + 1e-30)
    across = linalg.total(share * linalg.total(information, 0)[None], 1)
    return News(
        kick * jax.lax.rsqrt(jnp.maximum(gained, 1e-4 * before + 1e-30)),
        linalg.total(line.slope * (innovation / noise)[None], 1) / (offered + 1e-30),
        linalg.total(share * (innovation**2 / noise)[None], 1) / (offered + 1e-30),
        offered,
        linalg.total(information * outliers[None], 1),
        jnp.where(line.is_open[None], across, 0),
    )


def _solve(problem: _Problem, line: Line, hold: _Hold) -> _Solution:
    reading, angles = problem.reading, problem.reading.likelihood.sensor.state_angles
    scale = reading.scale[:, None]
    away = wrap(line.origin - problem.mean, angles, axis=0) / scale
    residual = line.residual + linalg.total(line.slope * away[:, None], 0)
    slope = linalg.matmul(linalg.transpose(problem.loading), line.slope)
    inflation = reading.inflation(line.residual, line.uncertainty + line.roughness)
    noise = reading.noise * hold(inflation) + hold(_bend_noise(line, slope))

    weighted = slope / noise[None]
    information = linalg.matmul(weighted, linalg.transpose(slope))
    root, inverse = linalg.factorise(information + linalg.identity(information))
    factor = linalg.transpose(inverse)
    mean = linalg.matvec(factor, linalg.matvec(inverse, linalg.matvec(weighted, residual)))
    residual = residual - linalg.total(slope * mean[:, None], 0)
    inflated = jnp.where(reading.likelihood.seen, jnp.log(noise / reading.noise), 0)
    log_evidence = -linalg.total(residual**2 / noise + inflated, 0) / 2 - linalg.total(
        mean**2 / 2 + jnp.log(linalg.diagonal(root)), 0
    )

    spread = linalg.matmul(problem.loading, factor)
    state = Guess(
        problem.mean + scale * linalg.matvec(problem.loading, mean),
        *linalg.factorise(linalg.gram(spread)),
    )
    along = linalg.matmul(factor, linalg.transpose(linalg.matmul(state.inverse, spread)))
    return _Solution(mean, factor, state, along, slope, residual, noise, log_evidence)


def _bend_noise(line: Line, slope: Array) -> Array:
    """(n, B): the noise that stands in for what the line leaves unexplained.

    On an open sheet that error repeats and cannot be averaged away. The noise is then such that the
    line's variance falls to the roughness, and barely further.
    """
    news = jnp.maximum(1 - line.roughness / (linalg.total(slope**2, 0) + 1e-30), _LEAST_NEWS)
    return linalg.choose(line.is_open, line.roughness / news, line.roughness)


def _weighed(
    problem: _Problem,
    line: Line,
    solution: _Solution,
    draws: Array | None,
    hold: _Hold,
    training: bool,
) -> tuple[Array, Array, Array, Array]:
    """u's mean and factor, the sample size and the change in log-evidence, under the true h.

    The particles come from the line's posterior, and are weighted by the true likelihood over the
    line's. With a linear h and Gaussian noise the weights are equal.
    """
    reading, state = problem.reading, solution.state
    inflated = jnp.where(reading.likelihood.seen, jnp.log(solution.noise / reading.noise), 0)
    if draws is None:
        straight = linalg.total(solution.residual**2 / solution.noise + inflated, 0)
        # The mean stands for the whole posterior, so a narrower peak there must not count in full.
        spread = linalg.total(
            linalg.matmul(linalg.transpose(solution.factor), solution.slope) ** 2, 0
        )
        rough = reading._replace(
            noise=reading.noise + hold(jnp.maximum(line.roughness, spread - reading.noise))
        )
        wider = linalg.total(jnp.log(rough.noise / reading.noise), 0)
        change = (straight - wider - rough.misfit(solution.residual[None])[0]) / 2
        change = jnp.where(line.possible, change, -(GATE**2))
        return solution.mean, solution.factor, jnp.full_like(change, jnp.inf), change

    scale, count = reading.scale[:, None], len(draws)
    points, centre = draws[..., None], hold(state.mean)
    offsets = linalg.matmul(points, linalg.transpose(hold(state.factor)))
    moved, log_weights = offsets + ((centre - state.mean) / scale)[None], jnp.zeros((), draws.dtype)
    if training:
        points = linalg.matmul(moved, linalg.transpose(state.inverse))
        density = linalg.total(jnp.log(linalg.diagonal(state.inverse)), 0)[None]
        density = density - linalg.total(points**2, 1) / 2
        log_weights = density - hold(density)
    exact = reading.residuals(centre[None] + scale[None] * offsets)
    straight = solution.residual[None] - linalg.matmul(moved, line.slope)
    straight = linalg.total(straight**2 / solution.noise[None], 1) + linalg.total(inflated, 0)[None]
    log_weights = log_weights + (straight - reading.misfit(exact)) / 2

    peak = jax.lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - peak[None])
    mean, cov, _, concentration = hold(weighted_moments(draws, weights, make_up=True))
    mean = linalg.choose(line.is_open, jnp.zeros_like(mean), mean)
    cov = linalg.choose(line.is_open, linalg.identity(cov), cov)
    possible = peak > IMPOSSIBLE / 2
    factor = linalg.matmul(solution.along, linalg.factorise(cov)[0])
    change = jnp.where(possible, peak + jnp.log(weights.sum(0)) - math.log(count), -(GATE**2))
    mean = solution.mean + linalg.matvec(solution.along, mean)
    return mean, factor, jnp.where(possible, 1 / concentration, 0), change
