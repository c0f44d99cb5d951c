import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, rts_smoother
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from experiments.harness import ekf, ekf_models
from pdanse_jax import Sensor

BEACONS = np.array([[4.0, 0.0], [0.0, 5.0], [-3.0, -3.0]])
WHITE, SLOW, OFFSET = np.array([[0.01, 0.02, 0.03], [0.02, 0.01, 0.04], [0.1, -0.1, 0.0]])
DENSITY, TIME_CONSTANT, DELAY, GATE = 0.5, 2.0, 0.05, 3.0


def with_filterpy(y, dt):
    """Two positions, two velocities and three slow errors, with Jacobians worked by hand."""
    kalman = ExtendedKalmanFilter(7, 3)
    kalman.x, kalman.P = np.zeros(7), np.diag([0.01, 0.01, 10, 10, *SLOW])
    means, covs, transitions, noises = [], [], [], []
    for t, step in enumerate(dt):
        kept = np.exp(-step / TIME_CONSTANT)
        integrated = DENSITY * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
        kalman.F = block_diag(np.kron([[1, step], [0, 1]], np.eye(2)), kept * np.eye(3))
        kalman.Q = block_diag(np.kron(integrated, np.eye(2)), np.diag((1 - kept**2) * SLOW))
        if t:
            kalman.predict()
        away, seen = kalman.x[:2] - DELAY * kalman.x[2:4] - BEACONS, np.isfinite(y[t])
        distance = np.linalg.norm(away, axis=1)
        unit = away / distance[:, None]
        slope = np.hstack([unit, -DELAY * unit, np.eye(3)])[seen]
        expected = (distance + OFFSET + kalman.x[4:])[seen]
        spread = np.diag(slope @ kalman.P @ slope.T) + WHITE[seen]
        variances = WHITE[seen] + (y[t, seen] - expected) ** 4 / spread / GATE**4
        kalman.update(y[t, seen], lambda _, s=slope: s, lambda _, e=expected: e, np.diag(variances))
        means.append(kalman.x.copy())
        covs.append(kalman.P.copy())
        transitions.append(kalman.F)
        noises.append(kalman.Q)
    means, covs = np.array(means), np.array(covs)
    # This function takes the move from step t to t + 1 at index t.
    onward = (np.roll(matrices, -1, axis=0) for matrices in (transitions, noises))
    return means, covs, *rts_smoother(means, covs, *onward)[:2]


def test_the_filter_and_its_backward_pass_agree_with_filterpy_on_runs_laid_end_to_end():
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.05, 0.2, 50)
    y = np.linalg.norm(BEACONS, axis=1) + rng.normal(0, 0.2, (50, 3))
    y[::3, 1], y[10, 0] = np.nan, 30.0
    first = np.isin(np.arange(50), (0, 30))
    steps = ekf.Steps(y, dt, np.zeros((50, 0)), None, first, np.zeros((50, 4)))
    sensor = Sensor(lambda state: jnp.linalg.norm(state - BEACONS, axis=1), 2)
    noise = ekf.Noise(WHITE, OFFSET, SLOW, TIME_CONSTANT, DELAY, GATE)
    motion = ekf_models.coasting({"acceleration_density": np.full(2, DENSITY), "damping": 0.0})

    @jax.jit
    def both(steps):
        filtered = ekf.filter(sensor, motion, noise, steps)
        return *filtered, *ekf.smooth(motion, noise, steps, filtered)

    with jax.enable_x64(True):
        ours = [np.asarray(part) for part in both(steps)]
    theirs = zip(with_filterpy(y[:30], dt[:30]), with_filterpy(y[30:], dt[30:]), strict=True)
    for part, runs in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(part, np.concatenate(runs), atol=1e-7)


def test_the_rigid_body_moves_in_its_own_frame():
    state, inputs = np.array([1, 2, 3, 2.0, -1.0, 0.5]), np.array([1, 0, 2, 0.3, 0.5, -0.4])
    motion = ekf_models.rigid_body({"gain": 1.0, "input_offset": 0.0})
    moved, attitude = jax.jit(motion.move)(state, 0.01, inputs), Rotation.from_rotvec(state[3:])
    turned = attitude * Rotation.from_rotvec(0.01 * inputs[3:])
    expected = [*(state[:3] + attitude.apply(0.01 * inputs[:3])), *turned.as_rotvec()]
    np.testing.assert_allclose(moved, expected, atol=5e-5)
