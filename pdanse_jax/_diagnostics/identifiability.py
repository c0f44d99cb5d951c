"""Whether the sensor shows the whole state."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.measurement import Sensor
from .innovations import scatter
from .steps import Steps
from .wording import named

_STEPS = 256
_CONTEXTS = 16
_ROUNDING = 1e-5
# The check needs m × m matrices, which a filter that gives variances alone may be too large for.
_LARGEST_WITHOUT_MATRICES = 32


def hidden_state(sensor: Sensor, steps: Steps, rates: Sequence[int] = ()) -> str | None:
    """Look for directions along which h is flat, at states drawn from the posterior.

    Components that are known to be the `rates` of others show in how those move.
    """
    if steps.cov.ndim == 2 and sensor.state_dim > _LARGEST_WITHOUT_MATRICES:
        return None
    rng = np.random.default_rng(0)
    rows = rng.integers(len(steps.mean), size=_STEPS)
    draws = rng.standard_normal((_STEPS, 1, sensor.state_dim))
    points = scatter(steps.mean[rows], steps.cov[rows], draws)[:, 0]
    contexts = None if steps.context is None else steps.context[rows]
    unseen = unseen_shares(sensor, points, contexts, np.isfinite(steps.y).any(0), rates)
    share = unseen.any(1).mean()
    if share < 0.25:
        return None
    blame = unseen.mean(0)
    return (
        f"The sensor leaves part of the state unidentifiable: at {share:.0%} of the estimated "
        f"states, some change to {named('state component', blame > 0.2 * blame.max())} would not "
        "change the measurement. Training without labels cannot learn that part, and its estimate "
        "may be confidently wrong. Give the true states for a few sequences, or add a sensor. If h "
        "responds only within a narrow range of states, give that as state_range."
    )


def unseen_shares(
    sensor: Sensor,
    points: np.ndarray,
    contexts: np.ndarray | None,
    channels: np.ndarray,
    known: Sequence[int] = (),
) -> np.ndarray:
    """(points, m): how much of each component lies along directions that `channels` are flat in."""
    # What one context hides, another may show: one beacon gives a range, and three a position.
    contexts = None if contexts is None else contexts[:_CONTEXTS]
    slopes = np.asarray(_jacobians(sensor, points, contexts), dtype=float)
    slopes = np.where(np.isfinite(slopes) & channels[:, None], slopes, 0)
    slopes = slopes.reshape(len(points), -1, sensor.state_dim)
    direct = np.tile(np.eye(sensor.state_dim)[list(known)], (len(points), 1, 1))
    slopes = np.concatenate([slopes, direct], axis=1)
    # Rank does not depend on units, but rounding does: bring rows and columns to one size.
    for axis in (1, 2, 1, 2, 1):
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=axis, keepdims=True), 1e-150)
    strength, directions = np.linalg.eigh(slopes.swapaxes(1, 2) @ slopes)
    return np.sum(directions**2 * (strength < 1e-10)[:, None], axis=2)


@jax.jit
def _jacobians(sensor: Sensor, points: Array, contexts: Array | None) -> Array:
    """(points, contexts, n, m). Where h moves in steps, as a table does, secants stand in."""
    own = jnp.eye(sensor.state_dim + 1, sensor.state_dim, dtype=bool)

    def slopes(point: Array, other: Array, context: Array | None) -> tuple[Array, Array]:
        readings = jax.vmap(sensor.measure, (0, None), 1)(
            jnp.where(own, other[None], point[None]), context
        )
        rise, base = readings[:, :-1] - readings[:, -1:], readings[:, -1:]
        secant = jnp.where(
            jnp.abs(rise) > _ROUNDING * jnp.abs(base), rise / (other - point)[None], 0
        )
        return jax.jacrev(sensor.measure)(point, context), secant

    each = jax.vmap(slopes, (None, None, 0), axis_size=1 if contexts is None else len(contexts))
    tangent, secant = jax.vmap(each, (0, 0, None))(points, jnp.roll(points, 1, 0), contexts)
    return jnp.where((tangent == 0).all((0, 1)), secant, tangent)
