"""The recorded data sets, each as a sensor with training and test runs."""

import os
import runpy
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.io import loadmat

from pdanse_jax import Sensor, metrics

FOLDERS = {
    "labyrinth": "labyrinth",
    "uwb": "uwb_trolley",
    "outdoor": "outdoor_uwb",
    "woods": "lost_in_the_woods",
    "starry": "starry_night",
    "pendulum": "double_pendulum",
}
_EXAMPLES = Path(__file__).parents[2] / "examples"
_WOODS_TRAINING_SHARE = 0.7
_STARRY_TRAINING_STEPS = 1200


class Run(NamedTuple):
    """`time` (T,), `y` (T, n), `states` (T, m) and, where the recording has them, `context` (T, c)
    and `inputs` (T, k), whose row t is the measured motion from step t - 1 to step t.
    """

    time: np.ndarray
    y: np.ndarray
    states: np.ndarray
    inputs: np.ndarray | None = None
    context: np.ndarray | None = None
    name: str = ""

    @property
    def dt(self) -> np.ndarray:
        """The time since the previous step (T,). The first step is given the median."""
        steps = np.diff(self.time)
        return np.concatenate([[np.median(steps)], steps])

    def cut(self, start: int | None, stop: int | None) -> "Run":
        return self.take(slice(start, stop))

    def take(self, steps: slice) -> "Run":
        inputs, context = (None if a is None else a[steps] for a in (self.inputs, self.context))
        return Run(self.time[steps], self.y[steps], self.states[steps], inputs, context, self.name)


class Recording(NamedTuple):
    sensor: Sensor
    train: list[Run]
    test: list[Run]
    input_var: np.ndarray | None = None


@cache
def load(name: str, data: Path) -> Recording:
    loaders = {
        "labyrinth": _labyrinth,
        "uwb": _uwb,
        "outdoor": _outdoor,
        "woods": _woods,
        "starry": _starry,
        "pendulum": _pendulum,
    }
    return loaders[name](Path(data) / FOLDERS[name])


def error(
    sensor: Sensor,
    runs: list[Run],
    means: Sequence[Array | np.ndarray],
    horizon: int = 0,
    components: tuple[int, ...] = (0, 1),
) -> float:
    """The RMSE over all runs, by default of position, where row t estimates step t + horizon."""
    truth = np.concatenate([run.states[horizon:] for run in runs])
    mean = np.concatenate([np.asarray(mean)[: len(mean) - horizon] for mean in means])
    return float(metrics.rmse(truth, mean, components=components, angles=sensor.state_angles))


def well_seen(run: Run) -> np.ndarray:
    """The steps of Starry Night at which three landmarks or more are seen."""
    return np.isfinite(run.y[:, ::4]).sum(1) >= 3


def _pendulum(folder: Path) -> Recording:
    return Recording(_example("pendulum")["sensor"], *_read_parts(folder, ("range", "bearing")))


def _outdoor(folder: Path) -> Recording:
    channels = [f"range{anchor}" for anchor in range(4)]
    anchors = [f"anchor{anchor}_{axis}" for anchor in range(4) for axis in "xyz"]
    return Recording(_example("outdoor")["sensor"], *_read_parts(folder, channels, anchors))


def _labyrinth(folder: Path) -> Recording:
    example = _example("labyrinth")

    def read(part: str) -> Run:
        run = _read(folder / f"{part}.csv", ["range"], ["beacon_x", "beacon_y"], ["right", "left"])
        assert run.context is not None and run.inputs is not None
        answers = np.isclose(run.context[:, None], example["BEACONS"], atol=1e-3).all(-1)
        if not answers.any(1).all():
            raise ValueError(f"{part}.csv has a beacon that examples/labyrinth.py does not list")
        # In the training part, the wheel speeds at t - 1 fit the move from t - 1 to t best.
        y = np.where(answers, run.y, np.nan)
        return run._replace(y=y, inputs=_delayed(run.inputs), context=None)

    return Recording(example["sensor"], [read("train")], [read("test")])


def _uwb(folder: Path) -> Recording:
    os.environ["UWB_GEOMETRY"] = str(folder / "geometry.json")
    channels = tuple(f"tag{tag}_anchor{anchor}" for tag in range(3) for anchor in range(8))
    slow, fast = (
        _read(folder / f"{name}.csv", channels, components=("x", "y", "yaw"))
        for name in ("slow", "fast")
    )
    return Recording(_example("uwb")["sensor"], [slow], [fast])


