"""The rough track's motion beside what may steer it, over spans that see past the track's noise."""

from typing import NamedTuple

import numpy as np

from .._core.model import Model
from .._diagnostics.series import wrapped
from .._motion import dynamics
from .._motion.attitude import body_axes, is_euler
from . import tracks
from .windows import Recordings

_SPAN = 10  # steps
_MOST_STEPS = 20_000
_USUAL = 2.0  # times the median variance, up to which a span counts in full
_RENAMED = 1.0  # a longer step leads to another name for the same attitude, such as -q


class Motion(NamedTuple):
    """Over each of S steps or spans, in units of `steering_speed`."""

    change: np.ndarray  # (S, m)
    features: np.ndarray  # (S, 1 + 2 · angles, 1 + k): as in `steering.rates`, times the time
    in_body: np.ndarray  # (S, m, 3, 1 + k), and empty without an attitude
    unsureness: np.ndarray  # (S,)

    @property
    def time(self) -> np.ndarray:
        return self.features[:, 0, 0]


def steps(model: Model, data: Recordings) -> Motion:
    assert data.track is not None and data.rows.inputs is not None
    size, scaling, angles = model.sensor.state_dim, model.scaling, list(model.sensor.state_angles)
    track = tracks.as_known(model, data, data.track[:, :size])[:_MOST_STEPS]
    moves = wrapped(np.diff(track, axis=0).astype(float), angles)
    moves[np.isin(np.arange(1, len(track)), np.cumsum(data.lengths))] = np.nan
    middle, ones = track[:-1] + moves / 2, np.ones((len(moves), 1))
    place = np.hstack([ones, np.sin(middle[:, angles]), np.cos(middle[:, angles])])
    dt = ones if data.rows.dt is None else data.rows.dt[1:_MOST_STEPS, None] / model.units.time_step
    inputs = (data.rows.inputs[1:_MOST_STEPS] - scaling.input_centre) / scaling.input_scale
    inputs = np.hstack([ones, inputs]) * dt
    if model.units.coupling is not None:
        standard, coupling = np.nan_to_num(middle) / scaling.state_scale, dynamics.coupling(model)
        moves = moves - dt * scaling.state_scale * (standard @ np.asarray(coupling).T)
    axes = np.zeros((len(moves), size, 0))
    if (selection := model.units.attitude) is not None:
        attitude, turn = (np.asarray(selection) @ part.T for part in (middle, moves))
        axes = np.moveaxis(body_axes(selection, attitude, is_euler(model)), -1, 0)
        moves[np.linalg.norm(turn, axis=0) > _RENAMED] = np.nan
    unit = scaling.state_scale * model.units.steering_speed
    features = place[..., None] * inputs[:, None], axes[..., None] * inputs[:, None, None]
    unsureness = np.mean(data.track[1:_MOST_STEPS, size:] / unit**2, 1)
    return Motion(*map(np.asarray, (moves / unit, *features, unsureness)))


def rates(motion: Motion) -> Motion:
    """The change in a step, averaged over each span."""
    return _trusted(Motion(*map(_means, motion)))


def accelerations(motion: Motion) -> Motion:
    """The change in the rate from each span to the next."""

    def gained(moves: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):  # a span of no duration is dropped
            return np.diff(_scaled(_means(moves), 1 / _means(motion.time)), axis=0)

    def moves_from(pushes: np.ndarray) -> np.ndarray:
        return _scaled(np.nancumsum(pushes, 0) - pushes / 2, motion.time)

    features, in_body = (gained(moves_from(part)) for part in (motion.features, motion.in_body))
    each = _means(motion.unsureness)
    return _trusted(Motion(gained(motion.change), features, in_body, each[1:] + each[:-1]))


def _means(values: np.ndarray) -> np.ndarray:
    count = len(values) // _SPAN
    return values[: count * _SPAN].reshape(count, _SPAN, *values.shape[1:]).mean(1)


def _scaled(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (values.T * factors).T


def _trusted(spans: Motion) -> Motion:
    """The whole spans, each times the trust in it.

    Where little is seen the track leaps about, and a few such spans would outweigh the rest.
    """
    is_whole = np.isfinite(spans.change).all(1) & np.isfinite(spans.unsureness)
    unsureness = spans.unsureness[is_whole]
    usual = np.median(unsureness) if is_whole.any() else 0.0
    trust = np.minimum(_USUAL * usual / (unsureness + 1e-30), 1)
    return Motion(*(_scaled(part[is_whole], trust) for part in spans))
