"""The three recorded data sets, each as a sensor with training and test runs."""

import os
import runpy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.io import loadmat

from pdanse_jax import Sensor, metrics

FOLDERS = {"pendulum": "double_pendulum", "uwb": "uwb_trolley", "woods": "lost_in_the_woods"}
_EXAMPLES = Path(__file__).parents[2] / "examples"
_WOODS_TRAINING_SHARE = 0.7


class Run(NamedTuple):
    """`time` (T,), `y` (T, n), `states` (T, m) and, where there is odometry, `inputs` (T, 2)."""

    time: np.ndarray
    y: np.ndarray
    states: np.ndarray
    inputs: np.ndarray | None = None

    def cut(self, start: int | None, stop: int | None) -> "Run":
        inputs = None if self.inputs is None else self.inputs[start:stop]
        return Run(self.time[start:stop], self.y[start:stop], self.states[start:stop], inputs)


class Recording(NamedTuple):
    sensor: Sensor
    train: list[Run]
    test: list[Run]
    input_var: np.ndarray | None = None


@cache
def load(name: str, data: Path) -> Recording:
    return {"pendulum": _pendulum, "uwb": _uwb, "woods": _woods}[name](data / FOLDERS[name])


def error(
    sensor: Sensor,
    runs: list[Run],
    means: list[Any],
    horizon: int = 0,
    components: tuple[int, ...] = (0, 1),
) -> float:
    """The RMSE over all runs, by default of position, where row t estimates step t + horizon."""
    truth = np.concatenate([run.states[horizon:] for run in runs])
    mean = np.concatenate([np.asarray(mean)[: len(mean) - horizon] for mean in means])
    return float(metrics.rmse(truth, mean, components=components, angles=sensor.state_angles))


def _pendulum(folder: Path) -> Recording:
    train, test = (
        [_read(path, ("range", "bearing"), ("x", "y")) for path in sorted(part.glob("*.csv"))]
        for part in (folder / "train", folder / "test")
    )
    if not train or not test:
        raise FileNotFoundError(f"{folder} needs CSV files in both train/ and test/")
    return Recording(runpy.run_path(str(_EXAMPLES / "pendulum.py"))["sensor"], train, test)


def _uwb(folder: Path) -> Recording:
    os.environ["UWB_GEOMETRY"] = str(folder / "geometry.json")
    channels = tuple(f"tag{tag}_anchor{anchor}" for tag in range(3) for anchor in range(8))
    slow, fast = (_read(folder / f"{n}.csv", channels, ("x", "y", "yaw")) for n in ("slow", "fast"))
    return Recording(runpy.run_path(str(_EXAMPLES / "uwb.py"))["sensor"], [slow], [fast])


def _woods(folder: Path) -> Recording:
    data = {k: v.squeeze() for k, v in loadmat(folder / "dataset2.mat").items() if k[0] != "_"}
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
    whole = Run(data["t"], y, states, np.vstack([odometry[:1], odometry[:-1]]))
    split = int(_WOODS_TRAINING_SHARE * len(y))
    input_var = np.array([data["v_var"], data["om_var"]])
    return Recording(sensor, [whole.cut(None, split)], [whole.cut(split, None)], input_var)


def _read(path: Path, channels: tuple[str, ...], components: tuple[str, ...]) -> Run:
    table = np.genfromtxt(path, delimiter=",", names=True)
    y, states = (np.column_stack([table[n] for n in names]) for names in (channels, components))
    return Run(table["time"], y, states)
