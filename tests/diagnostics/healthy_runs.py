"""Runs of filters that are right, on which every warning is a false alarm.

To count those: python -m tests.diagnostics.healthy_runs
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import linalg

from pdanse_jax import Estimate, Gaussian, baselines, diagnose, sensors, systems
from pdanse_jax._diagnostics import report
from pdanse_jax._diagnostics.noise import ExpectedNoise

MATRIX = np.array([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
SENSOR = sensors.linear(MATRIX, 1.0)


class Run(NamedTuple):
    y: np.ndarray
    estimate: Estimate
    noise_var: np.ndarray
    noise: ExpectedNoise

    def warnings(self, noise=None):
        with mock.patch.object(report, "expected_noise", lambda s: (s, noise or self.noise)):
            return diagnose(SENSOR, self.y, self.estimate, noise_var=self.noise_var).warnings


def kalman_run(seed, length, slow, noise=None, roughness=None, believed_roughness=None):
    """A target in the plane with random motion, gaps and noise, and its exact Kalman filter.

    The filter's state is the position, the velocity and each channel's slow error. It takes the
    values that are over four deviations off as outliers, as a gated filter would.
    """
    rng = np.random.default_rng(seed)
    roughness = roughness or 10 ** rng.uniform(-5, 1)
    persistence = rng.choice([0, 0.9, 0.99])
    drawn = ExpectedNoise(
        white_factor=10 ** rng.uniform(-1, 1, 3),
        offset=rng.normal(0, 3, 3),
        slow_var=10 ** rng.uniform(-1, 2, 3),
        slow_correlation=1 - 10 ** rng.uniform(-3.5, -0.3, 3),
    )
    noise = noise or (drawn if slow else ExpectedNoise())
    factor, offset, slow_var, memory = (np.broadcast_to(part, 3) for part in noise[:4])
    move = linalg.block_diag(np.kron([[1, 1], [0, persistence]], np.eye(2)), np.diag(memory))
    look = np.hstack([MATRIX, np.zeros((3, 2)), np.eye(3)])
    process, believed = (
        np.r_[0, 0, each, each, slow_var * (1 - memory**2)]
        for each in (roughness, believed_roughness or roughness)
    )
    noise_var = 10 ** rng.uniform(-1, 1, (length, 3)) if rng.random() < 0.3 else np.ones((1, 3))
    white = np.broadcast_to(factor * noise_var, (length, 3))
    in_turn = np.arange(length)[:, None] % 3 == np.arange(3)
    seen = [white > 0, rng.random((length, 3)) > 0.2, in_turn][rng.integers(3)]

    mean, cov = np.zeros(7), np.diag(np.r_[10, 10, roughness, roughness, slow_var])
    state, rows = np.sqrt(np.diag(cov)) * rng.normal(size=7), []
    for t in range(length):
        y = look @ state + offset + np.sqrt(white[t]) * rng.normal(size=3)
        prior, error = (mean[:2], cov[:2, :2]), y - offset - look @ mean
        spread = look @ cov @ look.T + np.diag(white[t])
        outlier = seen[t] & (error**2 > 16 * np.diag(spread)) & (believed_roughness is None)
        used = seen[t] & ~outlier
        gain = np.linalg.solve(spread[used][:, used], look[used] @ cov).T
        mean, cov = mean + gain @ error[used], cov - gain @ look[used] @ cov
        y = np.where(seen[t], y, np.nan)
        rows.append((y, mean[:2], cov[:2, :2], *prior, outlier.sum()))
        state = move @ state + np.sqrt(process) * rng.normal(size=7)
        mean, cov = move @ mean, move @ (cov + cov.T) / 2 @ move.T + np.diag(believed)
    y, mean, cov, *prior, rejected = map(np.array, zip(*rows, strict=True))
    ess, log_likelihood = np.full(length, np.inf), np.zeros(length)
    return Run(
        y, Estimate(mean, cov, Gaussian(*prior), ess, log_likelihood, rejected), noise_var, noise
    )


def baseline_warnings(run_filter, system, sensor, count):
    """The warnings on each of `count` runs of 500 steps at each of two noise levels."""
    for smnr_db in (0, 10):
        key = jax.random.key(smnr_db)
        _, y, noise_var = systems.simulate(
            key, system, sensor, num_sequences=count, length=500, smnr_db=smnr_db
        )
        estimates = run_filter(jax.random.fold_in(key, 1), system, sensor, y, noise_var=noise_var)
        for index in range(count):
            estimate = jax.tree.map(lambda part, index=index: np.asarray(part)[index], estimates)
            stated = replace(sensor, noise_var=noise_var[index, 0])
            yield diagnose(stated, y[index], estimate, labelled=True).warnings


def show(name, warnings):
    warnings = list(warnings)
    kinds = Counter(" ".join(text.split()[:6]) for each in warnings for text in each)
    print(f"{name}: {sum(map(bool, warnings))} of {len(warnings)}", dict(kinds), flush=True)


if __name__ == "__main__":
    for slow in (False, True):
        for length, count in ((100, 300), (500, 150), (3000, 50)):
            runs = (kalman_run([length, slow, seed], length, slow) for seed in range(count))
            show(f"Kalman, {slow=}, {length} steps", (run.warnings() for run in runs))
    for make in (sensors.cubic, sensors.rectified, sensors.spherical, sensors.camera):
        found = baseline_warnings(baselines.particle_filter, systems.lorenz63(), make(), 15)
        show(f"Particle filter, {make.__name__}", found)
    sensor = sensors.linear(np.eye(20))
    found = baseline_warnings(baselines.ensemble_kalman_filter, systems.lorenz96(), sensor, 15)
    show("Ensemble Kalman filter, Lorenz-96", found)
