"""Before the first stage: a rough track, and the units and kinds of noise that it shows."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.gaussian import Estimate
from .._core.model import Model, Units
from .._diagnostics import repeats
from .._diagnostics.series import wrapped
from .._motion import noise, recursion
from . import (
    coupling,
    dead_reckoning,
    offsets,
    parameter_search,
    profiles,
    residuals,
    rounding,
    sensor_parameters,
    tracks,
)
from .rough_track import rough_track, without_particles
from .windows import Recordings

NOISE_PARTS = ("white", "slow", *noise.SYSTEMATIC, "delay", "profile", "level")
_MANY_RECORDINGS = 16  # enough to learn how recordings start
_ROUGH_VALUES = 80_000
_FURTHEST = 8  # usual spreads, to which a network is ever trusted
_STRAY_SHARE = 0.02  # of the steps: a rough track leaps now and then


def prepare(
    key: Array, model: Model, data: Recordings, parts: Collection[str] | None
) -> tuple[Model, Recordings]:
    """A model to start from, and the data with a rough track at which windows can begin.

    `parts` of the noise are learned; with None, those that the data shows and can identify.
    """
    if "slow" in (parts or ()) and data.rows.y.shape[1] <= model.sensor.state_dim:
        raise ValueError("to tell slow errors from the state, it takes more channels than states")
    has_clock = data.states is not None or data.rows.inputs is not None
    if "delay" in (parts or ()) and not has_clock:
        raise ValueError(
            "a delay shows only against true states or inputs: give states= or inputs="
        )
    data, stale = _without_repeats(data) if parts is None or "white" in parts else (data, None)
    units = _first_units(model, data)._replace(skips_repeats=stale)
    model = replace(model, scaling=model.scaling._replace(units=units))
    model = model.with_params(recursion.initial_params(key, model))
    whole, data = data, _enough_to_track(model, data)
    estimate = rough_track(key, model, data)
    if (moved := _with_range_of(estimate, model)) is not None:
        model, estimate = moved, rough_track(key, moved, data)
    if model.sensor.parameters:
        model, estimate = _with_found_parameters(key, model, data, estimate)
    if (rates := coupling.find(model, data, np.asarray(estimate.mean))) is not None:
        model = model.with_units(coupling=rates)
        model = coupling.relied_on(model.with_params(recursion.initial_params(key, model)))
        estimate = rough_track(key, model, data)
    track_of = partial(rough_track, key, model)
    evidence = residuals.evidence(model, data, estimate)
    shifted = offsets.learning(model, evidence.shown if parts is None else parts)
    if (true := offsets.from_labels(shifted, whole, evidence, parts)).any():
        # Training holds them: the likelihood may not see them, and its prior would shrink them.
        shifted = offsets.held_at(model, true)
        parts = parts and set(parts) - {"offset"}
        whole = whole._replace(clean=None if whole.clean is None else whole.clean + true)
        estimate = track_of(offsets.taken_off(shifted, data))
    elif shifted.design.learned and not model.sensor.parameters:
        shifted, estimate = offsets.from_residuals(shifted, data, estimate, track_of)
        # Large offsets made the track hop between the channels, which would pass for slow errors.
        evidence = residuals.evidence(model, offsets.taken_off(shifted, data), estimate)
    if parts is None:
        slow = {"slow"} & set(evidence.shown)
        parts = ("white", "level", *slow, *shifted.design.learned, *["delay"] * has_clock)
        parts += ("profile",) * (model.sensor.noise_cov is None)
    learned = tuple(part for part in NOISE_PARTS if part in parts)
    by_residuals = {"white", "slow"} <= set(parts)
    if "white" in parts and not by_residuals and model.sensor.noise_cov is None:
        learned += ("white_each",)  # a full covariance mixes the channels, so they share a factor
    if "profile" in parts and not by_residuals:
        learned += ("profile_each",)
    if "white" in parts and model.sensor.dof is None:
        learned += ("outliers",)
    if data.rows.inputs is not None:
        learned += ("lead",)
    if model.sensor.parameters:
        learned += ("parameters",)
        model = model.with_units(parameter_step=sensor_parameters.units(model, data, estimate))
    model = replace(model, design=model.design._replace(learned=learned))

    mean, variance = np.asarray(estimate.mean), np.einsum("tii->ti", estimate.cov)
    resolution = np.median(variance, 0) / model.scaling.state_scale**2
    model = model.with_units(resolution=np.clip(resolution, 1e-12, 1))
    if "profile" in parts:
        model = profiles.surveyed(model, data, mean)
    speed = _rough_speed(model, data, tracks.as_known(model, data, mean))
    model = model.with_units(velocity_scale=speed, steering_speed=speed)
    if data.states is not None:
        mean = np.where(np.isfinite(data.states), data.states, mean)
    track = np.hstack([mean, variance])
    if len(data.lengths) >= _MANY_RECORDINGS:
        track[np.cumsum(data.lengths) - data.lengths] = np.nan
    if data.rows.inputs is not None:
        model = dead_reckoning.with_attitude(model, data._replace(track=track))
    params = recursion.initial_params(key, model)
    wander = jnp.log(model.units.velocity_scale / 4)
    params["motion"] |= {"state": wander, "velocity": wander}
    systematic = ("offset", *shifted.design.learned)
    params["noise"] |= {name: shifted.params["noise"][name] for name in systematic}
    if by_residuals:
        params["noise"]["white_each"] = jnp.log(jnp.asarray(evidence.relative_var, wander.dtype))
        model = model.with_units(least_var=evidence.least_var * evidence.relative_var)
    model = rounding.with_least_variance(model, data)
    track = np.pad(track, [(0, len(whole.rows.y) - len(track)), (0, 0)], constant_values=np.nan)
    return coupling.relied_on(model.with_params(params)), whole._replace(track=track)


def _with_found_parameters(
    key: Array, model: Model, data: Recordings, track: Estimate
) -> tuple[Model, Estimate]:
    track_with = partial(rough_track, key, data=data)
    as_stated = residuals.misfit(model, data, track)
    model, track = sensor_parameters.from_residuals(model, data, track, track_with)
    if sensor := parameter_search.better_start(key, without_particles(model), data, track):
        model = replace(model, sensor=sensor)
        track = track_with(model)
    if residuals.misfit(model, data, track) > parameter_search.CLEARLY_BETTER * as_stated:
        return model, track
    model = _with_range_of(track, model, was_wrong=True) or model  # it was found through a wrong h
    return sensor_parameters.from_residuals(model, data, track_with(model), track_with)


def _with_range_of(track: Estimate, model: Model, was_wrong: bool = False) -> Model | None:
    """New units for each component that the `track` shows far outside its range, if there is one.

    A range that was inherited or stated may be another log's, and training would pull towards it.
    One that `was_wrong` is replaced wherever the track shows the state.
    """
    centre, scale = (
        np.array(part) for part in (model.scaling.state_centre, model.scaling.state_scale)
    )
    mean, is_sure = np.asarray(track.mean), np.einsum("tii->ti", track.cov) < scale**2
    is_off = was_wrong | (np.abs(mean - centre) > _FURTHEST * scale)
    is_far = np.mean(is_sure & is_off, 0) > _STRAY_SHARE
    is_far[list(model.sensor.state_angles)] = False
    for index in np.flatnonzero(is_far):
        seen = mean[is_sure[:, index], index].astype(float)
        centre[index], scale[index] = seen.mean(), max(seen.std(), scale[index] * (not was_wrong))
    scaling = model.scaling._replace(state_centre=centre, state_scale=scale)
    return replace(model, scaling=scaling) if is_far.any() else None


def _without_repeats(data: Recordings) -> tuple[Recordings, np.ndarray | None]:
    """With stale readings missing, and a mark (n,) on the channels that had any."""
    y, sequence = data.rows.y, data.sequence
    if not (stale := repeats.are_stale(y, sequence)).any():
        return data, None
    y = np.where(repeats.repeated(y, sequence, stale), np.nan, y)
    return data._replace(rows=data.rows._replace(y=y)), stale.astype(y.dtype)


def _enough_to_track(model: Model, data: Recordings) -> Recordings:
    """Where every window is a whole recording, none needs a track, and a sample gives the units."""
    if len(data.lengths) < _MANY_RECORDINGS or data.lengths.max() > model.method.window:
        return data
    ends = np.cumsum(data.lengths)
    count = max(int((ends <= _ROUGH_VALUES / model.sensor.state_dim).sum()), _MANY_RECORDINGS)
    rows, states = jax.tree.map(lambda part: part[: ends[count - 1]], (data.rows, data.states))
    return Recordings(rows, states, data.lengths[:count])


def _first_units(model: Model, data: Recordings) -> Units:
    rows, size = data.rows, model.sensor.state_dim
    time_step = 1.0
    if rows.dt is not None:
        later = np.delete(rows.dt, np.cumsum(data.lengths) - data.lengths)
        if not (later > 0).any():
            raise ValueError("dt is zero at every step, so there is no motion to learn")
        time_step = np.median(later[later > 0])
    units = Units(
        time_step=np.asarray(time_step),
        noise_std=np.sqrt(np.median(rows.noise_var, 0)) * np.ones(rows.y.shape[1]),
        least_var=np.zeros(rows.y.shape[1]),
        slow_share=np.zeros(rows.y.shape[1]),
        slow_time=np.zeros(()),
        parameter_step=np.zeros(0),
        steering_speed=np.full(size, 0.1),
        velocity_scale=np.full(size, 0.1),
        drift_scale=np.ones(2 * size),
        resolution=np.full(size, 0.01),
        reach=np.ones(2 * size + len(model.scaling.input_scale) + 1),
        num_steps=np.isfinite(rows.y).any(1).sum(),
        delay=np.zeros(()),
        error_factor=np.ones(size),
        error_floor=np.zeros(size),
        network_gain=np.zeros(()),
    )
    return jax.tree.map(lambda value: np.asarray(value, rows.y.dtype), units)


def with_reach(model: Model, data: Recordings) -> Model:
    """Note how far the training data went, since the network knows nothing beyond."""
    rows, scaling, size = data.rows, model.scaling, model.sensor.state_dim
    assert data.track is not None
    place = (data.track[:, :size] - scaling.state_centre) / scaling.state_scale
    reach = [np.nanquantile(np.abs(place), 0.999, 0), np.zeros(size)]
    if rows.inputs is not None:
        reach.append(np.abs(rows.inputs - scaling.input_centre).max(0) / scaling.input_scale)
    reach = [
        np.clip(1.2 * part, least, _FURTHEST) for part, least in zip(reach, (3, 6, 4), strict=False)
    ]
    longest = 1 if rows.dt is None else np.quantile(rows.dt, 0.995) / model.units.time_step
    return model.with_units(reach=np.concatenate([*reach, [1.2 * max(longest, 1)]]))


def persistence(model: Model, data: Recordings) -> np.ndarray:
    """For how many usual steps (m,) the rough track keeps its velocity; 1 if it never does.

    While it does, twice the time gives four times the squared distance, and after one time
    constant three times. Over short times the track's errors hide that.
    """
    assert data.track is not None
    size, angles = model.sensor.state_dim, list(model.sensor.state_angles)
    track = data.track[:_ROUGH_VALUES, :size].astype(float)
    track[:, angles] = np.unwrap(np.nan_to_num(track[:, angles]), axis=0)
    sequence = data.sequence[: len(track)]
    lags = 2 ** np.arange(max(int(np.bincount(sequence).max()).bit_length() - 1, 2))
    with warnings.catch_warnings(action="ignore"):  # a lag with no pair is simply not steady
        squares = np.array(
            [
                np.nanmean((track[k:] - track[:-k])[sequence[k:] == sequence[:-k]] ** 2, 0)
                for k in lags
            ]
        )
    steady = squares[1:] > 3 * squares[:-1]
    ends = steady & ~np.vstack([steady[1:], np.zeros(size, bool)])
    return lags[ends.argmax(0)].astype(float)


def _rough_speed(model: Model, data: Recordings, track: np.ndarray) -> np.ndarray:
    """Per usual step, in standard units. It is taken over a few steps, to see past the noise."""
    lag = int(min(5, data.lengths.max() - 1))
    sequence = data.sequence
    if lag == 0:
        raise ValueError("every sequence has a single step, so there is no motion to learn")
    moves = wrapped(track[lag:] - track[:-lag], model.sensor.state_angles)
    moves = np.abs(moves[sequence[lag:] == sequence[:-lag]])
    with warnings.catch_warnings(action="ignore"):  # labels may be too far apart to show a speed
        usual = np.nan_to_num(np.nanquantile(moves, 0.75, 0))
    return np.clip(usual / lag / model.scaling.state_scale, 1e-6, 1)
