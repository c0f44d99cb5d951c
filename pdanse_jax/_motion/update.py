"""The measurement update: a Kalman update on h's best line, which particles then correct.

The prior is written as mean + loading · u with u standard normal, and the work is done on u. It
has m components, or 3m with slow errors, which also depend on the last step's z.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._update.likelihood import IMPOSSIBLE
from .._update.particles import weighted_moments
from .belief import Backward, Belief, Prediction, SlowErrors
from .dynamics import noise_factor
from .reading import GATE, Line, Reading, fit_line


class Guess(NamedTuple):
    """A Gaussian over the state, with its Cholesky factor in standard units and the inverse."""

    mean: Array
    factor: Array
    inverse: Array


class Outcome(NamedTuple):
    belief: Belief
    backward: Backward
    prior_factor: Array  # (m, k, B): of the state alone
    shift: Array  # (m, B): the posterior mean less the prior's, in standard units
    ess: Array
    log_likelihood: Array
    misfit: Array  # (B,): about chi-squared, one degree per seen channel
    outliers: Array  # (n, B)


class _Problem(NamedTuple):
    reading: Reading
    mean: Array  # (m, B)
    loading: Array  # (m, k, B): of the state on u
    slow_loading: Array | None  # (k, n, B), in units of the stated noise


class _Solution(NamedTuple):
    """The posterior of u under a line."""

    mean: Array  # (k, B)
    factor: Array  # (k, k, B)
    state: Guess
    along: Array  # (k, m, B): how u follows the whitened state
    slope: Array  # (k, n, B)
    residual: Array  # (n, B), at the mean
    noise: Array  # (n, B)
    log_evidence: Array  # (B,), without the constants of the noise's density


def update(
    prediction: Prediction,
    slow: SlowErrors | None,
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
    hold: Callable[[Any], Any] = jax.lax.stop_gradient if training else lambda tree: tree
    size, likelihood = len(prediction.state_noise), reading.likelihood
    noise = noise_factor(prediction)
    if slow is None:
        sources = jnp.concatenate([prediction.carried, noise], axis=1)
        root, inverse = linalg.factorise(linalg.gram(sources))
        loading, rest, slow_loading = root[:, :size], root[:, size:], None
        prior = Guess(prediction.mean[:size], root[:size, :size], inverse[:size, :size])
    else:
        loading = jnp.concatenate([prediction.carried, noise[:, :size]], axis=1)
        rest, whitener = noise[:, size:], jnp.where(likelihood.seen, likelihood.whitener, 0)
        slow_loading = jnp.pad(slow.loading, [(0, size), (0, 0), (0, 0)])
        prior = Guess(prediction.mean[:size], *linalg.factorise(linalg.gram(loading[:size])))
    whitened = None if slow_loading is None else slow_loading * whitener[None]
    problem = _Problem(reading, prior.mean, loading[:size], whitened)

    # What the slow errors add to the residual's mean and variance, as far as that is known.
    blank = jnp.zeros_like(reading.noise)
    lean = blank, blank if whitened is None else linalg.total(whitened**2, 0)
    fixed, current = hold(problem), guess(hold(prior))

    def refine(_: Array, last: tuple[Guess, Any]) -> tuple[Guess, Any]:
        solution = _solve(fixed, fit_line(fixed.reading, *last[0]), last[1], hold)
        if fixed.slow_loading is None:
            return solution.state, last[1]
        return solution.state, (
            linalg.total(fixed.slow_loading * solution.mean[:, None], 0),
            last[1][1],
        )

    current, lean = jax.lax.fori_loop(0, max(iterations - 1, 0), refine, (current, hold(lean)))
    line = fit_line(reading, *current)
    solution = _solve(problem, line, lean, hold)

    seen = likelihood.seen
    constant = linalg.total(likelihood.log_peak - jnp.where(seen, jnp.log(reading.noise) / 2, 0), 0)
    mean, factor, ess, correction = _weighed(problem, line, solution, draws, hold, training)
    log_likelihood = jnp.where(seen.any(0), constant + solution.log_evidence + correction, 0)
    misfit = reading.misfit(solution.residual[None])[0] + linalg.total(solution.mean**2, 0)
    misfit = jnp.where((ess > 0) & line.possible, misfit, -IMPOSSIBLE)
    outliers = solution.residual**2 > GATE**2 * (reading.noise + line.roughness)

    change = linalg.matvec(loading, mean)
    state = prediction.mean[:size] + reading.scale[:, None] * change[:size]
    state = wrap(state, likelihood.sensor.state_angles, axis=0)
    centre = jnp.concatenate([state, prediction.mean[size:] + change[size:]])
    spread = jnp.concatenate([linalg.matmul(loading, factor), rest], axis=1)
    if slow is None or slow_loading is None:
        past = linalg.transpose(linalg.matmul(inverse, prediction.carried))
        backward = Backward(
            linalg.matvec(past[:, :size], mean),
            jnp.concatenate([linalg.matmul(past[:, :size], factor), past[:, size:]], axis=1),
            linalg.identity(past) - linalg.gram(past),
        )
        belief = Belief(centre, spread, None)
    else:
        root, inverse = linalg.factorise(linalg.gram(spread))
        onto = linalg.matmul(inverse, spread[:, : len(mean)])
        gain = linalg.matmul(factor[: 2 * size], linalg.transpose(onto))
        cov = linalg.gram(factor[: 2 * size]) - linalg.gram(gain)
        backward = Backward(mean[: 2 * size], gain, cov)
        # The share of what is left of each residual that goes to the channel's own slow error.
        share = slow.variance * whitener / solution.noise
        left = solution.residual - linalg.total(solution.slope * (mean - solution.mean)[:, None], 0)
        on_u = linalg.matmul(linalg.transpose(factor), slow_loading - share[None] * solution.slope)
        on_z = linalg.matmul(onto, on_u)
        lost = jnp.maximum(linalg.total(on_u**2, 0) - linalg.total(on_z**2, 0), 0)
        slow = SlowErrors(
            slow.mean + linalg.total(slow_loading * mean[:, None], 0) + share * left,
            on_z,
            slow.variance * jnp.maximum(1 - share * whitener, 0) + lost,
        )
        belief = Belief(centre, root, slow)
    return Outcome(
        belief, backward, loading[:size], change[:size], ess, log_likelihood, misfit, outliers
    )


def _solve(
    problem: _Problem, line: Line, lean: tuple[Array, Array], hold: Callable[[Any], Any]
) -> _Solution:
    reading, angles = problem.reading, problem.reading.likelihood.sensor.state_angles
    scale = reading.scale[:, None]
    inflation = reading.inflation(
        line.residual - lean[0], line.uncertainty + line.roughness + lean[1]
    )
    noise = reading.noise * hold(inflation) + hold(line.roughness)
    away = wrap(line.origin - problem.mean, angles, axis=0) / scale
    residual = line.residual + linalg.total(line.slope * away[:, None], 0)
    slope = linalg.matmul(linalg.transpose(problem.loading), line.slope)
    if problem.slow_loading is not None:
        slope = slope + problem.slow_loading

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


def _weighed(
    problem: _Problem,
    line: Line,
    solution: _Solution,
    draws: Array | None,
    hold: Callable[[Any], Any],
    training: bool,
) -> tuple[Array, Array, Array, Array]:
    """u's mean and factor, the sample size and the change in log-evidence, under the true h.

    The particles come from the line's posterior, and are weighted by the true likelihood over the
    line's. With a linear h and Gaussian noise the weights are equal.
    """
    reading, state = problem.reading, solution.state
    inflated = jnp.where(reading.likelihood.seen, jnp.log(solution.noise / reading.noise), 0)
    if draws is None:
        if reading.likelihood.sensor.dof is None:
            change = jnp.zeros_like(solution.log_evidence)
        else:
            straight = linalg.total(solution.residual**2 / solution.noise + inflated, 0)
            rough = reading._replace(noise=reading.noise + hold(line.roughness))
            wider = linalg.total(jnp.log(rough.noise / reading.noise), 0)
            change = (straight - wider - rough.misfit(solution.residual[None])[0]) / 2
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
    if problem.slow_loading is not None:
        slow_slope = linalg.matmul(linalg.transpose(solution.along), problem.slow_loading)
        slow_moves = linalg.matmul(points, slow_slope)
        slow_mean = linalg.total(problem.slow_loading * solution.mean[:, None], 0)
        exact, straight = exact - slow_mean[None] - slow_moves, straight - slow_moves
    straight = linalg.total(straight**2 / solution.noise[None], 1) + linalg.total(inflated, 0)[None]
    log_weights = log_weights + (straight - reading.misfit(exact)) / 2

    peak = jax.lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - peak[None])
    mean, cov, _, concentration = hold(weighted_moments(draws, weights, make_up=True))
    possible = peak > IMPOSSIBLE / 2
    root = linalg.factorise(cov)[0]
    if problem.slow_loading is None:
        factor = linalg.matmul(solution.along, root)
    else:  # u has more components than the state, and the others keep their spread
        turn = linalg.matmul(state.inverse, linalg.matmul(problem.loading, solution.factor))
        stretch = linalg.matmul(solution.along, root - linalg.identity(root))
        factor = solution.factor + linalg.matmul(stretch, turn)
    change = jnp.where(possible, peak + jnp.log(weights.sum(0)) - math.log(count), -(GATE**2))
    mean = solution.mean + linalg.matvec(solution.along, mean)
    return mean, factor, jnp.where(possible, 1 / concentration, 0), change
