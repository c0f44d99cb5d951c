"""Find, by calling h, which sites each channel sees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.grid import Grid, Layout
from .._core.measurement import Sensor

_PROBES = 48
_NEGLIGIBLE = 1e-3  # of a channel's largest response


class Survey(NamedTuple):
    layout: Layout
    seen: np.ndarray  # (sites, variables): whether any channel responds to the component


def survey(
    rng: np.random.Generator,
    sensor: Sensor,
    grid: Grid,
    centre: np.ndarray,
    scale: np.ndarray,
    contexts: np.ndarray | None,
    working: np.ndarray,
) -> Survey:
    """Redraw a row, a column or a variable of random states, and see which channels respond.

    `centre` and `scale` (m,) say where the state lies. `contexts` are those of the data, and
    `working` (n,) says which channels have any measurement in it.
    """
    states, others = jnp.asarray(centre + 2 * scale * rng.standard_normal((2, _PROBES, len(scale))))
    context = None if contexts is None else contexts[rng.integers(len(contexts), size=_PROBES)]
    measure: Callable[..., Array] = jax.vmap(sensor.measure)

    @jax.jit
    def responses(places: Array, candidates: Array) -> Array:
        def response(place: Array) -> Array:
            change = measure(jnp.where((places == place)[None], others, states), context) - usual
            return jnp.where(jnp.isfinite(change), jnp.abs(change), 0).mean(0)

        usual = measure(states, context)
        sizes = jax.lax.map(response, candidates)
        return sizes > _NEGLIGIBLE * sizes.max(0, keepdims=True)

    shape = (*grid.shape, grid.variables)
    *along_axes, by_variable = (
        np.asarray(responses(places.ravel(), np.arange(length))).T
        for places, length in zip(np.indices(shape), shape, strict=True)
    )
    homes, seen = [], np.zeros(shape, bool)
    for channel, variables in enumerate(by_variable):
        places = [np.flatnonzero(along[channel]) for along in along_axes]
        if not all(map(len, places)):
            homes.append(-1)
            continue
        middle = [_middle(grid, axis, channel, along) for axis, along in enumerate(places)]
        homes.append(int(np.ravel_multi_index(middle, grid.shape)))
        seen[np.ix_(*places, np.flatnonzero(variables))] |= working[channel]
    if not seen.any():
        raise ValueError(
            "found no state at which h is finite and responds to the state. "
            "Check h, or say where the state lies with state_range=(low, high)"
        )
    return Survey(Layout(grid, tuple(homes)), seen.reshape(grid.sites, grid.variables))


def _middle(grid: Grid, axis: int, channel: int, places: np.ndarray) -> int:
    """The middle of the shortest stretch of an axis that holds all `places`."""
    length, first, span = grid.shape[axis], places[0], places[-1] - places[0]
    if grid.periodic[axis]:
        gaps = np.diff(places, prepend=places[-1] - length)
        first, span = places[gaps.argmax()], length - gaps.max()
    if span > 2 * grid.radius:
        raise ValueError(
            f"the sensor is not local: channel {channel} depends on sites {span} apart along axis "
            f"{axis}, and a grid of radius {grid.radius} allows {2 * grid.radius}. Check that h "
            f"reads the state as reshape{(*grid.shape, grid.variables)}, raise the Grid's radius, "
            "or fit without grid="
        )
    return int(first + span // 2) % length
