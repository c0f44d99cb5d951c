"""`fit`: from recordings and a sensor to a trained model."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._arrays import sharding
from .._core.grid import Grid
from .._core.measurement import Sensor
from .._core.method import Method, has_motion, sized
from .._core.model import Design, Model
from .._core.row import Row
from .._diagnostics.report import FilterWarning, diagnose
from .._motion import noise
from .._recurrent.prediction import initial_params
from .._storage import probes, tensor_file
from . import (
    annealing,
    blindness,
    checkpoints,
    classical,
    collection,
    grids,
    inheritance,
    loop,
    scaling,
    schedule,
    stages,
    windows,
)
from .objective import Batch, with_learned_noise
from .steps import default_optimizer

_FEWEST_WINDOWS_PER_DEVICE = 8
_LARGEST_MOTION = 12  # states; the cost of a motion model grows with their cube


class FitResult(NamedTuple):
    """The model with the lowest validation loss, the history, and whether Ctrl-C ended the run."""

    model: Model
    history: loop.History
    interrupted: bool


def fit(
    key: Array,
    sensor: Sensor,
    y: Any,
    states: Any = None,
    *,
    method: str | Method = "default",
    grid: Grid | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
    dt: Any = None,
    learn_noise: bool | Collection[str] | None = None,
    smoother: bool = False,
    start: Model | None = None,
    state_range: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    checkpoint: tensor_file.PathLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> FitResult:
    """Learn a filter from measurements, and from true states where there are any.

    Args:
        key: a JAX random key. The same key, data and settings give the same model.
        sensor: how the state is measured.
        y: (T, n), (N, T, n) or a list of (T_i, n). NaN means missing.
        states: shaped like `y` with m columns, and NaN wherever the state is unknown.
        method: "default", "kalman", "paper", "paper-literal", "danse", or a `Method`.
        grid: for a state that is a field. The estimates then hold variances, not matrices.
        steps, batch_size: replace the method's own.
        noise_var: broadcast against `y`, in place of the sensor's noise.
        inputs: (..., T, k), known when the state at each step is predicted: controls, odometry.
        context: (..., T, ...), passed to `h(state, context_t)`.
        dt: (..., T), the time since the previous step. A sequence's first is not used.
        learn_noise: by default a motion model learns the white noise's size, and slow errors and
            offsets where the data shows them; see `model.noise`. False holds the noise as stated,
            and any of "white", "slow" and "offset" name the only parts to learn. With True or
            "white" no noise need be stated, and the result is put in `model.sensor.noise_var`.
        smoother: make sure that the model can `smooth`. That takes a motion model, which the
            default otherwise does without if the sensor is often blind, or above 12 states.
        start: a trained model to adapt, whose network and units are kept.
        state_range: (low, high), roughly where the state lies. Otherwise that is found from the
            labels, or from the measurements through h.
        optimizer: any Optax optimiser, in place of the method's.
        checkpoint: a file to save the run to as it goes, and to resume from if it exists.
        mesh: the devices to split each batch over; by default this process's. Across hosts,
            every process passes the same arguments.
        progress: show a progress bar on standard error.
    """
    arguments: dict[str, Any] = dict(locals())
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {type(sensor).__name__}")
    version = checkpoints.stored_version(checkpoint)
    if start is not None and (grid is not None or getattr(start, "grid", None)):
        raise ValueError("a model on a grid cannot be adapted with start=: fit it anew")
    if start is not None:
        method = inheritance.method_for(start, method, sensor)
        if state_range is not None:
            raise ValueError("start keeps its own units for the state: drop state_range")
        state_range = inheritance.state_range(start)
        if dt is None and start.method.motion:  # as in `filter`, steps are then as long as usual
            dt = float(start.units.time_step)
    method = method if isinstance(method, Method) else Method.named(method)
    wants_motion = (
        dt is not None or smoother or sensor.parameters or isinstance(learn_noise, Collection)
    )
    may_drop_motion = method.motion is None and method.network and not wants_motion
    if may_drop_motion and sensor.state_dim > _LARGEST_MOTION and grid is None:
        method = replace(method, motion=False)
    method = _chosen_method(method, version, steps=steps, batch_size=batch_size)
    if grid is not None:
        extras = {"dt": dt is not None, "smoother": smoother}
        method = grids.checked_method(grid, sensor, method, **extras)
        method = replace(method, batch_size=batch_size or method.batch_size)
    parts = _noise_parts(learn_noise, method, sensor, noise_var is not None)
    learn_size = (
        parts is not None and "white" in parts and noise_var is None and sensor.noise_cov is None
    )
    for feature, used in (
        ("dt", dt is not None),
        ("smoother=True", smoother),
        ("learning the sensor's parameters", sensor.parameters),
    ):
        if used and not method.motion:
            raise ValueError(
                f'{feature} needs a motion model: use the method "default" or "kalman"'
            )
    seed = np.asarray(jax.random.bits(key, (4,), jnp.uint32)).tolist()
    rng, key = np.random.default_rng(seed), jax.random.key(seed[0] // 2, impl="threefry2x32")

    given = Row(y, noise_var, inputs, context, dt)
    data = collection.collect(sensor, given, states, needs_noise=not learn_size)
    method = annealing.resolved(method, labelled=data.states is not None)
    if method.supervised_only and data.states is None:
        raise ValueError("supervised_only needs labels, but states holds none")
    if learn_size:
        sensor = collection.with_noise_guess(sensor, data.rows.y)
    data = collection.with_variances(sensor, data)
    data, y_limit = _without_absurd_values(data)
    problem = sensor, data, method, y_limit, state_range, learn_size
    if grid is None:
        model = _untrained(key, rng, *problem)
        if start is not None:
            model = inheritance.in_units_of(start, model)
        _warn_of_settings(model)
    else:
        model = grids.untrained(key, rng, grid, *problem)
    if method.fresh_noise and not learn_size:
        data = data._replace(clean=scaling.noise_free(sensor, data))
    length = min(method.window, int(data.lengths.max()))
    training, held_out = windows.split(rng, data, model.method, length)
    if grid is not None:
        held_out = grids.enough_to_validate(grid, held_out)

    def as_given(batch: Batch) -> Batch:
        return (
            batch
            if noise_var is not None
            else batch._replace(rows=batch.rows._replace(noise_var=None))
        )

    def gather(data: windows.Recordings, chosen: windows.Windows, length: int = length) -> Batch:
        return as_given(windows.gather(data, chosen, length))

    def train(model: Model, data: windows.Recordings) -> loop.Trained:
        count = model.method.steps or schedule.step_count(model, len(training.start), length)
        open_ended = model.method.steps is None and bool(model.method.motion)
        method = replace(model.method, steps=count)
        if open_ended and batch_size is None:
            method = replace(method, batch_size=schedule.affordable_batch(model))
        model = replace(model, design=model.design._replace(method=method))

        def sample(index: int) -> Batch:
            rng = np.random.default_rng([*seed, index])
            batch = windows.sample(rng, data, training, method, length)
            step = index * -(-length // (method.truncation or length))
            batch = annealing.with_spread(batch, method, step)
            return as_given(windows.with_label_warmup(batch, method, step))

        identity = None
        if checkpoint is not None:
            later = () if version == 1 else (model.design.learned, start and start.params)
            identity = checkpoints.Identity(
                version,
                checkpoints.fingerprint(version, seed, model, data, state_range, *later),
                [] if optimizer is None else checkpoints.optimizer_trace(optimizer, model),
            )
        return loop.train(
            key,
            model,
            sample,
            gather(data, held_out),
            optimizer=default_optimizer(method) if optimizer is None else optimizer,
            mesh=sharding.batch_mesh(mesh, method.batch_size // _FEWEST_WINDOWS_PER_DEVICE),
            checkpoint=checkpoint,
            identity=identity,
            progress=progress,
            open_ended=open_ended,
        )

    if method.motion:
        model, data = classical.prepare(key, model, data, parts)
        if may_drop_motion and blindness.is_often_blind(model, data):
            arguments["method"] = replace(method, motion=False)
            return fit(**arguments)
        split = training, held_out
        trained = stages.fit(key, rng, model, data, split, gather, train, start)
        model = noise.folded(trained.model)
    else:
        trained = train(model, data)
        model = with_learned_noise(trained.model)
    model = jax.tree.map(jnp.asarray, model)
    if not trained.interrupted:
        _warn_of_trouble(model, trained, labelled=data.states is not None or grid is not None)
    return FitResult(model, trained.history, trained.interrupted)


def _chosen_method(method: Method, version: int, **changes: Any) -> Method:
    if version == 1 and method.motion is None and method.network:
        changes["motion"] = False  # what "default" meant when that checkpoint was written
    if version == 1:
        changes["anneal"] = False
    method = replace(method, **{k: value for k, value in changes.items() if value is not None})
    return replace(method, motion=has_motion(method))


def _noise_parts(
    learn_noise: bool | Collection[str] | None, method: Method, sensor: Sensor, varying: bool
) -> tuple[str, ...] | None:
    """The parts of the noise that are learned; None leaves that to the data."""
    if learn_noise is None:
        return None
    if not isinstance(learn_noise, Collection):
        if learn_noise and (varying or sensor.noise_cov is not None):
            raise ValueError(
                "learn_noise=True learns one variance per channel: drop noise_var= and noise_cov"
            )
        return ("white",) if learn_noise else ()
    parts = (learn_noise,) if isinstance(learn_noise, str) else tuple(learn_noise)
    if not set(parts) <= set(classical.NOISE_PARTS):
        raise ValueError(f"learn_noise may name {classical.NOISE_PARTS}, not {learn_noise!r}")
    if not method.motion:
        raise ValueError("without a motion model, learn_noise is True or False")
    if "slow" in parts and sensor.noise_cov is not None:
        raise ValueError("slow errors are per channel: use noise_var, not noise_cov")
    return parts


def _without_absurd_values(data: windows.Recordings) -> tuple[windows.Recordings, np.ndarray]:
    y = data.rows.y
    centre, limit = scaling.plausible_range(y, np.sqrt(np.median(data.rows.noise_var, axis=0)))
    absurd = np.abs(y - centre) > limit
    if absurd.any():
        message = f"{absurd.sum()} infinite or absurdly large values of y are taken as missing"
        warnings.warn(message, FilterWarning, stacklevel=3)
    return data._replace(rows=data.rows._replace(y=np.where(absurd, np.nan, y))), limit


def _untrained(
    key: Array,
    rng: np.random.Generator,
    sensor: Sensor,
    data: windows.Recordings,
    method: Method,
    y_limit: np.ndarray,
    state_range: Any,
    learn_noise: bool,
) -> Model:
    units = scaling.find_scaling(rng, sensor, data, y_limit, state_range, method.gap_fraction > 0)
    by_component = (
        method.proposal_iterations > 0
        and method.bound == "weighted"
        and sized(method, sensor.state_dim, False).covariance == "diagonal"
        and scaling.acts_by_component(rng, sensor, data, units)
    )
    design = Design(
        sized(method, sensor.state_dim, by_component),
        by_component,
        learn_noise,
    )
    model = Model({}, units, sensor, design)
    if method.motion:
        return model
    params = jax.jit(initial_params)(key, model)
    if learn_noise:
        params["log_noise"] = jnp.zeros_like(units.y_scale)
    model = replace(model, params=params)
    return annealing.started(model, data) if method.schedule == "annealed" else model


def _warn_of_settings(model: Model) -> None:
    messages = []
    if (
        model.method.update == "linear"
        and not model.method.motion
        and not probes.is_linear(model.sensor, model.scaling)
    ):
        messages.append("DANSE's closed form is exact only for a linear h, and this h is not.")
    if model.design.learned_noise and model.method.bound == "jensen":
        messages.append(
            "The paper's loss counts the prior's error as noise, so the learned noise will be too "
            "large. Use the default method to learn it."
        )
    if faint := scaling.barely_seen(model.scaling):
        messages.append(
            f"The measurements say almost nothing about state components {faint}, so "
            "without labels they are unidentifiable, and their intervals may be too narrow. Give "
            "the true states for a few sequences, or add a sensor."
        )
    for message in messages:
        warnings.warn(message, FilterWarning, stacklevel=3)


def _warn_of_trouble(model: Model, trained: loop.Trained, *, labelled: bool) -> None:
    history, estimate, validation = trained.history, trained.validation.estimate, trained.held_out
    estimate, rows = jax.tree.map(
        lambda part: np.moveaxis(np.asarray(part), -1, 0), (estimate, validation.rows)
    )
    messages = list(
        diagnose(
            model,
            rows.y,
            estimate,
            noise_var=rows.noise_var,
            context=rows.context,
            labelled=labelled,
        ).warnings
    )
    if history.skipped[-1]:
        messages.append(
            f"{history.skipped[-1]} training steps were skipped: their gradient was not finite."
        )
    for message in messages:
        warnings.warn(message, FilterWarning, stacklevel=3)
