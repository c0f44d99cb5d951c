"""Lay the arrays of a file side by side, as the columns of a table."""

from collections.abc import Sequence
from math import prod

import numpy as np

from .faults import OrientationWarning, TableError, warn
from .limits import MAX_COLUMNS, MAX_SEQUENCES, MAX_VALUES, check_limit
from .names import canonical, is_time_name, matching, numbered
from .numbers import TEXT
from .numpy_files import Arrays
from .table import Table


def table_of_arrays(
    arrays: Arrays,
    source: str,
    measurements: Sequence[str],
    time_along: str | None,
    channels: int | None = None,
) -> Table:
    """Array `y` gives columns `y_0`, `y_1`, ...; an array with no name gives "1", "2", ...

    The array that holds `measurements`, or else the largest, is (T,), (T, n) or (N, T, n), and
    the others are lined up with it.
    """
    plain = {name: _plain(array) for name, array in _fields(arrays).items()}
    usable = {name: array for name, array in plain.items() if not isinstance(array, str)}
    unusable = {name: reason for name, reason in plain.items() if isinstance(reason, str)}
    if not usable:
        reasons = [f"array {n!r} {why}" if n else f"the array {why}" for n, why in unusable.items()]
        raise TableError(f"{source}: {reasons[0] if reasons else 'it holds no arrays'}")
    wanted = [name for name in usable if any(_names(name, p) for p in measurements or ["y"])]
    lead = max((usable[name] for name in wanted or usable), key=np.size)
    stamps = [array for name, array in usable.items() if is_time_name(name) and array is not lead]
    if lead.ndim < 2 or (lead.ndim == 2 and len(lead) == 1 and not time_along):
        lead = lead.reshape(-1, 1)
    elif _runs_across(lead, stamps, source, time_along, channels):
        for name, array in usable.items():
            if array.ndim == lead.ndim and array.shape[-1] == lead.shape[-1]:
                usable[name] = array.swapaxes(-1, -2)
        lead = lead.swapaxes(-1, -2)
    shape = lead.shape[:-1]
    check_limit(source, prod(shape[:-1]), MAX_SEQUENCES, "sequences")
    check_limit(source, prod(shape), MAX_VALUES, "rows")

    names: list[str] = []
    columns: list[np.ndarray] = []
    for name, array in usable.items():
        lined_up = _lined_up(array, shape)
        if isinstance(lined_up, str):
            unusable[name] = lined_up
            continue
        width = lined_up.shape[-1]
        if len(names) + width > MAX_COLUMNS:
            raise TableError(
                f"{source}: shape {array.shape} is past the limit of {MAX_COLUMNS:,} columns. "
                "Time must run down the rows"
            )
        columns += [lined_up[..., n] for n in range(width)]
        if not name:
            names += [str(n + 1) for n in range(width)]
        else:
            names += [name] if width == 1 else [f"{name}_{n}" for n in range(width)]
    return Table(source, names, columns, shape, named="" not in usable, unusable=unusable)


def _runs_across(
    lead: np.ndarray,
    stamps: list[np.ndarray],
    source: str,
    time_along: str | None,
    channels: int | None,
) -> bool:
    """Whether time runs along the last axis of the measurements, and not the one before it."""
    if time_along:
        return time_along == "columns"
    rows, columns = lead.shape[-2:]
    lengths = {array.size // n for array in stamps for n in {1, prod(lead.shape[:-2])}}
    if rows in lengths or columns in (1, channels):
        return False
    if columns in lengths:
        return True
    if rows == channels:
        warn(f"{source}: shape {lead.shape} is read as {columns} steps of {rows} channels")
        return True
    if columns > rows:
        doubt_orientation(source, lead.shape)
    return False


def doubt_orientation(source: str, shape: tuple[int, ...]) -> None:
    rows, columns = shape[-2:]
    warn(
        f"{source}: shape {shape} may be {rows} steps of {columns} channels, or {columns} steps of "
        f"{rows}. Give --time-along rows for the first, or --time-along columns for the second",
        OrientationWarning,
    )


def _names(array: str, pattern: str) -> bool:
    return bool(
        canonical(array) == canonical(pattern)
        or numbered(array, [pattern])
        or matching(pattern, [array, f"{array}_0"])
    )


def _fields(arrays: Arrays) -> Arrays:
    flat: Arrays = {}
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and array.dtype.names:
            flat |= {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}
        else:
            flat[name] = array
    return flat


def _plain(array: np.ndarray | str) -> np.ndarray | str:
    if isinstance(array, str):
        return array
    if array.ndim > 3 or not array.size:
        return f"has shape {array.shape}, not (T,), (T, n) or (N, T, n)"
    if array.dtype.kind in "biufT":
        return array
    try:
        if array.dtype.kind == "m":
            return array / np.timedelta64(1, "s")
        if array.dtype.kind in "USM":
            return array.astype(str).astype(TEXT)
    except (ValueError, TypeError, OverflowError):
        pass
    return f"holds {array.dtype}, not real numbers"


def _lined_up(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | str:
    """The array with one axis for each of `shape` and one for its columns, or why it has none."""
    is_vector = array.size == max(array.shape, default=1)
    if array.size == 1:
        return array.reshape((1,) * (len(shape) + 1))
    if len(shape) == 1:
        if is_vector and array.size == shape[0]:
            return array.reshape(-1, 1)
        if array.ndim == 2 and len(array) in (1, shape[0]):
            return array
    elif array.ndim > 1 and all(n in (1, m) for n, m in zip(array.shape, shape, strict=False)):
        return array if array.ndim == 3 else array[..., None]
    elif is_vector and array.size in shape:
        if shape[0] == shape[1]:
            return "may hold a value per sequence or per step: save it as (N, 1) or (1, T)"
        return array.reshape((-1, 1, 1) if array.size == shape[0] else (1, -1, 1))
    steps = f"{shape[0]} steps" if len(shape) == 1 else f"{shape[0]} sequences of {shape[1]} steps"
    return f"has shape {array.shape}, which does not fit the measurements' {steps}"
