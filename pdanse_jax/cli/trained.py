"""A model file together with what the command line noted in it, and running it on recordings."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Protocol, TypedDict, TypeVar, cast

import click
import jax
import numpy as np
import safetensors

import pdanse_jax as pdanse

from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor
from .._core.model import Model
from .._core.row import Row
from .._diagnostics.report import Diagnostics
from .._inference.carry import Carry
from .._inference.engines import require_rate
from .._storage import model_file
from .columns import Columns, doubt_order
from .loading import Recordings
from .options import BUILT_IN_SENSORS, DataOptions, Settings, stated_variances
from .sensor_choice import fixed_channels, fixed_sensor, make_sensor
from .timing import Pace, timed_for_filtering

_KEY = "command_line"

Result = TypeVar("Result")


class Changes(TypedDict, total=False):
    """The fields of a sensor that options can replace."""

    angles: list[int]
    state_angles: list[int]
    dof: float


@dataclass(frozen=True)
class Notes:
    """What `filter` needs to know about the options that `fit` was given.

    Attributes:
        sensor: a built-in sensor's name. A sensor file is not noted, so no model can run one.
        own_noise: the noise was stated by an option or learned, and the sensor's is not used.
    """

    columns: Columns
    sensor: str | None
    changes: Changes
    own_noise: bool


def save_model(path: Path, model: Model, notes: Notes) -> None:
    pdanse.save(path, model, metadata={_KEY: asdict(notes)})


def read_notes(path: Path) -> Notes:
    """A model saved from Python has no notes, so the options must say everything."""
    stored = model_file.read_metadata(path).get(_KEY)
    if stored is None:
        return Notes(Columns(), None, {}, own_noise=False)
    try:
        named = {"dt": None, "dated": False} | stored["columns"]  # format 1 had neither
        columns = Columns(**{part.name: named[part.name] for part in fields(Columns)})
        sensor = stored["sensor"] if stored["sensor"] in BUILT_IN_SENSORS else None
        allowed = Changes.__annotations__
        changes = {name: value for name, value in stored["changes"].items() if name in allowed}
        return Notes(columns, sensor, cast(Changes, changes), bool(stored["own_noise"]))
    except (KeyError, TypeError, AttributeError):
        raise click.ClickException(f"{path} is damaged: its column names cannot be read") from None


def load_model(path: Path, notes: Notes, choice: str | None) -> Model:
    check_sensor_is_named(path, notes, choice)
    size = len(notes.columns.measurements) or _stored_channels(path)
    sensor = make_sensor(choice or notes.sensor or "", size)
    sensor = replace(sensor, **notes.changes)
    if notes.own_noise:
        sensor = replace(sensor, noise_var=None, noise_cov=None)
    return pdanse.load(path, sensor=sensor)


def _stored_channels(path: Path) -> int:
    with safetensors.safe_open(path, framework="numpy") as file:
        return file.get_slice("scaling/y_scale").get_shape()[0]


def check_sensor_is_named(path: Path, notes: Notes, choice: str | None) -> None:
    if choice is None and notes.sensor is None:
        raise click.UsageError(
            f"give the sensor that {path} was trained with, as --sensor FILE.py:NAME"
        )


def trained_dt(notes: Notes, model: Model, options: DataOptions | None = None) -> float | None:
    """The usual time step, if the model is known to count time as the stamps do."""
    if notes.columns.measurements or not model.method.motion:
        return notes.columns.dt
    # Saved from Python. A usual step of 1 is also what a model gets that was given no dt.
    usual = float(model.units.time_step)
    return usual if usual != 1 or (options and options.time) else None


def checked_initial(model: Model, settings: Settings) -> Gaussian | None:
    """The initial state, once the model is seen to allow what `settings` ask for."""
    if settings.velocity:
        require_rate(model, "--velocity")
    if settings.initial is None:
        return None
    mean, std, size = (
        np.array(settings.initial),
        np.array(settings.initial_std),
        model.sensor.state_dim,
    )
    if len(mean) not in (size, 2 * size) or not np.isfinite(mean).all():
        raise click.UsageError(f"--initial must be {size} finite numbers, or {2 * size} with rates")
    if len(std) not in (1, len(mean)) or not (np.isfinite(std) & (std >= 0)).all():
        raise click.UsageError(
            f"--initial-std must be one number or {len(mean)}, finite and not negative"
        )
    return Gaussian._make((mean, np.broadcast_to(std**2, mean.shape)))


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
    """A model, and how to run it on recordings with these `columns`.

    Attributes:
        noise_var: as stated by an option.
        labelled: the model was trained with true states.
    """

    model: Model
    columns: Columns
    settings: Settings
    initial: Gaussian | None
    noise_var: np.ndarray | None
    labelled: bool

    @classmethod
    def load(
        cls,
        path: Path,
        notes: Notes,
        choice: str | None,
        options: DataOptions,
        settings: Settings,
        columns: Columns,
        pace: Pace,
    ) -> "Run":
        model = load_model(path, notes, choice)
        check_states(columns, model.sensor)
        if not (notes.columns.measurements or options.measurements):
            doubt_order(columns.measurements)
        columns = timed_for_filtering(replace(columns, dt=trained_dt(notes, model, options)), pace)
        stated = noise_override(options, len(columns.measurements))
        initial = checked_initial(model, settings)
        return cls(model, columns, settings, initial, stated, bool(notes.columns.states))

    def estimates(self, recordings: Recordings, rounded: bool = False) -> list[Estimate]:
        """With `rounded` sizes, recordings of many shapes share what was compiled."""
        return self._beliefs(pdanse.filter, self._arguments(recordings, ragged=rounded))

    def smoothed(self, recordings: Recordings) -> list[Estimate]:
        return self._beliefs(pdanse.smooth, self._arguments(recordings))

    def chunk(self, part: Recordings, carry: Carry, length: int) -> tuple[Carry, list[Estimate]]:
        """Go on with one sequence. The last chunk is filled up to `length`, spoiling its carry."""
        (arrays,) = part.arrays
        count = len(arrays["y"])
        filled = {name: a[np.minimum(np.arange(length), count - 1)] for name, a in arrays.items()}
        filled["y"][count:] = np.nan
        given = self._arguments(replace(part, arrays=[filled]))
        # One shape of carry means one compilation.
        carry = Carry._make((carry.memory.reshape(1, -1), *(np.reshape(a, 1) for a in carry[1:])))
        carry, found = self._call(
            pdanse.filter, given, carry=carry, velocity=self.settings.velocity
        )
        return carry, jax.tree.map(lambda array: array[:count], by_sequence(found))

    def forecasts(self, recordings: Recordings, horizon: int) -> list[Gaussian]:
        """Row t is the state at t + horizon; NaN where that needs inputs from beyond the data."""
        given = self._arguments(recordings)
        if (inputs := given.inputs) is not None:
            padded = [np.pad(part, ((0, horizon), (0, 0)), mode="edge") for part in inputs]
            given = given._replace(inputs=padded if isinstance(inputs, list) else np.stack(padded))
        forecasts = by_sequence(self._call(pdanse.forecast, given, horizon=horizon))
        if inputs is not None:
            for part in jax.tree.leaves(forecasts):
                part[-horizon:] = np.nan
        return forecasts

    def diagnose(self, recordings: Recordings, estimates: list[Estimate]) -> Diagnostics:
        size, given = self.model.sensor.state_dim, self._arguments(recordings)

        def without_rates(array: np.ndarray) -> np.ndarray:
            return array[:, *[np.s_[:size]] * (array.ndim - 1)]

        found = jax.tree.map(without_rates, estimates)
        if not isinstance(given.y, list):
            found = jax.tree.map(lambda *parts: np.stack(parts), *found)
        return pdanse.diagnose(
            self.model,
            given.y,
            found,
            recordings.get("states"),
            noise_var=given.noise_var,
            inputs=given.inputs,
            context=given.context,
            labelled=self.labelled or self.model.grid is not None,
        )

    def _arguments(self, recordings: Recordings, ragged: bool = False) -> Row:
        given = recordings.timed(self.columns).rows(ragged)
        return given if self.noise_var is None else given._replace(noise_var=self.noise_var[None])

    def _beliefs(
        self, function: Callable[..., Estimate | list[Estimate]], given: Row
    ) -> list[Estimate]:
        velocity = self.settings.velocity
        return by_sequence(self._call(function, given, velocity=velocity, initial=self.initial))

    def _call(self, function: Callable[..., Result], given: Row, **options: object) -> Result:
        key, particles = jax.random.key(self.settings.seed), self.settings.particles
        return function(key, self.model, **given._asdict(), **options, num_particles=particles)


class _Read(Protocol):
    @property
    def columns(self) -> Columns: ...
    @property
    def pace(self) -> Pace: ...


Read = TypeVar("Read", bound=_Read)


def prepare(
    path: Path,
    choice: str | None,
    options: DataOptions,
    settings: Settings,
    read: Callable[..., Read],
) -> tuple[Run, Read]:
    """The model at `path` and its data. `read` is like `read_recordings` once given the files."""
    notes = read_notes(path)
    check_sensor_is_named(path, notes, choice)
    unnamed = not notes.columns.measurements
    data = read(
        options,
        notes.columns,
        needs_noise=unnamed,
        time_step=notes.columns.time_step is not None,
        dt=unnamed or notes.columns.dt is not None,
        channels=fixed_channels(fixed_sensor(choice)) if choice and unnamed else None,
    )
    return Run.load(path, notes, choice, options, settings, data.columns, data.pace), data


def by_sequence(results: Result | list[Result]) -> list[Result]:
    """The library's result for a batch or a list, as a list of results in NumPy arrays."""
    results = jax.tree.map(np.array, results)
    if isinstance(results, list):
        return results
    leaves, structure = jax.tree.flatten(results)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)]
