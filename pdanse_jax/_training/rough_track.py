"""A track from a motion so loose that it follows the measurements, but no looser."""

from dataclasses import replace

import numpy as np
from jax import Array

from .._core.gaussian import Estimate
from .._core.model import Model
from . import residuals, tracks
from .windows import Recordings

LOST_VARIANCE = 4.0  # of the state's usual one: a posterior that says nothing
OFTEN = 0.04  # of the steps
_STIFFEST = 6  # powers of e, in the motion's noise
_CLEARLY_WORSE = 1.02
_CLEARLY_LIKELIER = 0.1  # nats per step


def rough_track(key: Array, model: Model, data: Recordings) -> Estimate:
    """A stiffer motion fits them worse, unless the looser one loses its way through a curved h.

    A component that is still often lost may be a gain or a bias, which needs to be stiffer than the
    others. If it is hidden and moves, a stiffer one predicts no better.
    """
    model, everywhere = without_particles(model), np.ones(len(data.rows.y), bool)

    def stiffened(stiffness: np.ndarray | int) -> Estimate:
        motion = dict(model.params["motion"])
        motion |= {name: motion[name] - stiffness for name in ("state", "velocity")}
        stiffer = model.with_params(model.params | {"motion": motion})
        return tracks.filter_steps(key, stiffer, data, everywhere)

    tried: list[tuple[float, int, Estimate]] = []
    for stiffness in range(_STIFFEST):
        track = stiffened(stiffness)
        tried.append((_misfit(model, data, track), stiffness, track))
        if tried[-1][0] > _CLEARLY_WORSE * min(one[0] for one in tried):
            break
    _, stiffness, track = min(tried, key=lambda one: one[0])
    spread = np.einsum("tii->ti", track.cov) / model.scaling.state_scale**2
    is_lost = (np.mean(spread > LOST_VARIANCE, 0) > OFTEN) & ~tracks.well_labelled(model, data)
    for more in (2, 4) if is_lost.any() and not is_lost.all() else ():
        calmer = stiffened(stiffness + more * is_lost.astype(np.int32))
        if not _score(data, calmer) > _score(data, track) + _CLEARLY_LIKELIER:
            break
        track = calmer
    return track


def without_particles(model: Model) -> Model:
    """The Kalman update alone is near enough to fit a few parameters, and faster."""
    return model.with_method(replace(model.method, update="linear"))


def _misfit(model: Model, data: Recordings, track: Estimate) -> float:
    """With fewer channels than states, a track that runs away can still fit every measurement.
    Only how well it predicts them tells.
    """
    if data.rows.y.shape[1] >= model.sensor.state_dim:
        return residuals.misfit(model, data, track)
    return float(np.exp(-_score(data, track)))


def _score(data: Recordings, track: Estimate) -> float:
    return float(np.mean(track.log_likelihood[np.isfinite(data.rows.y).any(1)], dtype=float))