def _woods(folder: Path) -> Recording:
    data = _read_matlab(folder / "dataset2.mat")
    landmarks, laser_offset = data["l"], float(data["d"])
    count = len(landmarks)

    def ranges_then_bearings(state: Array) -> Array:
        east = landmarks[:, 0] - state[0] - laser_offset * jnp.cos(state[2])
        north = landmarks[:, 1] - state[1] - laser_offset * jnp.sin(state[2])
        return jnp.concatenate([jnp.hypot(east, north), jnp.arctan2(north, east) - state[2]])

    sensor = Sensor(
        ranges_then_bearings,
        state_dim=3,
        noise_var=np.repeat([data["r_var"], data["b_var"]], count),
        angles=range(count, 2 * count),
        state_angles=(2,),
    )
    y = np.where(np.tile(data["r"] > 0, 2), np.hstack([data["r"], data["b"]]), np.nan)
    states = np.column_stack([data["x_true"], data["y_true"], data["th_true"]])
    states[data["true_valid"] == 0] = np.nan
    # In the training part, the turn from t - 1 to t fits the odometry at t - 1 better than at t.
    odometry = np.column_stack([data["v"], data["om"]])
    whole = Run(data["t"], y, states, _delayed(odometry))
    split = int(_WOODS_TRAINING_SHARE * len(y))
    input_var = np.array([data["v_var"], data["om_var"]])
    return Recording(sensor, [whole.cut(None, split)], [whole.cut(split, None)], input_var)


def _starry(folder: Path) -> Recording:
    """The state is the position, then the rotation vector. Each landmark has four channels."""
    data = _read_matlab(folder / "dataset3.mat")
    landmarks = data["rho_i_pj_i"].T

    def pixels(state: Array) -> Array:
        seen_from_vehicle = rotate(-state[3:], landmarks - state[:3])
        x, y, z = data["C_c_v"] @ (seen_from_vehicle - data["rho_v_c_v"]).T
        left, right = (data["fu"] * (x - shift) / z + data["cu"] for shift in (0.0, data["b"]))
        height = data["fv"] * y / z + data["cv"]
        return jnp.column_stack([left, height, right, height]).ravel()

    sensor = Sensor(pixels, state_dim=6, noise_var=np.tile(data["y_var"], len(landmarks)))
    y = data["y_k_j"].transpose(1, 2, 0).reshape(len(data["t"]), -1)
    states = np.vstack([data["r_i_vk_i"], data["theta_vk_i"]]).T
    # In the training part, the move from t - 1 to t fits the velocity at t - 1 better than at t,
    # and the turn fits the angular velocity at t better.
    inputs = np.hstack([_delayed(data["v_vk_vk_i"].T), data["w_vk_vk_i"].T])
    whole = Run(data["t"], np.where(y == -1, np.nan, y), states, inputs)
    train, test = whole.cut(None, _STARRY_TRAINING_STEPS), whole.cut(_STARRY_TRAINING_STEPS, None)
    return Recording(sensor, [train], [test], np.concatenate([data["v_var"], data["w_var"]]))


def rotate(rotation: Array, points: Array) -> Array:
    """Turn `points` (..., 3) by a rotation vector, with Rodrigues' formula."""
    angle = jnp.sqrt(rotation @ rotation + 1e-12)  # keeps the derivative finite at zero
    axis = rotation / angle
    across = jnp.cross(axis, points)
    return points + jnp.sin(angle) * across + (1 - jnp.cos(angle)) * jnp.cross(axis, across)


def _example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(_EXAMPLES / f"{name}.py"))


def _delayed(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows[:1], rows[:-1]])


def _read_matlab(path: Path) -> dict[str, np.ndarray]:
    return {name: array.squeeze() for name, array in loadmat(path).items() if name[0] != "_"}


def _read_parts(
    folder: Path, channels: Sequence[str], context: Sequence[str] = ()
) -> tuple[list[Run], list[Run]]:
    train, test = (
        [_read(path, channels, context) for path in sorted(part.glob("*.csv"))]
        for part in (folder / "train", folder / "test")
    )
    if not train or not test:
        raise FileNotFoundError(f"{folder} needs CSV files in both train/ and test/")
    return train, test


def _read(
    path: Path,
    channels: Sequence[str],
    context: Sequence[str] = (),
    inputs: Sequence[str] = (),
    components: Sequence[str] = ("x", "y"),
) -> Run:
    table = np.genfromtxt(path, delimiter=",", names=True)

    def columns(names: Sequence[str]) -> np.ndarray:
        return np.column_stack([table[name] for name in names])

    return Run(
        table["time"],
        columns(channels),
        columns(components),
        columns(inputs) if inputs else None,
        columns(context) if context else None,
        path.stem,
    )
