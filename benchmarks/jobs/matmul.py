"""The machine's rate on one large float32 matrix product."""

from collections.abc import Callable

import numpy as np

from ..harness.workers import Turn
from .timing import timed


def with_numpy(size: int) -> Turn:
    matrix, product = _matrix(size), _matrix(size)
    return _rate(lambda: np.matmul(matrix, matrix, out=product), size)


def with_jax(size: int) -> Turn:
    import jax.numpy as jnp

    matrix = jnp.asarray(_matrix(size))
    return _rate(lambda: (matrix @ matrix).block_until_ready(), size)


def _matrix(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, size), np.float32)


def _rate(multiply: Callable[[], object], size: int) -> Turn:
    return lambda: {"flop_per_second": 2 * size**3 / min(timed(multiply)[0] for _ in range(3))}
