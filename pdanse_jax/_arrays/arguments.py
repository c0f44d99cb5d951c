"""Check users' arrays and bring them to one shape."""

from collections.abc import Sequence
from typing import TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .._core.measurement import Sensor, check_positive, reading_shape
from .._core.reals import AnyArray, Listed, Numbers, numbers
from .._core.row import Row
from .._update.likelihood import channel_variances
from .narrowing import check_narrowing

Entry = TypeVar("Entry")
Entries = Sequence[Numbers | None]


def is_ragged(y: object) -> bool:
    """Whether `y` is a list of sequences, and not one array written as nested lists."""
    # MATLAB's cell arrays arrive as arrays of objects.
    listed = isinstance(y, Listed) or (
        isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1
    )
    return listed and _rank(y) >= 3


def _rank(values: object) -> int:
    """The number of axes, going by first entries, so that nothing is converted."""
    if isinstance(values, np.ndarray) and values.dtype == object and values.size:
        return values.ndim + _rank(values.flat[0])
    if isinstance(values, Listed):
        return 1 + (_rank(values[0]) if values else 0)
    return getattr(values, "ndim", 0)


@overload
def per_sequence(  # type: ignore[overload-overlap]
    name: str, values: list[Entry], count: int
) -> Sequence[Entry]: ...
@overload
def per_sequence(name: str, values: Numbers | None, count: int) -> Entries: ...
def per_sequence(name: str, values: object, count: int) -> Sequence[object]:
    """One entry for each sequence of a list."""
    if values is None:
        return [None] * count
    entries = cast(Entries, values)
    if _rank(values) == 0 or len(entries) != count:
        raise ValueError(f"y is a list of {count} sequences, so {name} needs one entry for each")
    return entries


def _noise_per_sequence(noise_var: Numbers | None, y: Sequence[Numbers]) -> Entries:
    """A list and an array are read alike: by sequence if they have an entry for each."""
    listed, entries = isinstance(noise_var, Listed), cast(Entries, noise_var)
    rank = 1 + max(map(_rank, entries), default=0) if listed else _rank(noise_var)
    if rank == 1 and len(entries) == len(y) > 1 and numbers("y", y[0]).shape[-1] == len(y):
        raise _ambiguous_noise((len(y),), "channel")
    if rank == 0 or (rank == 1 and len(entries) != len(y)):
        return [noise_var] * len(y)
    if len(entries) == 1 and rank == 2:  # one row of channels for all
        return [entries[0]] * len(y)
    return per_sequence("noise_var", noise_var, len(y))


def aligned_noise(noise_var: Numbers, shape: tuple[int, ...]) -> AnyArray:
    """`noise_var` raised to the rank of y's `shape`, against which it must broadcast."""
    given = _reals("noise_var", noise_var)
    raised = (1,) * (len(shape) - given.ndim) + given.shape
    if len(raised) > len(shape) or any(a not in (1, b) for a, b in zip(raised, shape, strict=True)):
        hint = f"; one for each sequence is {(shape[0], 1, 1)}" if len(shape) == 3 else ""
        raise ValueError(f"noise_var {given.shape} does not broadcast against y {shape}{hint}")
    if len(shape) > max(given.ndim, 2) and given.ndim and len(given) == shape[0] > 1:
        raise _ambiguous_noise(given.shape, "channel" if given.ndim == 1 else "step")
    return given.reshape(raised)


def _ambiguous_noise(shape: tuple[int, ...], other: str) -> ValueError:
    count, channels = shape[0], shape[1] if len(shape) > 1 else 1
    return ValueError(
        f"noise_var of shape {shape} is ambiguous: it may go by sequence or by {other}, as y has "
        f"{count} of each. Use the shape {(count, 1, channels)} for sequences, or {(1, *shape)} "
        f"for {other}s"
    )


def split_rows(
    y: Sequence[Numbers],
    noise_var: Numbers | None,
    inputs: Numbers | None,
    context: Numbers | None,
    dt: Numbers | None = None,
) -> list[Row]:
    """The arguments that go with each sequence of the list `y`."""
    return [
        Row(*parts)
        for parts in zip(
            y,
            _noise_per_sequence(noise_var, y),
            per_sequence("inputs", inputs, len(y)),
            per_sequence("context", context, len(y)),
            [dt] * len(y) if np.isscalar(dt) else per_sequence("dt", dt, len(y)),
            strict=True,
        )
    ]


def checked_rows(sensor: Sensor, rows: Row, *, min_ndim: int, needs_noise: bool = True) -> Row:
    """`rows` in the users' layout, y (..., n), with `noise_var` raised to the rank of y."""
    y = _reals("y", rows.y)
    if y.ndim < min_ndim or y.size == 0:
        expected = (
            "(n,)" if min_ndim == 1 else "(T, n) or (N, T, n); use y[:, None] for one channel"
        )
        raise ValueError(f"y has shape {y.shape}, but must be non-empty and {expected}")
    leading, channels = y.shape[:-1], y.shape[-1]

    noise_var = rows.noise_var
    if noise_var is not None:
        noise_var = aligned_noise(noise_var, y.shape)
        if is_concrete(noise_var, y) and not np.all(np.isfinite(noise_var) & (noise_var > 0)):
            check_positive(np.broadcast_to(noise_var, y.shape)[np.isfinite(y)])
    elif needs_noise or sensor.noise_var is not None or sensor.noise_cov is not None:
        stated = sensor.noise_var if sensor.noise_cov is None else sensor.noise_cov
        if stated is None:
            channel_variances(sensor)
        size = len(stated) if np.ndim(stated) else 1
        if size != channels and (size != 1 or sensor.noise_cov is not None):
            raise ValueError(f"the sensor's noise is for {size} channels, but y has {channels}")

    inputs = per_step("inputs", rows.inputs, leading)
    if inputs is not None:
        inputs = inputs.reshape(*leading, -1)
        if is_concrete(inputs) and not np.isfinite(inputs).all():
            raise ValueError("inputs must be finite at every step; only y and states may hold NaN")
    context = per_step("context", rows.context, leading)
    if context is not None and is_concrete(context, y):
        broken = ~np.isfinite(np.reshape(context, (*leading, -1))).all(-1)
        if (broken & np.isfinite(y).all(-1)).any():
            raise ValueError("context must be finite at every step where y is complete")

    _check_sensor(sensor, channels, context, len(leading))
    return Row(y, noise_var, inputs, context, checked_dt(rows.dt, leading))


