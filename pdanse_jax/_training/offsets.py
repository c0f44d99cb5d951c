"""What the data shows of the sensor's offsets and gain, and the error that they leave."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from .._core.gaussian import Estimate
from .._core.model import Model
from .._core.reals import AnyArray
from .._motion import noise
from . import residuals, sensor_regression, truth
from .windows import Recordings

_REWEIGHTINGS = 20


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
    for _ in range(sensor_regression.MOST_ROUNDS):
        before, model = _values(model), _improved(model, corrected, track)
        corrected = taken_off(model, data)
        track = track_of(corrected)
        if np.abs(_values(model) - before).max() < sensor_regression.SETTLED:
            break
    return model, track


def _improved(model: Model, corrected: Recordings, track: Estimate) -> Model:
    """After one Gauss-Newton step, from data with the offsets `taken_off`, and its track."""
    effects, values = partial(_effects, model), _values(model)
    slope, curvature = sensor_regression.slope_and_curvature(model, corrected, track, effects)
    target = slope + curvature @ values
    for _ in range(_REWEIGHTINGS):
        values = np.linalg.solve(curvature + np.diag(noise.offset_precision(values)), target)
    offsets = corrected.rows.y.shape[1] * ("offset" in model.design.learned)
    parts = np.split(values.astype(corrected.rows.y.dtype), [offsets])
    changed = {name: part for name, part in zip(noise.SYSTEMATIC, parts, strict=True) if part.size}
    return model.with_params(model.params | {"noise": model.params["noise"] | changed})


def unpinned_variance(model: Model, data: Recordings) -> np.ndarray:
    """(m,), at a typical step. What the data hides is taken to be as large as what it shows."""
    size = model.sensor.state_dim
    if not set(noise.SYSTEMATIC) & set(model.design.learned):
        return np.zeros(size)
    assert data.track is not None
    effects, values = partial(_effects, model), _values(model)
    found = sensor_regression.regression(model, data.rows, data.track[:, :size], effects)
    hidden = np.linalg.inv(np.eye(len(values)) + found.information)
    shown = np.eye(len(values)) - hidden
    spread = max(values @ values / max(np.sum(shown**2), 1), 1)
    error = hidden @ (spread * hidden + shown)
    return np.median(np.einsum("tip,pq,tiq->ti", found.moves, error, found.moves), 0)


def _values(model: Model) -> np.ndarray:
    """(p,): those that are learned, in the deviations of their prior."""
    learned = [name for name in noise.SYSTEMATIC if name in model.design.learned]
    return np.concatenate([model.params["noise"][name] for name in learned]).astype(float)


def _effects(
    model: Model, states: np.ndarray, _: AnyArray | None, reading: np.ndarray
) -> np.ndarray:
    params, std, columns = model.params["noise"], np.asarray(model.units.noise_std, float), []
    if "offset" in model.design.learned:
        columns.append(np.broadcast_to(np.diag(std), (len(states), len(std), len(std))))
    if "gain" in params:
        unit = model.with_params({"noise": {"gain": np.ones_like(params["gain"])}})
        gain, shift = jax.device_get(unit.sensor_gain())
        columns.append(((gain - 1) * reading + shift)[..., None])
    return np.concatenate(columns, 2)
