"""A position fix and wheel odometry, with a heading that no channel sees."""

import jax
import numpy as np

import pdanse_jax as pdanse

KEY, NOISE = jax.random.key(0), 0.3
SENSOR = pdanse.Sensor(lambda pose: pose[:2], 3, NOISE**2, state_angles=(2,))


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def moved(pose, speed, turn):
    heading = pose[2] + turn / 2
    return pose + np.array([speed * np.cos(heading), speed * np.sin(heading), turn])


def drive(seed, length):
    rng, poses, controls = np.random.default_rng(seed), [np.zeros(3)], [np.array([0.1, 0])]
    for shove in rng.normal(size=(length - 1, 2)) * [0.01, 0.015]:
        controls.append([0.003, 0] + [0.97, 0.95] * controls[-1] + shove)
        poses.append(moved(poses[-1], *controls[-1]))
    poses, controls = np.array(poses), np.array(controls)
    poses[:, 2] = wrapped(poses[:, 2])
    fixes = poses[:, :2] + NOISE * rng.normal(size=(length, 2))
    return poses, fixes, controls + 0.01 * rng.normal(size=controls.shape)


def extended_kalman(fixes, odometry):
    """It knows the vehicle's equations, their noise and the start."""
    pose, cov, poses = np.zeros(3), np.zeros((3, 3)), []
    for fix, (speed, turn) in zip(fixes, odometry, strict=True):
        pose = moved(pose, speed, turn)
        cos, sin = np.cos(pose[2] - turn / 2), np.sin(pose[2] - turn / 2)
        along = np.array([[1, 0, -speed * sin], [0, 1, speed * cos], [0, 0, 1]])
        noise = 0.01 * np.array([[cos, 0], [sin, 0], [0, 1]])
        cov = along @ cov @ along.T + noise @ noise.T
        gain = cov[:, :2] @ np.linalg.inv(cov[:2, :2] + NOISE**2 * np.eye(2))
        pose, cov = pose + gain @ (fix - pose[:2]), cov - gain @ cov[:2]
        poses.append(pose)
    return np.array(poses)


def test_a_stretch_of_true_poses_teaches_the_default_to_infer_the_heading():
    (poses, fixes, odometry), (truth, y, inputs) = drive(0, 3000), drive(1, 2000)
    poses[600:] = np.nan
    model = pdanse.fit(KEY, SENSOR, fixes, poses, inputs=odometry, steps=1, progress=False).model
    found = pdanse.filter(KEY, model, y, inputs=inputs)

    def errors(means):
        missed = (np.asarray(means) - truth)[100:]
        return np.column_stack([missed[:, :2], wrapped(missed[:, 2])])

    ours, limit = errors(found.mean), errors(extended_kalman(y, inputs))
    assert (np.sqrt(np.mean(ours**2, 0) / np.mean(limit**2, 0)) < [1.4, 1.4, 2]).all()
    deviation = np.sqrt(np.einsum("tii->ti", found.cov))[100:]
    assert (np.mean(np.abs(ours) < 1.96 * deviation, 0) > 0.85).all()
