"""A linear Gaussian world in NumPy: its simulator, Kalman filter and smoother.

The vector is the state, its velocity and then each channel's slow error, all in the user's units.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal


class World(NamedTuple):
    """dx = v dt + walk dW and dv = -damping v dt + shove dW, seen with three kinds of error."""

    walk: np.ndarray
    shove: np.ndarray
    damping: np.ndarray
    centre: np.ndarray  # of the first state, whose deviations are `spread`
    spread: np.ndarray
    speed: np.ndarray  # the deviations of the first velocity
    time_step: float = 1.0
    white: np.ndarray | float = 1.0  # the white noise's variance over the stated one
    slow_var: np.ndarray | None = None
    time_constant: float = 1.0
    offset: np.ndarray | float = 0.0
    coupling: np.ndarray | float = 0.0  # dx gains coupling · x dt


# Two states whose step is far smaller than a noise of 0.1.
GENTLE = World(*np.array([0.002, 0.002, 0.02, 0, 3, 0.01]).repeat(2).reshape(6, 2))


class Moments(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray

    def first(self, size):
        return Moments(self.mean[..., :size], self.cov[..., :size, :size])


class Filtered(NamedTuple):
    posterior: Moments
    prior: Moments
    log_likelihood: np.ndarray


def transition(world, dt):
    """The matrix and the noise covariance over `dt`, by Van Loan's method."""
    size, slow = len(world.walk), np.zeros(0) if world.slow_var is None else world.slow_var
    rates = np.r_[np.zeros(size), world.damping, np.ones_like(slow) / world.time_constant]
    drift = -np.diag(rates)
    drift[:size, size : 2 * size] = np.eye(size)
    drift[:size, :size] = world.coupling
    density = np.diag(np.r_[world.walk**2, world.shove**2, 2 * slow / world.time_constant])
    blocks, count = expm(np.block([[-drift, density], [0 * drift, drift.T]]) * dt), len(drift)
    matrix = blocks[count:, count:].T
    return matrix, matrix @ blocks[:count, count:]


def start(world, initial=None):
    """The first vector's distribution, whose leading part `initial` replaces."""
    slow = [] if world.slow_var is None else world.slow_var
    variances = np.r_[world.spread**2, world.speed**2, slow]
    mean = np.pad(world.centre, (0, len(variances) - len(world.centre)))
    if initial is None:
        return Moments(mean, np.diag(variances))
    given = len(initial[0])
    return Moments(
        np.r_[initial[0], mean[given:]], block_diag(initial[1], np.diag(variances[given:]))
    )


def simulate(rng, world, dt):
    """Vectors (T, d). The first `dt` is not used."""
    steps = {value: transition(world, value) for value in set(dt)}
    vectors = [rng.multivariate_normal(*start(world))]
    for matrix, noise in (steps[value] for value in dt[1:]):
        root = np.linalg.cholesky(noise + 1e-18 * np.eye(len(noise)))
        vectors.append(matrix @ vectors[-1] + root @ rng.normal(size=len(root)))
    return np.array(vectors)


def sensing(world, matrix):
    """From the vector to the measurement, less its offset."""
    slow = [] if world.slow_var is None else [np.eye(len(matrix))]
    return np.hstack([matrix, 0 * matrix, *slow])


def kalman(world, matrix, y, dt, noise_cov, initial=None):
    """`noise_cov` is that of the white noise, (n, n) or (T, n, n)."""
    (mean, cov), steps = start(world, initial), []
    noise_cov = np.broadcast_to(noise_cov, (*y.shape, y.shape[1]))
    for t, measured in enumerate(y - world.offset):
        if t:
            move, noise = transition(world, dt[t])
            mean, cov = move @ mean, move @ cov @ move.T + noise
        prior, seen, evidence = (mean, cov), np.isfinite(measured), 0.0
        if seen.any():
            rows = sensing(world, matrix)[seen]
            spread = rows @ cov @ rows.T + noise_cov[t][np.ix_(seen, seen)]
            innovation, gain = measured[seen] - rows @ mean, cov @ rows.T @ np.linalg.inv(spread)
            evidence = multivariate_normal.logpdf(innovation, cov=spread)
            mean, cov = mean + gain @ innovation, cov - gain @ spread @ gain.T
        steps.append((mean, cov, *prior, evidence))
    parts = [np.array(part) for part in zip(*steps, strict=True)]
    return Filtered(Moments(*parts[:2]), Moments(*parts[2:4]), parts[4])


def rauch_tung_striebel(world, filtered, dt):
    (mean, cov), prior = (part.copy() for part in filtered.posterior), filtered.prior
    for t in range(len(mean) - 2, -1, -1):
        gain = np.linalg.solve(prior.cov[t + 1], transition(world, dt[t + 1])[0] @ cov[t]).T
        mean[t] += gain @ (mean[t + 1] - prior.mean[t + 1])
        cov[t] += gain @ (cov[t + 1] - prior.cov[t + 1]) @ gain.T
    return Moments(mean, cov)


def distances(found, exact):
    """The errors of the means and of the covariances, in the `exact` deviations."""
    deviation = np.sqrt(np.einsum("...ii->...i", exact.cov))
    return (
        np.abs(found.mean - exact.mean) / deviation,
        np.abs(found.cov - exact.cov) / deviation[..., None] / deviation[..., None, :],
    )


def assert_same(found, exact, tolerance=2e-3):
    assert np.shape(found.mean) == np.shape(exact.mean)
    for distance in distances(found, exact):
        assert distance.max() < tolerance


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))
