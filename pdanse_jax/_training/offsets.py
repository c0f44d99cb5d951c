"""What the data shows of the sensor's offsets and gain, and the error that it leaves in the state.

Measurements show only the part of an offset that no shift of the state could explain. With all
anchors on one side, say, an offset that they share moves the target and leaves no residual.
"""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.row import Row
from .._motion import noise
from . import residuals, truth
from .windows import Recordings

_ROUNDS = 2
_SAMPLED_STEPS = 256
_POOLED_STEPS = 16  # channels that take turns are still seen from about one place


class _Regression(NamedTuple):
    """Of the measurements on the p parameters of offsets and gain, at T places of a track."""

    values: np.ndarray  # (p,): as they stand, in the deviations of their prior
    pooled: np.ndarray  # (T, steps): the rows of each place
    moves: np.ndarray  # (T, m, p): how far each would move the state
    pulls: np.ndarray  # (T, n, p): of a residual, in the noise's deviations, on each
    hidden: np.ndarray  # (p, p): the share that is left to the prior


def learning(model: Model, parts: Collection[str]) -> Model:
    """With only the offsets and gain among `parts` to learn."""
    learned = tuple(part for part in noise.SYSTEMATIC if part in parts)
    model = replace(model, design=model.design._replace(learned=learned))
    return model.with_params(model.params | {"noise": noise.initial_params(model)})


def held_at(model: Model, values: np.ndarray) -> Model:
    """With those offsets (n,), and none to learn."""
    model = learning(model, ())
    params = model.params["noise"] | {"offset": values / model.units.noise_std}
    return model.with_params(model.params | {"noise": params})


def taken_off(model: Model, data: Recordings) -> Recordings:
    learned = jax.device_get(model.learned_noise())
    return data._replace(rows=data.rows._replace(y=(data.rows.y - learned.offset) / learned.gain))


def from_labels(
    model: Model, data: Recordings, evidence: residuals.Evidence, parts: Collection[str] | None
) -> np.ndarray:
    """(n,). Zero if slow errors, a gain or h's parameters may explain them."""
    is_wanted = parts is None or ("offset" in parts and "gain" not in parts)
    if data.states is None or not is_wanted or evidence.shown or model.sensor.parameters:
        return np.zeros(data.rows.y.shape[1])
    return truth.offsets(model, data).astype(data.rows.y.dtype)


def from_residuals(
    model: Model, data: Recordings, track: Estimate, track_of: Callable[[Recordings], Estimate]
) -> tuple[Model, Estimate]:
    """With the offsets and gain that the `track` shows, and the track once they are taken off."""
    corrected = data
    for _ in range(_ROUNDS):
        model = _improved(model, corrected, track)
        corrected = taken_off(model, data)
        track = track_of(corrected)
    return model, track


def _improved(model: Model, corrected: Recordings, track: Estimate) -> Model:
    """After one Gauss-Newton step, from data with the offsets `taken_off`, and its track."""
    rows, left = residuals.standardised(model.sensor, corrected, track)
    found = _regression(model, rows, np.asarray(track.mean[: len(left)]))
    with warnings.catch_warnings(action="ignore"):  # a channel that is not seen has no pull
        left = np.nan_to_num(np.nanmedian(left[found.pooled], 1), posinf=0, neginf=0)
    left = residuals.without_outliers(left.ravel()).reshape(left.shape)
    step = found.hidden @ (np.einsum("tnp,tn->p", found.pulls, left) - found.values)
    parts = np.split(
        (found.values + step).astype(rows.y.dtype), [len(left.T) * _has_offsets(model)]
    )
    changed = {name: part for name, part in zip(noise.SYSTEMATIC, parts, strict=True) if part.size}
    return model.with_params(model.params | {"noise": model.params["noise"] | changed})


def unpinned_variance(model: Model, data: Recordings) -> np.ndarray:
    """(m,), at a typical step. What the data hides is taken to be as large as what it shows."""
    size = model.sensor.state_dim
    if not set(noise.SYSTEMATIC) & set(model.design.learned):
        return np.zeros(size)
    assert data.track is not None
    values, _, moves, _, hidden = _regression(model, data.rows, data.track[:, :size])
    shown = np.eye(len(values)) - hidden
    spread = max(values @ values / max(np.sum(shown**2), 1), 1)
    error = hidden @ (spread * hidden + shown)
    return np.median(np.einsum("tip,pq,tiq->ti", moves, error, moves), 0)


def _has_offsets(model: Model) -> bool:
    return "offset" in model.design.learned


def _regression(model: Model, rows: Row, track: np.ndarray) -> _Regression:
    (usable,) = np.nonzero(np.isfinite(track).all(1) & np.isfinite(rows.y).any(1))
    index = usable[np.linspace(0, len(usable) - 1, _SAMPLED_STEPS).astype(int)]
    pooled = np.maximum(index[:, None] - np.arange(_POOLED_STEPS), 0)
    context = None if rows.context is None else rows.context[index]
    states = track[index].astype(rows.y.dtype)
    reading, slopes = jax.device_get(residuals.linearised(noise.sensor(model), states, context))
    sound = np.isfinite(reading + slopes.sum(2))

    params, std, columns = model.params["noise"], np.asarray(model.units.noise_std, float), []
    if _has_offsets(model):
        columns.append(np.broadcast_to(np.diag(std), (len(index), len(std), len(std))))
    if "gain" in params:
        unit = model.with_params({"noise": {"gain": np.ones_like(params["gain"])}})
        gain, shift = jax.device_get(unit.sensor_gain())
        columns.append(((gain - 1) * np.where(sound, reading, 0) + shift)[..., None])
    values = np.concatenate(
        [params[name] for name in noise.SYSTEMATIC if name in model.design.learned]
    )

    share = (np.isfinite(rows.y[pooled]).mean(1) * sound)[..., None]
    weight = np.sqrt(share / np.asarray(model.variance_factor())[:, None]) / std[:, None]
    scale = np.asarray(model.scaling.state_scale, float)
    by_state = weight * np.where(sound[..., None], slopes, 0) * scale
    by_values = weight * np.concatenate(columns, 2)
    moves = np.linalg.pinv(by_state, 1e-4) @ by_values
    left = by_values - by_state @ moves
    evidence = min(float(model.units.num_steps), noise.OFFSET_EVIDENCE) / len(index)
    hidden = np.linalg.inv(np.eye(len(values)) + evidence * np.einsum("tni,tnj->ij", left, left))
    pulls = evidence * np.sqrt(share) * left
    return _Regression(values.astype(float), pooled, scale[:, None] * moves, pulls, hidden)