def checked_dt(dt: Numbers | None, leading: tuple[int, ...]) -> AnyArray | None:
    """Time steps of shape `leading`. One number stands for all of them."""
    if dt is None:
        return None
    steps = numbers("dt", dt)
    if steps.shape not in ((), leading):
        raise ValueError(
            f"dt has shape {steps.shape}, but must be one number or of shape {leading}"
        )
    if not is_concrete(steps):
        return jnp.broadcast_to(steps.astype(float), leading)
    steps = np.asarray(steps, float)
    if (bad := steps[~(np.isfinite(steps) & (steps >= 0))]).size:
        raise ValueError(
            f"dt must be finite and not negative, but it holds {bad[0]:g}. It is the time since "
            "the previous step; give a sequence's first step any usual value"
        )
    return np.broadcast_to(steps, leading)


def check_count(name: str, value: object) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be static under jit: use static_argnames={name!r}")
    if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
        raise ValueError(f"{name} must be a positive integer, not {value!r}")


def check_measurement_precision(sensor: Sensor, rows: Row, dtype: DTypeLike) -> None:
    """Refuse measurements whose typical size leaves `dtype` too coarse for their noise."""
    variances = rows.noise_var
    if variances is None:
        variances = sensor.noise_var if sensor.noise_cov is None else np.diag(sensor.noise_cov)
    if not all(getattr(part, "is_fully_addressable", True) for part in (rows.y, variances)):
        return
    stride = max(1, rows.y.shape[-2] // 32)
    y, variances = (
        np.broadcast_to(part, rows.y.shape)[..., ::stride, :] for part in (rows.y, variances)
    )
    y, variances = (np.ma.masked_invalid(part.reshape(-1, y.shape[-1])) for part in (y, variances))
    typical, variance = (np.ma.median(part, axis=0) for part in (np.abs(y), variances))
    check_precision("y", typical.filled(0), np.sqrt(variance.filled(1).clip(0)), dtype)


def check_precision(name: str, values: AnyArray, resolution: AnyArray, dtype: DTypeLike) -> None:
    """Refuse `values` (..., n) that `dtype` would round by a noticeable part of `resolution`."""
    rounding = np.abs(values) * float(jnp.finfo(dtype).eps)
    if (too_coarse := rounding > resolution / 2).any():
        worst = np.abs(np.broadcast_to(values, too_coarse.shape)[too_coarse]).max()
        raise ValueError(
            f"{name} reaches {worst:.3g}, where {np.dtype(dtype).name} cannot hold differences as "
            "small as the noise. Subtract a nearby origin from the data and in h, or turn on "
            "float64 (JAX_ENABLE_X64=1) and pass float64 data"
        )


def is_concrete(*arrays: object) -> bool:
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


def _reals(name: str, values: Numbers) -> AnyArray:
    """Quantities, whose integers JAX must not cut down to 32 bits."""
    array = numbers(name, values)
    wide = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize > 4
    return array.astype(float) if wide else array


def single_row(row: Row) -> Row:
    """One step's arguments as arrays, with the checks that cannot be made once they are traced."""
    y = _reals("y", row.y)
    noise_var = None if row.noise_var is None else _reals("noise_var", row.noise_var)
    if noise_var is not None and is_concrete(y) and np.isfinite(y).all():
        check_positive(noise_var)
    inputs, context = per_step("inputs", row.inputs, ()), per_step("context", row.context, ())
    return Row(y, noise_var, inputs, context, checked_dt(row.dt, ()))


def per_step(name: str, values: Numbers | None, leading: tuple[int, ...]) -> AnyArray | None:
    """Values that go with each step of y, and that JAX's types can hold."""
    if values is None:
        return None
    array = numbers(name, values)
    if array.shape[: len(leading)] != leading:
        raise ValueError(f"{name} has shape {array.shape}, but must begin with y's {leading}")
    if isinstance(array, np.ndarray):
        check_narrowing(name, array, len(leading))
    return array


def _check_sensor(
    sensor: Sensor, channels: int, contexts: AnyArray | None, leading_ndim: int
) -> None:
    context = None
    if contexts is not None:
        context = jax.ShapeDtypeStruct(contexts.shape[leading_ndim:], jnp.result_type(contexts))
    try:
        shape = reading_shape(sensor, context)
    except (TypeError, ValueError, IndexError) as error:
        call = "h(state)" if context is None else "h(state, context)"
        cause = str(error).splitlines()[0].rstrip(".")
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            cause += ". Write h with jax.numpy, not NumPy or math, and jnp.where in place of `if`"
        raise ValueError(
            f"{call} failed for a state of shape ({sensor.state_dim},): {cause}"
        ) from error
    if shape != (channels,):
        raise ValueError(f"h returns shape {shape}, but y has {channels} channels in its last axis")
    if any(index >= channels for index in sensor.angles):
        raise ValueError(f"angles={sensor.angles} is out of range for {channels} channels")
