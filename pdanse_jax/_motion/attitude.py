"""How the state follows a vector that is given along the axes of a body that it orients."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.model import Model
from .._core.reals import AnyArray

# The rates have poles, which these keep away from.
_WIDEST_TURN = 5.8
_LEAST_COSINE = 0.1


def is_euler(model: Model) -> bool:
    """Whether an attitude of three components is roll, pitch and yaw, and not a rotation vector."""
    return len(model.sensor.state_angles) >= 3


@partial(jax.jit, static_argnums=2, inline=True)
def body_axes(selection: AnyArray, attitude: AnyArray, euler: bool) -> Array:
    """(m, 3, B): each component's rate for a unit along each of the body's axes.

    `selection` takes the `attitude` (3 or 4, B) from the state. It turns the body's axes into the
    world's, and a quaternion's scalar is last. The attitude follows the vector as a rate of turn.
    The other components follow it along the world's axes, as x, y, z, x, y, z and so on.
    """
    form = _of_quaternion if len(attitude) == 4 else _of_angles if euler else _of_vector
    rotation, rate = form(jnp.asarray(attitude))
    is_other = ~jnp.any(selection, 0)
    axis = jax.nn.one_hot((jnp.cumsum(is_other) - 1) % 3, 3, dtype=rate.dtype) * is_other[:, None]
    rows = jnp.concatenate([axis, jnp.transpose(selection)], 1)
    return linalg.matmul(rows[..., None], jnp.concatenate([rotation, rate]))


def _of_vector(vector: Array) -> tuple[Array, Array]:
    angle = jnp.sqrt(linalg.total(vector**2, 0) + 1e-6)[None]
    axis, half = vector / angle, jnp.minimum(angle, _WIDEST_TURN) / 2
    cosine, across = jnp.cos(angle), half / jnp.tan(half)
    rotation = _combined(cosine, linalg.outer((1 - cosine) * axis, axis), jnp.sin(angle) * axis)
    return rotation, _combined(across, linalg.outer((1 - across) * axis, axis), vector / 2)


def _of_quaternion(quaternion: Array) -> tuple[Array, Array]:
    vector, scalar = quaternion[:3], quaternion[3:]
    twice = 2 / (linalg.total(quaternion**2, 0)[None] + 1e-12)
    along = linalg.outer(twice * vector, vector)
    rotation = _combined(twice * scalar**2 - 1, along, twice * scalar * vector)
    rate = jnp.concatenate([_combined(scalar, jnp.zeros_like(along), vector), -vector[None]])
    return rotation, rate / 2


def _of_angles(angles: Array) -> tuple[Array, Array]:
    """The body is rolled about x, then pitched about the world's y, then yawed about its z."""
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles)[:, None], jnp.cos(angles)[:, None]
    zero = jnp.zeros_like(sr)
    forward, left = jnp.concatenate([cp, sr * sp, cr * sp]), jnp.concatenate([zero, cr, -sr])
    up = jnp.concatenate([-sp, sr * cp, cr * cp])
    yawing = jnp.concatenate([zero, sr, cr]) * cp / jnp.maximum(cp**2, _LEAST_COSINE**2)
    rolling = jnp.concatenate([zero + 1, zero, zero]) + sp * yawing
    rotation = jnp.stack([cy * forward - sy * left, sy * forward + cy * left, up])
    return rotation, jnp.stack([rolling, left, yawing])


def _combined(diagonal: Array, symmetric: Array, crossed: Array) -> Array:
    """(3, 3, B): `diagonal` (1, B) times the identity, `symmetric`, and a cross product."""
    (x, y, z), zero = crossed, jnp.zeros_like(crossed[0])
    cross = jnp.array([[zero, -z, y], [z, zero, -x], [-y, x, zero]])
    return diagonal[None] * linalg.identity(cross) + symmetric + cross
