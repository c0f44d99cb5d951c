"""Other starts for the parameters of h, where the stated ones lead to a poor fit.

With a gain that is too small, say, the track lies outside the anchors, and there a still smaller
gain fits best.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.gaussian import Estimate
from .._core.measurement import Sensor
from .._core.model import Model
from .._diagnostics.steps import sampled_rows
from .._motion import noise
from . import residuals, sensor_parameters, tracks
from .windows import Recordings

CLEARLY_BETTER = 0.75  # a factor on the misfit; less could be a quirk of a real sensor
_STARTS, _STEPS = 20, 1024
_FACTOR_SPREAD, _SHIFT_SPREAD = 0.7, 1.5  # of a logarithm, and in the measurements' own spread


def better_start(key: Array, model: Model, data: Recordings, track: Estimate) -> Sensor | None:
    """The sensor with parameters that fit clearly better, if any are found.

    They move only in directions that the residuals show. Along the others, the track would merely
    follow the noise more closely.
    """
    if _is_explained(model, data, track):
        return None
    unit = sensor_parameters.units(model, data, track)
    curvature = sensor_parameters.slope_and_curvature(model, data, track, unit)[1]
    strengths, directions = np.linalg.eigh(curvature)
    shown = directions[:, strengths > noise.PARAMETER_SPREAD**-2]
    if not shown.size:
        return None
    signal = np.median(model.scaling.y_scale / model.units.noise_std)
    rng, data = np.random.default_rng(np.asarray(jax.random.key_data(key))), _stretches(data)

    def track_with(model: Model) -> Estimate:
        return tracks.filter_steps(key, model, data, np.ones(len(data.rows.y), bool))

    best, least = model, residuals.misfit(model, data, track_with(model))
    for index in range(_STARTS):
        near = best if index % 2 else model
        values = np.asarray(ravel_pytree(near.sensor.parameters)[0]) / np.where(unit, unit, np.inf)
        scaled, shifted = rng.standard_normal((2, len(values)))
        change = values * np.expm1(_FACTOR_SPREAD * scaled) + _SHIFT_SPREAD * signal * shifted
        change = unit * (shown @ shown.T @ change)
        tried = replace(near, sensor=noise.with_moved_parameters(near.sensor, change))
        tried, track = sensor_parameters.from_residuals(tried, data, track_with(tried), track_with)
        if (misfit := residuals.misfit(tried, data, track)) < CLEARLY_BETTER * least:
            best, least = tried, misfit
            if _is_explained(best, data, track):
                break
    return None if best is model else best.sensor


def _is_explained(model: Model, data: Recordings, track: Estimate) -> bool:
    """Whether the stated noise accounts for the misfit, by Jensen's bound on its mean."""
    left = residuals.unabsorbed(model.sensor, data.rows, track)
    return bool(
        residuals.misfit(model, data, track) < np.isfinite(data.rows.y).sum(0) @ np.log1p(left)
    )


def _stretches(data: Recordings) -> Recordings:
    """Short ones from all over the log, which are quick to filter side by side."""
    index = sampled_rows(len(data.rows.y), _STEPS)
    breaks = (np.diff(index) != 1) | (np.diff(data.sequence[index]) != 0)
    lengths = np.bincount(np.cumsum(np.append(False, breaks)))
    return Recordings(jax.tree.map(lambda part: part[index], data.rows), None, lengths)
