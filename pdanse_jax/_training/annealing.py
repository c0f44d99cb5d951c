"""The schedule on which the paper's network learns mainly from measurements.

The paper's loss says nothing where h is flat, and little along directions that h barely sees.
There the estimates depend on where training starts and how it moves, which is settled here.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.method import Method
from .._core.model import Model
from .._core.reals import AnyArray
from .objective import Batch
from .scaling import centre_and_scale
from .windows import Recordings

_STEPS, _TRUNCATION, _AVERAGING = 3000, 50, 0.05
_NEAR = 5.0  # standard deviations; a zero further off than this is no natural origin
_INPUT_RANGE = 2.0  # the spread of the widest channel, together with a quarter of its centre
_PROBES = np.linspace(-1.6, 1.6, 17)  # about one standard deviation
_MOST_RESPONSE = 2.0  # of a channel's deviation
_START_WIDTH = -2.0  # makes the prior's deviation about an eighth of the state's
_SPREAD = 0.2  # of the state's deviation
_LIT = 3.0  # standard deviations by which a measurement's power exceeds that of noise alone
_EVEN_RATIO, _MOST_WARMUP = 10.0, 100.0  # at that signal-to-noise ratio, labels need no help


def resolved(method: Method, data: Recordings) -> Method:
    """`method`, on the annealed schedule if it asks for that and the run is one that it suits.

    That is a run without labels, or with those of a large state, which are soon learned by heart.
    """
    is_papers = method.bound == "jensen" and not method.feedback and method.schedule == "cosine"
    if not (method.anneal and is_papers) or method.steps is not None:
        return method
    if data.states is not None:
        if data.states.shape[1] <= UNROLL_LIMIT or method.supervised_only:
            return method
        if method.label_warmup == Method.named("paper").label_warmup:
            method = replace(method, label_warmup=_label_warmup(data))
    return replace(
        method,
        schedule="annealed",
        steps=_STEPS,
        truncation=method.truncation or _TRUNCATION,
        averaging=method.averaging or _AVERAGING,
    )


def _label_warmup(data: Recordings) -> float:
    """The labels must keep up with the measurements, whose term grows with their precision."""
    rows = data.rows
    ratio = np.nanmean((rows.y - centre_and_scale(rows.y)[0]) ** 2 / rows.noise_var) - 1
    return float(np.clip(ratio / _EVEN_RATIO, 0, _MOST_WARMUP))


def started(model: Model, data: Recordings) -> Model:
    """The untrained `model`, changed so that a measurement of zero gives a state near zero.

    The paper's unscaled network starts so. Here the units still cancel: the channels share one
    scale, counted in their own noise, so that a dark pixel's noise is not magnified.
    """
    scaling, sensor = model.scaling._replace(state_scale=_capped_scale(model)), model.sensor
    noise_std = np.sqrt(np.median(data.rows.noise_var, axis=0))
    y_origin = _origin(scaling.y_centre, scaling.y_scale, sensor.angles)
    moved = np.abs(scaling.y_centre - y_origin)
    y_scale = noise_std * np.max((scaling.y_scale + moved / 4) / noise_std) / _INPUT_RANGE
    is_angle = np.isin(np.arange(len(moved)), sensor.angles)
    scaling = scaling._replace(
        y_centre=y_origin,
        y_scale=np.where(is_angle, scaling.y_scale, y_scale).astype(moved.dtype),
        y_limit=scaling.y_limit + moved,
    )

    params = jax.tree.map(np.array, model.params)
    centre, scale, size = scaling.state_centre, scaling.state_scale, sensor.state_dim
    bias, widths = params["network"]["readout"]["bias"], size + len(sensor.state_angles)
    bias[:size] = (_origin(centre, scale, sensor.state_angles) - centre) / scale
    bias[widths : widths + size] = _START_WIDTH
    if model.method.cell == "gru":  # PyTorch's bound, which goes by the layer's width
        kernel = params["network"]["layers_0"]["input_kernel"]
        kernel *= np.sqrt(3 * kernel.shape[1] / len(kernel))
    return replace(model, params=params, scaling=scaling)


def _capped_scale(model: Model) -> np.ndarray:
    """The state's scale, cut where a component alone would move y much more than y ever moves.

    Where h is flat, the search for the state can find a scale several times too wide.
    """
    scaling, size = model.scaling, model.sensor.state_dim
    offsets = _PROBES[:, None, None] * np.diag(scaling.state_scale)
    states = (scaling.state_centre + offsets).reshape(-1, size).astype(scaling.state_scale.dtype)
    measured = jax.jit(jax.vmap(model.sensor.measure, (0, None)))(states, scaling.context)
    with np.errstate(invalid="ignore", over="ignore"):
        response = np.reshape(measured, (len(_PROBES), size, -1)).std(0) / scaling.y_scale
    excess = np.where(np.isfinite(response), response, 0).max(1) / _MOST_RESPONSE
    return (scaling.state_scale / np.maximum(excess, 1)).astype(states.dtype)


def _origin(centre: AnyArray, scale: AnyArray, angles: Sequence[int]) -> np.ndarray:
    near = (np.abs(centre) < _NEAR * scale) & ~np.isin(np.arange(len(centre)), angles)
    return np.where(near, 0, centre)


def with_spread(batch: Batch, method: Method, step: int) -> Batch:
    """Widen the particles, less and less, so that a mean beside a flat part of h moves into it.

    Not where every channel is dark: nothing holds the mean there, and it would be driven far off.
    """
    if method.schedule != "annealed":
        return batch
    assert method.steps is not None
    seen = np.isfinite(batch.rows.y).sum(1)
    power = np.nansum(batch.rows.y**2 / batch.rows.noise_var, axis=1)
    lit = power > seen + _LIT * np.sqrt(2 * seen)
    spread = _SPREAD * max(1 - step / method.steps, 0) ** 2
    return batch._replace(spread=(spread * lit).astype(batch.weight.dtype))
