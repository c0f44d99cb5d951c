"""Find the state's components that are the rates of others, as a velocity is a position's."""

import warnings
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._core.model import Model
from .._core.readings import readings
from .._diagnostics.series import independent_samples, wrapped
from .windows import Recordings

_SPANS = (4, 16, 64)  # steps: the noisier the track, the longer it takes to show a rate
_PLACES, _FEWEST_PLACES = 256, 32
_MOST_MIXED = 3
_STRAIGHT, _NEGLIGIBLE = 1e-3, 0.02  # of a channel's change along a component, and of the largest
_UNEXPLAINED = 0.2  # of the variance
_EVIDENCE = 15.0  # independent samples, times the logarithm of the fall in variance
_ONE_SIDED = 20.0  # times as much must be unexplained the other way round
_OWN_SPEED = 0.03  # of the whole speed
_TAME, _WILD = 0.9, 5.0  # a quantile, and a multiple of it


class _Spans(NamedTuple):
    """Stretches of a track, in standard units and usual steps."""

    middle: np.ndarray  # (places,): a step of each
    means: np.ndarray  # (places, m): over time
    rates: np.ndarray  # (places, m)


class _Relation(NamedTuple):
    unexplained: float
    moved: int
    rate: int
    factor: float


def find(model: Model, data: Recordings, track: np.ndarray) -> np.ndarray | None:
    """`Units.coupling`, from the rough `track` (steps, m) and any labels."""
    size = model.sensor.state_dim
    if size == 1:
        return None
    coupling = np.zeros((size, size), data.rows.y.dtype)
    with warnings.catch_warnings(action="ignore"):  # what is constant or unknown explains nothing
        found = sorted(_relations(model, data, track))
    for _, moved, rate, factor in found:
        if not (coupling[moved].any() or coupling[:, rate].any()):
            coupling[moved, rate] = factor
    return coupling if coupling.any() else None


def relied_on(model: Model) -> Model:
    """A component that another moves starts with little velocity of its own."""
    if model.units.coupling is None:
        return model
    share = np.where(model.units.coupling.any(1), _OWN_SPEED, 1).astype(model.units.coupling.dtype)
    motion = dict(model.params["motion"])
    motion["velocity"] = motion["velocity"] + np.log(share)
    model = model.with_params(model.params | {"motion": motion})
    return model.with_units(velocity_scale=share * model.units.velocity_scale)


def _relations(model: Model, data: Recordings, track: np.ndarray) -> Iterator[_Relation]:
    size, angles = model.sensor.state_dim, list(model.sensor.state_angles)
    alone = list(np.tile(np.eye(size)[:, None], (1, _PLACES, 1)))
    counted, views = np.cumsum(np.isfinite(data.rows.y).sum(1)), []
    for span in _SPANS:
        if spans := _spans(model, data, track, track, counted, span):
            views += [(spans, mix) for mix in alone + _mixes(model, data, spans)]
    if data.states is not None:
        best = np.where(np.isfinite(data.states), data.states, track)
        for span in _SPANS:
            if spans := _spans(model, data, best, data.states, counted, span):
                views += [(spans, mix) for mix in alone]
    for spans, mix in views:
        if not mix[:, angles].any():
            yield from _explained(spans, mix)


def _spans(
    model: Model,
    data: Recordings,
    track: np.ndarray,
    known: np.ndarray,
    counted: np.ndarray,
    span: int,
) -> _Spans | None:
    """The `track`'s rates and the means of what is `known`, spread evenly over where some is.

    `counted` holds the number of measured values up to each step.
    """
    sequence, half, scale = data.sequence, span // 2, np.asarray(model.scaling.state_scale, float)
    is_known = np.isfinite(known[half:-half]).any(1)
    (starts,) = np.nonzero((sequence[span:] == sequence[:-span]) & is_known)
    if len(starts) < _FEWEST_PLACES:
        return None
    values = counted[starts + span] - counted[starts]
    starts = starts[values >= np.median(values)]  # in a gap the track is a guess
    steps = starts[np.linspace(0, len(starts) - 1, _PLACES).astype(int), None] + np.arange(span + 1)
    dt = np.ones((_PLACES, span, 1))
    if data.rows.dt is not None:
        dt = data.rows.dt[steps[:, 1:], None] / float(model.units.time_step)
    moves = wrapped(np.diff(track[steps].astype(float), axis=1), model.sensor.state_angles)
    weights = np.pad(dt, [(0, 0), (1, 0), (0, 0)]) + np.pad(dt, [(0, 0), (0, 1), (0, 0)])
    weights = weights * np.isfinite(known[steps])
    means = np.nansum(weights * known[steps], 1) / weights.sum(1)
    return _Spans(steps[:, half], means / scale, moves.sum(1) / dt.sum(1) / scale)


