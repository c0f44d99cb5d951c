"""Round lengths up with missing measurements, since each new one would take seconds to compile."""

from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import arguments
from .._core.reals import AnyArray
from .._core.row import Row

_FINEST, _COARSEST = 8, 4096  # steps

Tree = TypeVar("Tree")


def power_of_two(value: int) -> int:
    return 1 << (value - 1).bit_length()


def rounded_up(length: int) -> int:
    """One of four lengths in each doubling, which adds less than a quarter to the work."""
    return length + -length % min(max(power_of_two(length) // 8, _FINEST), _COARSEST)


def stacked(sequences: list[Row], length: int) -> Row:
    xp = np if arguments.is_concrete(*jax.tree.leaves(sequences)) else jnp
    return jax.tree.map(lambda *parts: xp.stack(parts), *(_pad(s, length, xp) for s in sequences))


# Each of these two compiles in a moment, and leaves the arrays on their device.
@partial(jax.jit, static_argnums=1)
def lengthened(sequence: Row, length: int) -> Row:
    return _pad(sequence, length, jnp)


@partial(jax.jit, static_argnums=1)
def shortened(results: Tree, length: int) -> Tree:
    return jax.tree.map(lambda part: part[:length], results)


def _pad(one: Row, length: int, xp: ModuleType) -> Row:
    def edge(part: AnyArray) -> AnyArray:
        part = xp.broadcast_to(part, (len(one.y), *part.shape[1:]))
        return xp.pad(part, [(0, length - len(part))] + [(0, 0)] * (part.ndim - 1), "edge")

    y = xp.pad(xp.asarray(one.y, float), [(0, length - len(one.y)), (0, 0)], constant_values=np.nan)
    noise_var = None if one.noise_var is None else xp.broadcast_to(one.noise_var, one.y.shape)
    return jax.tree.map(edge, one._replace(noise_var=noise_var))._replace(y=y)
