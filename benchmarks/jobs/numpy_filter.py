"""A plain bootstrap filter for Lorenz-63 and the cubic sensor, vectorised in float32 NumPy."""

from pathlib import Path

import numpy as np

from ..harness.workers import Sample, Turn
from .simulated_data import read
from .timing import timed

_TIME_STEP = 0.02
_PROCESS_STD = 0.1**0.5


def bootstrap(path: Path, num_particles: int) -> Turn:
    data = read(path)

    def turn() -> Sample:
        seconds, outputs = timed(lambda: _filter(data.y, data.noise_var[:, 0], num_particles))
        return {"seconds": seconds, "nmse_db": float(np.median(data.nmse_db(outputs[0])))}

    return turn


def _filter(y: np.ndarray, noise_var: np.ndarray, count: int) -> list[np.ndarray]:
    """Posterior and prior moments, effective sample size and log-likelihood, each (N, T, ...)."""
    rng, steps = np.random.default_rng(1), []
    particles = np.zeros((len(y), 3, count), np.float32)
    even = np.full((len(y), count), 1 / count, np.float32)
    log_peak = -1.5 * np.log(2 * np.pi * noise_var)
    for y_t in y.swapaxes(0, 1):
        residual = y_t[..., None] - particles * particles * particles
        log_weights = (residual * residual).sum(1) * (-0.5 / noise_var)
        peak = log_weights.max(1, keepdims=True)
        # The floor keeps the weights clear of subnormal numbers, which are slow.
        weights = np.exp(np.maximum(log_weights - peak, -40))
        mass = weights.sum(1, keepdims=True)
        weights /= mass
        ess, log_likelihood = 1 / (weights**2).sum(1), log_peak + peak + np.log(mass / count)
        moments = *_moments(particles, weights), *_moments(particles, even)
        steps.append((*moments, ess, log_likelihood[:, 0]))
        particles = _propagate(rng, _resample(rng, particles, weights))
    return [np.stack(output, axis=1) for output in zip(*steps, strict=True)]


def _moments(particles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = particles @ weights[..., None]
    deviations = particles - mean
    return mean[..., 0], (deviations * weights[:, None]) @ deviations.mT


def _resample(rng: np.random.Generator, particles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Systematic resampling. The result is (3, N, P)."""
    running = weights.cumsum(1, dtype=float)
    scaled = running / running[:, -1:] * weights.shape[1]
    ends = np.ceil(scaled - rng.random((len(weights), 1))).astype(int)
    survivors = np.repeat(np.arange(weights.size), np.diff(ends, prepend=0).ravel())
    return particles.swapaxes(0, 1).reshape(3, -1).take(survivors, 1).reshape(3, *weights.shape)


def _propagate(rng: np.random.Generator, components: np.ndarray) -> np.ndarray:
    x1, x2, x3 = a, b, c = components
    for order in range(5, 0, -1):
        step = _TIME_STEP / order
        a, b, c = (
            x1 + step * 10 * (b - a),
            x2 + step * (28 * a - b - x1 * c),
            x3 + step * (x1 * b - 8 / 3 * c),
        )
    mean = np.stack([a, b, c], axis=1)
    return mean + _PROCESS_STD * rng.standard_normal(mean.shape, np.float32)