def _mixes(model: Model, data: Recordings, spans: _Spans) -> list[np.ndarray]:
    """The slopes (places, m) of each channel along the few components that it is linear in.

    A Doppler shift shows only such a mix of the velocities, so the rough track holds no more.
    """
    scale, context = np.asarray(model.scaling.state_scale), data.rows.context
    context = None if context is None else context[spans.middle]
    states = (spans.means * scale).astype(data.rows.y.dtype)

    def read(moves: np.ndarray) -> np.ndarray:
        return np.array([readings(model.sensor, states + one, context) for one in moves], float).T

    at, up, down = read(0 * scale[None]), read(np.diag(scale)), read(-np.diag(scale))
    slopes = (up - down) / 2
    sizes, bends = (np.nanmean(np.abs(a), 1, keepdims=True) for a in (slopes, up + down - 2 * at))
    is_mixed = (bends < _STRAIGHT * sizes) & (sizes > _NEGLIGIBLE * sizes.max(2, keepdims=True))
    counts = is_mixed.sum((1, 2))
    return list(np.where(is_mixed, slopes, 0)[(counts > 1) & (counts <= _MOST_MIXED)])


def _explained(spans: _Spans, mix: np.ndarray) -> Iterator[_Relation]:
    """If the same `mix` (places, m) of some other components' rates gives that of its own."""
    (own,) = np.nonzero(mix.any(0))
    others = np.setdiff1d(np.arange(mix.shape[1]), own)
    value = np.sum((mix * spans.means)[:, own], 1)
    features = (mix[:, own, None] * spans.rates[:, None, others]).reshape(len(value), -1)
    sizes = np.abs(np.column_stack([value, features]))
    tame = np.isfinite(sizes).all(1)
    if len(others) < len(own) or tame.sum() < _FEWEST_PLACES:
        return
    # The rough track leaps now and then, and follows some outliers.
    tame &= (sizes <= _WILD * np.quantile(sizes[tame], _TAME, 0)).all(1)
    if tame.sum() < _FEWEST_PLACES:
        return
    choices = np.array(list(permutations(range(len(others)), len(own))))
    columns = choices + len(others) * np.arange(len(own))
    best, weights = _best_fit(features[tame], value[tame], columns)
    missed = np.abs(value - features[:, columns[best]] @ weights)
    tame &= missed <= np.quantile(missed[tame], _TAME)
    value, features = value[tame], features[tame]
    best, weights = _best_fit(features, value, columns)
    # There is no intercept, yet the variance is about the mean: two constants prove nothing.
    unexplained = np.mean((value - features[:, columns[best]] @ weights) ** 2) / value.var()
    if not unexplained < _UNEXPLAINED:
        return
    if not -np.log(unexplained) * independent_samples(value - value.mean()) > _EVIDENCE:
        return
    for moved, rate, weight in zip(others[choices[best]], own, weights, strict=True):
        # On laps of a circle each coordinate passes for the other's rate, but only on those laps.
        converse = 1 - np.corrcoef(spans.means[tame, moved], spans.rates[tame, rate])[0, 1] ** 2
        if not converse < min(_ONE_SIDED * unexplained, 0.5):
            yield _Relation(unexplained, int(moved), int(rate), 1 / weight)


def _best_fit(
    features: np.ndarray, value: np.ndarray, columns: np.ndarray
) -> tuple[int, np.ndarray]:
    """Which row of `columns` names the features with the least squares, and their weights."""
    gram, moments = features.T @ features, (features.T @ value)[columns]
    gram += np.diag(1e-9 * np.diag(gram) + 1e-30)
    fits = np.linalg.solve(gram[columns[:, :, None], columns[:, None]], moments[..., None])[..., 0]
    best = int(np.argmax(np.sum(fits * moments, 1)))
    return best, fits[best]
