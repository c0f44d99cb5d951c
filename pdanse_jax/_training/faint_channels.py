"""Directions of the state that are seen only through channels lost in their noise.

A direction that turns with the state, like a noisy radar's elevation, leaves every component partly
seen. So the survey of single components misses it, and a network alone would use it as memory.
"""

from dataclasses import replace

import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.model import Model
from .._diagnostics.identifiability import unseen_shares
from .._diagnostics.series import wrapped
from .._diagnostics.wording import named
from .scaling import BARELY_SEEN, FAINT, barely_seen
from .windows import Recordings

_POINTS = 256
_INVOLVED = 0.1  # of a component


def anchored(model: Model, data: Recordings) -> Model:
    """The model, with each component as obscure as it is aligned with such a direction."""
    units = model.scaling
    loading = np.sqrt(_left_open(model, data, _is_faint(model, data, FAINT)))
    obscurity = np.maximum(units.state_obscurity, loading).astype(units.state_obscurity.dtype)
    return replace(model, scaling=units._replace(state_obscurity=obscurity))


def findings(model: Model, data: Recordings) -> list[str]:
    """A warning, unless the survey of single components has named the same ones."""
    faint = _is_faint(model, data, BARELY_SEEN)
    involved = _left_open(model, data, faint) > 0
    if set(np.flatnonzero(involved)) <= set(barely_seen(model.scaling)):
        return []
    return [
        f"There is little but noise in {named('channel', faint)}, and the others leave a direction "
        f"open that involves {named('state component', involved)}. Without labels it is "
        "unidentifiable, and the intervals may be too narrow. Give the true states for a few "
        "sequences, or add a sensor."
    ]


def _is_faint(model: Model, data: Recordings, signal: float) -> np.ndarray:
    """(n,): which measured channels do not show more than `signal` times their noise's variance."""
    rows = data.rows
    deviation = wrapped(np.asarray(rows.y - model.scaling.y_centre, float), model.sensor.angles)
    count = np.isfinite(deviation).sum(0)
    power = np.nansum(deviation**2 / rows.noise_var, 0) / np.maximum(count, 1)
    chance = 2 * np.sqrt(2 / np.maximum(count, 1))
    return (count > 0) & (power - 1 < np.maximum(signal, chance))


def _left_open(model: Model, data: Recordings, faint: np.ndarray) -> np.ndarray:
    """(m,): the share of each component that only the `faint` channels see."""
    units, size = model.scaling, model.sensor.state_dim
    if size > UNROLL_LIMIT or not faint.any():
        return np.zeros(size)
    rng, measured = np.random.default_rng(0), np.isfinite(data.rows.y)
    points = np.asarray(units.state_centre + units.state_scale * rng.normal(size=(_POINTS, size)))
    contexts = data.rows.context
    if contexts is not None:
        contexts = contexts[rng.choice(np.flatnonzero(measured.any(1)), _POINTS)]
    with_faint, without = (
        unseen_shares(model.sensor, points, contexts, channels).mean(0)
        for channels in (measured.any(0), measured.any(0) & ~faint)
    )
    return np.where(without - with_faint > _INVOLVED, without - with_faint, 0)
