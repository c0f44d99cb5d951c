"""A model file together with what the command line noted in it, and running it on recordings."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import pdanse_jax as pdanse

from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor
from .._core.model import Model
from .._storage import model_file
from .columns import Columns
from .loading import Recordings, read_recordings
from .options import BUILT_IN_SENSORS, DataOptions, stated_variances
from .sensor_choice import fixed_channels, fixed_sensor, make_sensor

_KEY = "command_line"


@dataclass(frozen=True)
class Notes:
    """What `filter` needs to know about the options that `fit` was given.

    Attributes:
        sensor: a built-in sensor's name. A sensor file is not noted, so no model can run one.
        changes: the sensor's fields that options replaced.
        own_noise: the noise was stated by an option or learned, and the sensor's is not used.
    """

    columns: Columns
    sensor: str | None
    changes: dict[str, Any]
    own_noise: bool


def save_model(path: Path, model: Model, notes: Notes) -> None:
    pdanse.save(path, model, metadata={_KEY: asdict(notes)})


def read_notes(path: Path) -> Notes:
    """A model saved from Python has no notes, so the options must say everything."""
    stored = model_file.read_metadata(path).get(_KEY)
    if stored is None:
        return Notes(Columns(), None, {}, own_noise=False)
    try:
        columns = Columns(**{part.name: stored["columns"][part.name] for part in fields(Columns)})
        sensor = stored["sensor"] if stored["sensor"] in BUILT_IN_SENSORS else None
        allowed = ("angles", "state_angles", "dof")
        changes = {name: value for name, value in stored["changes"].items() if name in allowed}
        return Notes(columns, sensor, changes, bool(stored["own_noise"]))
    except (KeyError, TypeError, AttributeError):
        raise click.ClickException(f"{path} is damaged: its column names cannot be read") from None


def load_model(path: Path, notes: Notes, choice: str | None, channels: int) -> Model:
    sensor = replace(make_sensor(choice or notes.sensor or "", channels), **notes.changes)
    if notes.own_noise:
        sensor = replace(sensor, noise_var=None, noise_cov=None)
    return pdanse.load(path, sensor=sensor)


def check_sensor_is_named(path: Path, notes: Notes, choice: str | None) -> None:
    if choice is None and notes.sensor is None:
        raise click.UsageError(
            f"give the sensor that {path} was trained with, as --sensor FILE.py:NAME"
        )


def has_noise(sensor: Sensor) -> bool:
    return sensor.noise_var is not None or sensor.noise_cov is not None


def check_states(columns: Columns, sensor: Sensor) -> None:
    if columns.states and len(columns.states) != sensor.state_dim:
        raise click.ClickException(
            f"the sensor has {sensor.state_dim} states, but --states gives {len(columns.states)}: "
            "write _ for a component that has no column"
        )


def noise_override(options: DataOptions, channels: int) -> np.ndarray | None:
    if (values := stated_variances(options.noise_var)) is None:
        return None
    if len(values) not in (1, channels):
        raise click.ClickException(
            f"--noise-var gives {len(values)} values for {channels} channels"
        )
    return np.array(values)


@dataclass(frozen=True)
class Run:
    """A model with the recordings to run it on."""

    model: Model
    recordings: Recordings
    noise_var: Any
    seed: int
    num_particles: int | None

    @classmethod
    def prepare(
        cls,
        path: Path,
        choice: str | None,
        files: Sequence[Path],
        options: DataOptions,
        *,
        seed: int,
        num_particles: int | None,
        find_truth: bool = False,
    ) -> "Run":
        notes = read_notes(path)
        check_sensor_is_named(path, notes, choice)
        unnamed = not notes.columns.measurements
        recordings = read_recordings(
            files,
            options,
            notes.columns,
            needs_noise=unnamed,
            time_step=notes.columns.time_step is not None,
            find_truth=find_truth,
            channels=fixed_channels(fixed_sensor(choice)) if choice and unnamed else None,
        )
        channels = len(recordings.columns.measurements)
        model = load_model(path, notes, choice, channels)
        check_states(recordings.columns, model.sensor)
        stated = noise_override(options, channels)
        noise_var = recordings.get("noise_var") if stated is None else stated[None]
        return cls(model, recordings, noise_var, seed, num_particles)

    def estimates(self) -> Estimate | list[Estimate]:
        return self._call(pdanse.filter, inputs=self.recordings.get("inputs"))

    def forecasts(self, horizon: int) -> list[Gaussian]:
        """Row t is the state at t + horizon; NaN where that needs inputs from beyond the data."""
        inputs = self.recordings.get("inputs")
        if inputs is not None:
            padded = [np.pad(part, ((0, horizon), (0, 0)), mode="edge") for part in inputs]
            inputs = padded if isinstance(inputs, list) else np.stack(padded)
        forecasts = by_sequence(self._call(pdanse.forecast, horizon, inputs=inputs))
        if inputs is not None:
            for part in jax.tree.leaves(forecasts):
                part[-horizon:] = np.nan
        return forecasts

    def _call(self, function: Any, *arguments: Any, inputs: Any) -> Any:
        return function(
            jax.random.key(self.seed),
            self.model,
            self.recordings.get("y"),
            *arguments,
            noise_var=self.noise_var,
            inputs=inputs,
            context=self.recordings.get("context"),
            num_particles=self.num_particles,
        )


def by_sequence(results: Any) -> list[Any]:
    """The library's result for a batch or a list, as a list of results in NumPy arrays."""
    results = jax.tree.map(np.array, results)
    if isinstance(results, list):
        return results
    leaves, structure = jax.tree.flatten(results)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]
