"""A first guess at how the inputs move the state, by regression on the rough track."""

import numpy as np

from .._core.model import Model
from .._diagnostics.series import wrapped
from .._motion import dynamics
from . import tracks
from .windows import Recordings

_SPAN = 10  # steps, over which the motion stands out from the track's noise
_MOST_STEPS = 20_000
_LEAST_EXPLAINED = 0.5
_USUAL = 2.0  # times the median variance, up to which a span counts in full


def steering(model: Model, data: Recordings) -> np.ndarray:
    """Parameters for `steering.rates`, for the components whose rate the inputs mostly explain.

    From zero, a descent would share that motion out between the inputs and the velocity.
    """
    assert data.track is not None and data.rows.inputs is not None
    size, scaling, angles = model.sensor.state_dim, model.scaling, list(model.sensor.state_angles)
    track = tracks.as_known(model, data, data.track[:, :size])[:_MOST_STEPS]
    inputs = data.rows.inputs[:_MOST_STEPS]
    moves, ones = (
        wrapped(np.diff(track, axis=0).astype(float), angles),
        np.ones((len(track) - 1, 1)),
    )
    moves[np.isin(np.arange(1, len(track)), np.cumsum(data.lengths))] = np.nan
    headings = (track[:-1] + moves / 2)[:, angles]
    place = np.hstack([ones, np.sin(headings), np.cos(headings)])
    inputs = np.hstack([ones, (inputs[1:] - scaling.input_centre) / scaling.input_scale])
    dt = ones if data.rows.dt is None else data.rows.dt[1:_MOST_STEPS, None] / model.units.time_step
    if model.units.coupling is not None:
        middle = np.nan_to_num(track[:-1] + moves / 2) / scaling.state_scale
        moves = moves - dt * scaling.state_scale * (middle @ np.asarray(dynamics.coupling(model)).T)
    features = (place[:, :, None] * (inputs * dt)[:, None]).reshape(len(moves), -1)

    unit = scaling.state_scale * model.units.steering_speed
    unsureness = np.mean(data.track[1:_MOST_STEPS, size:] / unit**2, 1, keepdims=True)
    table = np.hstack([unsureness, moves / unit, features])
    table = table[: len(table) // _SPAN * _SPAN].reshape(-1, _SPAN, table.shape[1]).mean(1)
    unsureness, rates, features = np.split(table[np.isfinite(table).all(1)], [1, 1 + size], axis=1)
    law = np.zeros_like(model.params["steering"])
    if len(rates) > 3 * features.shape[1]:
        # Where little is seen the track leaps about, and a few such spans would outweigh the rest.
        trust = np.minimum(_USUAL * np.median(unsureness) / (unsureness + 1e-30), 1)
        varying = trust * (rates - np.average(rates, 0, trust[:, 0] ** 2))
        rates, features = trust * rates, trust * features
        gram = features.T @ features + 0.1 * np.eye(features.shape[1])
        weights = np.linalg.solve(gram, features.T @ rates)
        left = np.sum((rates - features @ weights) ** 2, 0)
        explained = left < (1 - _LEAST_EXPLAINED) * np.sum(varying**2, 0)
        without_velocity = np.r_[0, 1 + size : law.shape[1]]
        law[:size, without_velocity] = (weights * explained).T.reshape(size, place.shape[1], -1)
    return law
