"""Refuse 64-bit values that would lose their meaning in JAX's 32 bits."""

import math

import jax
import numpy as np

# Values up to about 30 round by less than this, and the state's own arithmetic is no finer.
_NEGLIGIBLE = 1e-6


def check_narrowing(name: str, values: np.ndarray, leading_ndim: int) -> None:
    """`values` has `leading_ndim` axes of steps, the last of which is time."""
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if dtype == values.dtype or values.size == 0:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        narrowed = values.astype(dtype)
    if values.dtype.kind == "f":
        spoiled = _rounds_too_far(values, narrowed, leading_ndim)
    else:
        spoiled = narrowed != values
    if spoiled.any():
        index = np.unravel_index(spoiled.argmax(), values.shape)
        raise ValueError(
            f"{name} holds {values[index]}, which {dtype.name} would turn into "
            f"{narrowed[index].item()}. Subtract a nearby origin, such as the first time stamp, "
            "or turn on 64 bits (JAX_ENABLE_X64=1). If rounding does no harm, pass float32"
        )


def _rounds_too_far(values: np.ndarray, narrowed: np.ndarray, leading_ndim: int) -> np.ndarray:
    """Where rounding passes a tenth of a unit, or of the column's mean change in a step."""
    with np.errstate(invalid="ignore"):
        rounding = np.abs(values - narrowed)
        if leading_ndim == 0 or not (rounding > _NEGLIGIBLE).any():
            return rounding > 0.1
        changes = np.abs(np.diff(values, axis=leading_ndim - 1))
    changes = changes.reshape(math.prod(changes.shape[:leading_ndim]), *values.shape[leading_ndim:])
    # A constant that was computed anew at each step may differ in its last bits.
    size = np.abs(values).max(tuple(range(leading_ndim)), initial=0, where=np.isfinite(values))
    moved = np.isfinite(changes) & (changes > 1e-14 * size)
    count = moved.sum(0)
    step = np.where(count > 0, changes.sum(0, where=moved) / np.maximum(count, 1), 1)
    return rounding > np.clip(step / 10, _NEGLIGIBLE, 0.1)
