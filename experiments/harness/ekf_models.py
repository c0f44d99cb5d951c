"""The EKF that an engineer would write for each recording, with the settings left to be tuned."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from .ekf import Motion
from .recordings import Run, rotate

Settings = dict[str, Array]
_POSE_VAR = 0.01


class Design(NamedTuple):
    """
    Attributes:
        motion: builds the motion model from its settings.
        scales: the first guess of each positive setting, which is tuned by its logarithm.
        shifts: the size to expect of each setting that starts at zero and may take either sign.
        hidden: the states after the pose, at the start of a run.
        time_constant: the first guess for the slow errors, in seconds; None for white noise.
    """

    motion: Callable[[Settings], Motion]
    scales: dict[str, list[float]]
    shifts: dict[str, list[float]]
    hidden: Callable[[Run], np.ndarray]
    time_constant: float | None


def coasting(settings: Settings) -> Motion:
    """Damped velocity under white acceleration, with a spring if it has a `stiffness`."""
    size = len(settings["acceleration_density"])

    def move(state: Array, dt: Array, _: Array) -> Array:
        pose, rate = state[:size], state[size:]
        pull = settings.get("stiffness", 0.0) * (pose - settings.get("centre", 0.0))
        change = -(settings["damping"] * rate + pull) * dt
        return jnp.concatenate([pose + (rate + change / 2) * dt, rate + change])

    def noise(_: Array, dt: Array, __: Array) -> Array:
        integrated = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        return jnp.kron(integrated, jnp.diag(settings["acceleration_density"]))

    return Motion(move, noise, np.repeat([_POSE_VAR, 10.0], size))


def unicycle(settings: Settings) -> Motion:
    """(x, y, heading), driven by a measured speed and rate of turn."""

    def move(state: Array, dt: Array, inputs: Array) -> Array:
        distance, turn = (settings["gain"] * inputs + settings["input_offset"]) * dt
        course = state[2] + turn / 2 + settings["crab_angle"][0]
        return state + jnp.stack([distance * jnp.cos(course), distance * jnp.sin(course), turn])

    def noise(state: Array, dt: Array, inputs: Array) -> Array:
        along, across, turning = (settings["density"] + settings["slip"] * (inputs @ inputs)) * dt
        ahead = jnp.stack([jnp.cos(state[2]), jnp.sin(state[2])])
        aside = jnp.stack([-ahead[1], ahead[0]])
        return block_diag(
            along * jnp.outer(ahead, ahead) + across * jnp.outer(aside, aside), turning
        )

    return Motion(move, noise, np.full(3, _POSE_VAR))


def two_wheels(settings: Settings) -> Motion:
    """A unicycle from the wheel speeds. The labyrinth's robot turns left when `left` is larger."""
    motion, mixing = unicycle(settings), jnp.array([[0.5, 0.5], [-1.0, 1.0]])
    return Motion(
        lambda state, dt, wheels: motion.move(state, dt, mixing @ wheels),
        lambda state, dt, wheels: motion.noise(state, dt, mixing @ wheels),
        np.array([_POSE_VAR, _POSE_VAR, 0.25]),
    )


def rigid_body(settings: Settings) -> Motion:
    """Position and rotation vector, driven by velocities that are measured in the body's frame."""

    def move(state: Array, dt: Array, inputs: Array) -> Array:
        shift, turn = jnp.split((settings["gain"] * inputs + settings["input_offset"]) * dt, 2)
        rotation = state[3:]
        # The inverse of the right Jacobian turns a body rate into the rotation vector's rate.
        angle = jnp.sqrt(rotation @ rotation + 1e-12)
        curvature = (1 - angle / 2 / jnp.tan(angle / 2)) / angle**2
        across = jnp.cross(rotation, turn)
        change = turn + across / 2 + curvature * jnp.cross(rotation, across)
        return state + jnp.concatenate([rotate(rotation, shift), change])

    def noise(_: Array, dt: Array, inputs: Array) -> Array:
        return jnp.diag(settings["density"] * dt + settings["slip"] * (inputs @ inputs) * dt**2)

    return Motion(move, noise, np.full(6, _POSE_VAR))


def _at_rest(run: Run) -> np.ndarray:
    return np.zeros(run.states.shape[1])


def _nothing(_: Run) -> np.ndarray:
    return np.zeros(0)


def _first_heading(run: Run) -> np.ndarray:
    """The direction of the first 5 cm that the robot truly moves."""
    moved = run.states - run.states[0]
    east, north = moved[np.argmax(np.hypot(*moved.T) > 0.05)]
    return np.array([np.arctan2(north, east)])


_WHEELED = {"density": [1e-4, 1e-4, 1e-3], "slip": [1e-3, 1e-3, 1e-3]}
_WHEELED_SHIFTS = {"input_offset": [0.01, 0.01], "crab_angle": [0.05], "delay": [0.1]}
DESIGNS = {
    "labyrinth": Design(
        two_wheels, _WHEELED | {"gain": [1.0, 6.0]}, _WHEELED_SHIFTS, _first_heading, 2.0
    ),
    "uwb": Design(
        coasting,
        {"acceleration_density": [0.01] * 3, "damping": [0.1] * 3},
        {"delay": [0.03]},
        _at_rest,
        1.0,
    ),
    "outdoor": Design(
        coasting,
        {"acceleration_density": [0.3] * 2, "damping": [0.1] * 2},
        {"delay": [0.2]},
        _at_rest,
        5.0,
    ),
    "woods": Design(unicycle, _WHEELED | {"gain": [1.0, 1.0]}, _WHEELED_SHIFTS, _nothing, 2.0),
    "starry": Design(
        rigid_body,
        {"density": [3e-4] * 3 + [3e-3] * 3, "slip": [0.01] * 6, "gain": [1.0] * 6},
        {"input_offset": [0.01] * 6, "delay": [0.05]},
        _nothing,
        None,
    ),
    "pendulum": Design(
        coasting,
        {"acceleration_density": [3000.0] * 2, "damping": [3.0] * 2, "stiffness": [100.0] * 2},
        {"centre": [1.0, 1.0]},
        _at_rest,
        None,
    ),
}
