"""Read whatever holds a user's numbers as an array, with NaN for each way of saying "missing"."""

import sys
from collections import UserList, deque
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


class SupportsArray(Protocol):
    """A table or tensor of another library."""

    def __array__(self) -> np.ndarray: ...


AnyArray: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = ArrayLike | SupportsArray | Sequence["Numbers | None"]
Listed = list | tuple | UserList | deque


def numbers(name: str, values: Numbers) -> AnyArray:
    """`values` as an array of real numbers. Whatever is not a JAX array stays on the host.

    Masked entries, None and pandas' NA become NaN. The user is then free to overwrite `values`.
    """
    array = values if isinstance(values, jax.Array) else _read(name, values)
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _read(name: str, values: Numbers) -> AnyArray:
    if values is None:
        raise TypeError(f"{name} must hold real numbers, not None")
    unmasked = _unmasked(values)
    try:
        array = np.asarray(unmasked)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(unmasked)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: its rows differ in length") from error
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(float)
    if not array.dtype.isnative:  # JAX takes an array's bytes to be in this machine's order
        return array.astype(array.dtype.newbyteorder("="))
    # Unless it has to narrow an array, JAX may read it in place, and after the call has returned.
    is_narrowed = array.dtype == np.float64 != jax.dtypes.canonicalize_dtype(float)
    return array if is_narrowed else array.copy()


def _unmasked(values: object) -> object:
    """NumPy would keep the values under a mask, and drop the mask."""
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return values.data
        data = values.data if values.dtype.kind in "biuf" else values.data.astype(object)
        return np.where(values.mask, np.nan, data)
    if isinstance(values, Listed) and not set(map(type, values)) <= {float, int}:
        return [_unmasked(entry) for entry in values]
    return values


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    not_available = getattr(sys.modules.get("pandas"), "NA", None)

    def number(entry: object) -> object:
        if entry is None or entry is not_available or entry is np.ma.masked:
            return np.nan
        if isinstance(entry, np.ndarray | jax.Array) and entry.ndim == 0:
            entry = entry.item()
        if isinstance(entry, int | np.integer | np.bool_) and -(2**63) <= int(entry) < 2**63:
            return int(entry)
        if isinstance(entry, Real | Decimal):
            return float(entry)
        raise TypeError(f"{name} must hold real numbers, not {type(entry).__name__}: {entry!r:.40}")

    return np.array([number(entry) for entry in objects.flat]).reshape(objects.shape)
