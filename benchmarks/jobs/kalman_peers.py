"""Constant-velocity EKFs of the trolley, with the true noise, from filterpy and dynamax."""

import numpy as np

from ..harness.workers import Sample, Turn
from .beacons import ACCELERATION_VAR, NOISE_VAR, Trolley, position_error
from .timing import latencies, timed

_MOVE = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(3))
_PROCESS_COV = ACCELERATION_VAR * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(3))
_START_COV = np.diag(np.repeat([0.1, 1e-4], 3))


def online(trolley: Trolley) -> Turn:
    from filterpy.kalman import ExtendedKalmanFilter

    (states,), (y,) = trolley.simulate(1)
    still = np.zeros((y.shape[1], 3))

    def step(means: list[np.ndarray], measured: np.ndarray) -> list[np.ndarray]:
        ekf.predict()
        ekf.update(measured, lambda x: np.hstack([trolley.jacobian(x), still]), trolley.ranges)
        means.append(ekf.x)
        return means

    ekf = ExtendedKalmanFilter(6, y.shape[1])
    ekf.F, ekf.Q, ekf.R = _MOVE, _PROCESS_COV, NOISE_VAR * np.eye(y.shape[1])

    def turn() -> Sample:
        means: list[np.ndarray] = []
        ekf.x, ekf.P = np.zeros(6), _START_COV
        return latencies(step, means, y) | {"rmse": position_error(states, np.array(means))}

    return turn


def batch(trolley: Trolley) -> Turn:
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    (states,), (y,) = trolley.simulate(1)
    params = ParamsNLGSSM(
        initial_mean=jnp.zeros(6),
        initial_covariance=jnp.asarray(_START_COV),
        dynamics_function=lambda x: jnp.asarray(_MOVE) @ x,
        dynamics_covariance=jnp.asarray(_PROCESS_COV),
        emission_function=lambda x: trolley.ranges(x, jnp),
        emission_covariance=NOISE_VAR * jnp.eye(y.shape[1]),
    )
    run = jax.jit(lambda y: extended_kalman_filter(params, y))

    def turn() -> Sample:
        seconds, found = timed(lambda: jax.block_until_ready(run(y)))
        return {"seconds": seconds, "rmse": position_error(states, found.filtered_means)}

    return turn
