"""`fit`: from recordings and a sensor to a trained model."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._arrays import sharding
from .._core.linalg import UNROLL_LIMIT
from .._core.measurement import Sensor
from .._core.method import Method, sized
from .._core.model import Design, Model
from .._core.row import Row
from .._diagnostics.report import FilterWarning, diagnose
from .._recurrent.prediction import initial_params
from .._storage import probes, tensor_file
from . import checkpoints, collection, loop, scaling, windows
from .objective import Batch, with_learned_noise
from .steps import default_optimizer

_FEWEST_WINDOWS_PER_DEVICE = 8
_PAPER_EPOCHS = 6000
_MOST_PASSES = 400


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
    steps: int | None = None,
    batch_size: int | None = None,
    noise_var: Any = None,
    inputs: Any = None,
    context: Any = None,
    learn_noise: bool = False,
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
        method: "default", "paper", "paper-literal", "danse", or a `Method`.
        steps, batch_size: replace the method's own.
        noise_var: broadcast against `y`, in place of the sensor's noise.
        inputs: (..., T, k), known when the state at each step is predicted: controls, odometry,
            the time since the last step.
        context: (..., T, ...), passed to `h(state, context_t)`.
        learn_noise: also learn one noise variance per channel, into `model.sensor.noise_var`.
        state_range: (low, high), roughly where the state lies. Otherwise that is found from the
            labels, or from the measurements through h.
        optimizer: any Optax optimiser, in place of the method's.
        checkpoint: a file to save the run to as it goes, and to resume from if it exists.
        mesh: the devices to split each batch over; by default this process's. Across hosts,
            every process passes the same arguments.
        progress: show a progress bar on standard error.
    """
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {type(sensor).__name__}")
    method = method if isinstance(method, Method) else Method.named(method)
    changes: dict[str, Any] = {"steps": steps, "batch_size": batch_size}
    method = replace(
        method, **{name: value for name, value in changes.items() if value is not None}
    )
    if learn_noise and (noise_var is not None or sensor.noise_cov is not None):
        raise ValueError(
            "learn_noise learns one variance per channel: drop noise_var= and noise_cov"
        )
    seed = np.asarray(jax.random.bits(key, (4,), jnp.uint32)).tolist()
    rng, key = np.random.default_rng(seed), jax.random.key(seed[0] // 2, impl="threefry2x32")

    data = collection.collect(
        sensor, Row(y, noise_var, inputs, context), states, needs_noise=not learn_noise
    )
    if method.supervised_only and data.states is None:
        raise ValueError("supervised_only needs labels, but states holds none")
    if learn_noise:
        sensor = collection.with_noise_guess(sensor, data.rows.y)
    data = collection.with_variances(sensor, data)
    data, y_limit = _without_absurd_values(data)
    model = _untrained(key, rng, sensor, data, method, y_limit, state_range, learn_noise)
    _warn_of_settings(model)
    if method.fresh_noise and not learn_noise:
        data = data._replace(clean=scaling.noise_free(sensor, data))

    length = min(method.window, int(data.lengths.max()))
    training, held_out = windows.split(rng, data, model.method, length)
    method = _scheduled(model, len(training.start), length)
    model = replace(model, design=model.design._replace(method=method))

    def as_given(batch: Batch) -> Batch:
        return (
            batch
            if noise_var is not None
            else batch._replace(rows=batch.rows._replace(noise_var=None))
        )

    def sample(index: int) -> Batch:
        batch = windows.sample(
            np.random.default_rng([*seed, index]), data, training, method, length
        )
        step = index * -(-length // (method.truncation or length))
        return as_given(windows.with_label_warmup(batch, method, step))

    validation = as_given(windows.gather(data, held_out, length))
    model, history, interrupted = loop.train(
        key,
        model,
        sample,
        validation,
        optimizer=default_optimizer(method) if optimizer is None else optimizer,
        mesh=sharding.batch_mesh(mesh, method.batch_size // _FEWEST_WINDOWS_PER_DEVICE),
        checkpoint=checkpoint,
        fingerprint=""
        if checkpoint is None
        else checkpoints.fingerprint(seed, model, data, state_range),
        progress=progress,
    )
    if not interrupted:
        _warn_of_trouble(key, model, validation, history, labelled=data.states is not None)
    return FitResult(jax.tree.map(jnp.asarray, with_learned_noise(model)), history, interrupted)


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
    params = jax.jit(initial_params)(key, model)
    if learn_noise:
        params["log_noise"] = jnp.zeros_like(units.y_scale)
    return replace(model, params=params)


def _scheduled(model: Model, num_windows: int, length: int) -> Method:
    method = model.method
    if method.steps is not None:
        return method
    if method.schedule == "paper":
        return replace(method, steps=_PAPER_EPOCHS * -(-num_windows // method.batch_size))
    if method.truncation is None:  # a step over whole windows does the work of several
        return replace(method, steps=1200 if model.sensor.state_dim <= UNROLL_LIMIT else 3000)
    # Cheaper steps buy more of them, unless the data would be seen too many times over.
    cost = model.sensor.state_dim + len(model.scaling.y_scale) / 32
    affordable = np.clip(20_000 / cost, 3000, 10_000)
    per_pass = num_windows * length / (method.batch_size * min(method.truncation or length, length))
    return replace(
        method, steps=int(round(min(affordable, max(_MOST_PASSES * per_pass, 1000)), -2))
    )


def _warn_of_settings(model: Model) -> None:
    messages = []
    if model.method.update == "linear" and not probes.is_linear(model.sensor, model.scaling):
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


def _warn_of_trouble(
    key: Array, model: Model, validation: Batch, history: loop.History, *, labelled: bool
) -> None:
    estimate = loop.validate(key, model, validation)[1]
    estimate, rows = jax.tree.map(
        lambda part: np.moveaxis(np.asarray(part), -1, 0), (estimate, validation.rows)
    )
    sensor = with_learned_noise(model).sensor
    messages = list(
        diagnose(
            sensor,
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
