"""What `fit` does before it trains a model on a grid."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.grid import Grid
from .._core.measurement import Sensor
from .._core.method import Method, has_motion
from .._core.model import Design, Model
from .._core.reals import Numbers
from .._diagnostics.report import FilterWarning
from .._grid.climate import match_climate
from .._grid.recursion import initial_params
from .._grid.settings import sized_for
from .._grid.survey import survey
from . import scaling
from .windows import Recordings, Windows

_ENOUGH_LABELS = 100
_VALIDATION_SITES = 160


def checked_method(grid: Grid, sensor: Sensor, method: Method, **unsupported: bool) -> Method:
    """The method sized for the grid. `unsupported` says which other arguments were given."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid((40,)), not {type(grid).__name__}")
    if grid.sites * grid.variables != sensor.state_dim:
        each, rest = divmod(sensor.state_dim, grid.sites)
        raise ValueError(
            f"a grid of shape {grid.shape} with variables={grid.variables} has "
            f"{grid.sites * grid.variables} components, but the sensor's state has "
            f"{sensor.state_dim}" + ("" if rest else f": did you mean variables={each}?")
        )
    if not (method.network and has_motion(replace(method, motion=None))):
        raise ValueError('grid= needs the method "default"')
    unsupported |= {
        "noise_cov": sensor.noise_cov is not None,
        "state_angles": bool(sensor.state_angles),
        "sensor parameters": bool(sensor.parameters),
    }
    for name, given in unsupported.items():
        if given:
            advice = ". Put the rows at even times, with NaN for a gap" if name == "dt" else ""
            raise ValueError(f"a model on a grid does not take {name}{advice}")
    return sized_for(grid, method)


def untrained(
    key: Array,
    rng: np.random.Generator,
    grid: Grid,
    sensor: Sensor,
    data: Recordings,
    method: Method,
    y_limit: np.ndarray,
    state_range: Numbers | None,
    learn_noise: bool,
) -> Model:
    labels = np.full((1, sensor.state_dim), np.nan) if data.states is None else data.states
    labels = labels.reshape(-1, grid.variables)
    centre, scale = _climate(rng, grid, sensor, data, labels, state_range)
    centre, scale = np.tile(centre, grid.sites), np.tile(scale, grid.sites)
    bounds = centre - 2 * scale, centre + 2 * scale
    units, _ = scaling.find_scaling(rng, sensor, data, y_limit, bounds, hides_steps=False)

    measured = np.isfinite(data.rows.y)
    contexts = None if data.rows.context is None else data.rows.context[measured.any(1)]
    layout, seen = survey(rng, sensor, grid, centre, scale, contexts, measured.any(0))
    _warn_of_unseen(seen, labelled=np.isfinite(labels).any(0))
    unseen = np.tile(~seen.any(0), grid.sites).astype(units.y_scale.dtype)
    design = Design(method, False, learn_noise, layout=layout)
    model = Model({}, units._replace(state_obscurity=unseen), sensor, design)
    params = jax.jit(initial_params)(key, model)
    if learn_noise:
        params["log_noise"] = jnp.zeros_like(units.y_scale)
    return model.with_params(params)


def enough_to_validate(grid: Grid, held_out: Windows) -> Windows:
    """Each site tests the shared weights, so a few windows do. They are spread over the data."""
    total = len(held_out.start)
    count = min(max(_VALIDATION_SITES // grid.sites, 2), total)
    return held_out.take(np.linspace(0, total - 1, count).round().astype(int))


def _climate(
    rng: np.random.Generator,
    grid: Grid,
    sensor: Sensor,
    data: Recordings,
    labels: np.ndarray,
    state_range: Numbers | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's mean and deviation: from the stated range, the labels, or else through h."""
    if state_range is not None:
        low, high = scaling.checked_range(state_range, grid.variables)
        return (low + high) / 2, (high - low) / 4
    centre, scale = scaling.centre_and_scale(labels)
    trusted = (np.isfinite(labels).sum(0) >= _ENOUGH_LABELS) & (scale > 0)
    if trusted.all():
        return centre, scale
    found_centre, found_scale = match_climate(rng, sensor, grid, data.rows)
    return np.where(trusted, centre, found_centre), np.where(trusted, scale, found_scale)


def _warn_of_unseen(seen: np.ndarray, labelled: np.ndarray) -> None:
    """`seen` is (sites, variables), and `labelled` (variables,)."""
    for variable in np.flatnonzero(~seen.all(0) & ~labelled):
        missed = np.flatnonzero(~seen[:, variable])
        if len(missed) == len(seen):
            message = (
                f"No channel sees variable {variable} at any site, so without labels it is "
                "unidentifiable: its estimates and intervals mean nothing. Give its true values "
                "for a sequence or two, or add a sensor."
            )
        else:
            message = (
                f"No channel sees variable {variable} at {len(missed)} of the {len(seen)} sites, "
                f"the first being site {missed[0]}. Their estimates rest on the law learned at the "
                "other sites, and may be unidentifiable. Check them against true states, and "
                "train with a few if they are wrong."
            )
        warnings.warn(message, FilterWarning, stacklevel=4)
