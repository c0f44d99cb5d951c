"""`fit`: from recordings and a sensor to a trained model."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._core.grid import Grid
from .._core.measurement import Sensor
from .._core.method import Method
from .._core.model import Model
from .._core.reals import Numbers
from .._core.row import Row
from .._inference.precision import in_running_precision
from .._motion import noise
from .._storage import tensor_file
from . import (
    annealing,
    blindness,
    cautions,
    checkpoints,
    choices,
    collection,
    faint_channels,
    false_labels,
    grids,
    inheritance,
    laws,
    loop,
    scaling,
    sensor_parameters,
    stages,
    survey,
    untrained,
    windows,
)
from .objective import with_learned_noise
from .smoother import with_smoother
from .trainer import Trainer


class FitResult(NamedTuple):
    """The model with the lowest validation loss, the history, and whether Ctrl-C ended the run."""

    model: Model
    history: loop.History
    interrupted: bool


def fit(
    key: Array,
    sensor: Sensor,
    y: Numbers,
    states: Numbers | None = None,
    *,
    method: str | Method = "default",
    grid: Grid | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    noise_var: Numbers | None = None,
    inputs: Numbers | None = None,
    context: Numbers | None = None,
    dt: Numbers | None = None,
    learn_noise: bool | Collection[str] | None = None,
    smoother: bool = False,
    start: Model | None = None,
    state_range: Numbers | None = None,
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
        learn_noise: by default a motion model learns the white noise's size and its outliers, and
            where it sees them slow errors, offsets, a gain, a delay and a size that depends on the
            state; see `model.noise`. In use it follows changes in the noise's level. False holds
            the noise as stated, and any of "white", "slow", "offset", "gain", "delay", "profile"
            and "level" name the only parts to learn. With True or "white" no noise need be
            stated, and the result is put in `model.sensor.noise_var`.
        smoother: make sure that the model can `smooth`. A motion model or a law always can. For a
            network alone this trains a smoother too, which about doubles the time.
        start: a trained model to adapt, whose network and units are kept.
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
    version = checkpoints.stored_version(checkpoint)
    if start is not None and (grid is not None or getattr(start, "grid", None)):
        raise ValueError("a model on a grid cannot be adapted with start=: fit it anew")
    if start is not None:
        method = inheritance.method_for(start, method, sensor)
        if state_range is not None:
            raise ValueError("start keeps its own units for the state: drop state_range")
        start = in_running_precision(start)
        state_range = inheritance.state_range(start)
        if dt is None and start.method.motion:  # as in `filter`, steps are then as long as usual
            dt = float(start.units.time_step)
    method, may_drop_motion, tries_law, noise_parts, learn_size = choices.choose(
        sensor,
        method,
        grid,
        version=version,
        steps=steps,
        batch_size=batch_size,
        learn_noise=learn_noise,
        smoother=smoother,
        has_dt=dt is not None,
        has_noise_var=noise_var is not None,
    )
    seed = np.asarray(jax.random.bits(key, (4,), jnp.uint32)).tolist()
    rng, key = np.random.default_rng(seed), jax.random.key(seed[0] // 2, impl="threefry2x32")

    given = Row(y, noise_var, inputs, context, dt)
    data = collection.collect(sensor, given, states, needs_noise=not learn_size)
    if method.supervised_only and data.states is None:
        raise ValueError("supervised_only needs labels, but states holds none")
    if learn_size:
        sensor = collection.with_noise_guess(sensor, data.rows.y)
    data = collection.with_variances(sensor, data)
    data, y_limit, absurd = collection.without_absurd_values(data)
    cautions.warn(cautions.about_absurd_values(absurd) + cautions.about_time_steps(data))
    if version > 1:  # a run of format 1 goes on with the labels that it had
        data, glitches = false_labels.without_glitches(sensor, data)
        cautions.warn(cautions.about_false_labels(data, glitches))
    sensor = sensor_parameters.from_labels(sensor, data)
    method = annealing.resolved(method, data)
    if method.fresh_noise and not learn_size:
        data = data._replace(clean=scaling.noise_free(sensor, data))

    if grid is not None:
        problem = sensor, data, method, y_limit, state_range, learn_size
        model = grids.untrained(key, rng, grid, *problem)
    else:
        # A run of format 1 must draw what it drew then, or it would hold out other windows.
        options = {"hides_steps": method.gap_fraction > 0, "completes_steps": version > 1}
        units, rivals = scaling.find_scaling(rng, sensor, data, y_limit, state_range, **options)
        cautions.warn(cautions.about_rivals(rivals))
        unspent = deepcopy(rng)  # a fallback then draws just what `motion=False` would have
        model = untrained.build(key, rng, sensor, data, method, units, learn_size)
        if start is not None:
            model = inheritance.in_units_of(start, model)
        cautions.warn(said := cautions.about_settings(model))
        if method.motion:
            model, tracked = survey.prepare(key, model, data, noise_parts)
            if may_drop_motion and blindness.is_often_blind(model, tracked):
                rng, method = unspent, replace(method, motion=False)
                model = untrained.build(key, rng, sensor, data, method, units, learn_size)
                cautions.warn(one for one in cautions.about_settings(model) if one not in said)
            else:
                data = tracked
        # Only a network alone can misuse a direction, and only one that nothing has settled yet.
        is_free = not method.motion and data.states is None and start is None
        if is_free and method.anchoring > 0 and version > 1:
            cautions.warn(faint_channels.findings(model, data))
            model = faint_channels.anchored(model, data)

    length = min(method.window, int(data.lengths.max()))
    training, held_out = windows.split(rng, data, model.method, length)
    trainer = Trainer(
        key=key,
        seed=seed,
        split=(training, held_out if grid is None else grids.enough_to_validate(grid, held_out)),
        length=length,
        has_noise_var=noise_var is not None,
        has_batch_size=batch_size is not None,
        version=version,
        start=start,
        state_range=state_range,
        optimizer=optimizer,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=progress,
    )
    if method.motion:
        trained = stages.fit(
            key, rng, model, data, trainer.split, trainer.gather, trainer.train, start
        )
        trained = trained._replace(model=noise.folded(trained.model))
    else:
        trained = trainer.train(model, data)
        trained = trained._replace(model=with_learned_noise(trained.model))
    if tries_law and not trained.interrupted:
        trained = laws.better_of(key, rng, trained, training, partial(trainer.gather, data), start)
    model = trained.model
    if smoother and not (trained.interrupted or method.motion or model.design.law):
        model, interrupted = with_smoother(trainer, model, data)
        trained = trained._replace(interrupted=interrupted)
    model = jax.device_put(model)
    if not trained.interrupted:
        labelled = data.states is not None or grid is not None
        cautions.warn(cautions.about_labels(model, data) + cautions.about_inputs(model, data))
        cautions.warn(
            cautions.about_result(model, trained, data, trainer.split[1], labelled=labelled)
        )
    return FitResult(model, trained.history, trained.interrupted)
