"""The known half of the problem: y = h(x) + noise."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .reals import AnyArray, Numbers, numbers
from .retracing import Static, retrace

_STATIC = ("state_dim", "angles", "state_angles", "dof")
# Checkpoints hash the leaves by their position here, so new ones go at the end.
_DYNAMIC = ("noise_var", "noise_cov", "parameters")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Sensor:
    """A measurement function and its noise. A pytree whose leaves are the noise and `parameters`.

    Args:
        h: any JAX function from a state (m,) to a noise-free measurement (n,). Where `context=`
            is passed to a filter or loss, it is called as `h(state, context_t)`.
        state_dim: m.
        noise_var: the noise variance, a scalar or one value per channel.
        noise_cov: a full (n, n) noise covariance, in place of `noise_var`.
        angles: channels of the measurement, in radians, whose residuals wrap at ±π.
        state_angles: components of the state, in radians, that wrap at ±π.
        dof: if given, each channel's noise is Student's t with this many degrees of freedom, which
            tolerates outliers. 4 is a good start. `noise_var` is then the variance of the ordinary
            measurements, and the squared scale is `noise_var * dof / (dof + 2)`.
        parameters: named real arrays, such as an anchor's position or a gain. `h` gets them as
            keywords: `h(state, **parameters)` or `h(state, context_t, **parameters)`.
    """

    h: Callable[..., Array]
    state_dim: int
    noise_var: Any = None
    noise_cov: Any = None
    angles: Sequence[int] = ()
    state_angles: Sequence[int] = ()
    dof: float | None = None
    parameters: Mapping[str, Numbers] | None = None

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise TypeError(f"h must be a function of the state, not {type(self.h).__name__}")
        if not isinstance(self.state_dim, int | np.integer) or self.state_dim < 1:
            raise ValueError(f"state_dim must be a positive integer, not {self.state_dim!r}")
        if self.noise_var is not None and self.noise_cov is not None:
            raise ValueError("give noise_var or noise_cov, not both")
        if self.dof is not None and self.noise_cov is not None:
            raise ValueError(
                "heavy-tailed noise (dof) is per channel: use noise_var, not noise_cov"
            )
        vars(self).update(
            state_dim=int(self.state_dim),
            noise_var=None if self.noise_var is None else _checked_variances(self.noise_var),
            noise_cov=None if self.noise_cov is None else _checked_covariance(self.noise_cov),
            angles=_checked_indices("angles", self.angles),
            state_angles=_checked_indices("state_angles", self.state_angles),
            dof=None if self.dof is None else _checked_dof(self.dof),
            parameters=_checked_parameters(self.h, self.parameters),
        )
        if any(index >= self.state_dim for index in self.state_angles):
            raise ValueError(
                f"state_angles={self.state_angles} is out of range for state_dim={self.state_dim}"
            )

    def measure(self, state: Array, context: AnyArray | None = None) -> Array:
        """The noise-free measurement (n,) of one state (m,)."""
        arguments = (state,) if context is None else (state, context)
        named = {
            name: jnp.asarray(value, jnp.result_type(state, 0.0))
            for name, value in (self.parameters or {}).items()
        }
        # An accelerator would otherwise round the factors of h's matrix products to 8 or 11 bits.
        with jax.default_matmul_precision("highest"):
            output = self.h(*arguments, **named)
        return jnp.atleast_1d(jnp.asarray(output, dtype=state.dtype))

    def tree_flatten(self) -> tuple[list[object], tuple[object, ...]]:
        static = Static(self.h), *(vars(self)[name] for name in _STATIC)
        return [vars(self)[name] for name in _DYNAMIC], static

    @classmethod
    def tree_unflatten(cls, static: Sequence[Any], leaves: Sequence[object]) -> "Sensor":
        # JAX rebuilds pytrees around placeholders, which must skip validation.
        sensor = object.__new__(cls)
        vars(sensor).update(zip(_STATIC, static[1:], strict=True), h=static[0].function)
        vars(sensor).update(zip(_DYNAMIC, leaves, strict=True))
        return sensor


def reading_shape(
    sensor: Sensor, context: AnyArray | jax.ShapeDtypeStruct | None
) -> tuple[int, ...]:
    """That of h as it is now. Code that was compiled with other values in h is dropped."""
    static = Static(sensor.h), sensor.state_dim, (), (), None
    bare = Sensor.tree_unflatten(static, (None, None, sensor.parameters))
    state = jax.ShapeDtypeStruct((sensor.state_dim,), jnp.result_type(float))
    return retrace(Sensor.measure, bare, state, context).shape


def wrap(values: Array, angles: Sequence[int], axis: int = -1) -> Array:
    """Bring the entries `angles` along `axis` into [-π, π], leaving the rest alone."""
    if not angles:
        return values
    shape = [1] * values.ndim
    shape[axis] = values.shape[axis]
    is_angle = np.isin(np.arange(values.shape[axis]), angles).reshape(shape)
    return jnp.where(is_angle, values - 2 * np.pi * jnp.round(values / (2 * np.pi)), values)


def check_positive(noise_var: Numbers) -> None:
    """Refuse variances that are not positive and finite. Traced values cannot be looked at."""
    if isinstance(noise_var, jax.core.Tracer):
        return
    values = np.asarray(noise_var, dtype=float)
    bad = values[~(np.isfinite(values) & (values > 0))]
    if bad.size:
        raise ValueError(f"noise_var must be positive and finite, but it holds {bad[0]:g}")


def _as_floats(name: str, values: Numbers) -> AnyArray:
    # NumPy keeps the user's precision, and making a sensor does not start JAX's backend.
    array = numbers(name, values)
    return array if isinstance(array, jax.core.Tracer) else np.array(array, dtype=float)


def _checked_dof(dof: float) -> float:
    """A Python number, which can be hashed and saved, as NumPy's and JAX's scalars cannot."""
    value = np.asarray(dof)
    if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(f"dof must be positive and finite, not {dof!r}")
    return int(value) if value.dtype.kind in "iu" else float(value)


def _checked_parameters(
    h: Callable[..., Array], parameters: Mapping[str, Numbers] | None
) -> dict[str, AnyArray] | None:
    if parameters is None:
        return None
    if not isinstance(parameters, Mapping) or not all(
        isinstance(name, str) and name.isidentifier() for name in parameters
    ):
        raise TypeError("parameters must map the names of h's keyword arguments to arrays")
    try:
        inspect.signature(h).bind_partial(None, **parameters)
    except TypeError as error:
        raise TypeError(f"h cannot be called as h(state, **parameters): {error}") from None
    except ValueError:  # a compiled function may have no signature to read
        pass
    checked = {name: _as_floats(f"parameters[{name!r}]", parameters[name]) for name in parameters}
    for name, value in checked.items():
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise ValueError(f"parameters[{name!r}] must be finite")
    return checked or None


def _checked_variances(stated: Numbers) -> AnyArray:
    noise_var = _as_floats("noise_var", stated)
    if noise_var.ndim > 1:
        raise ValueError(
            f"a sensor's noise_var is a scalar or one value per channel, not {noise_var.shape}. "
            "Use noise_cov= for a full covariance, or pass noise_var= to fit or filter for a "
            "variance that changes between steps or sequences"
        )
    check_positive(noise_var)
    return noise_var


def _checked_covariance(noise_cov: Numbers) -> AnyArray:
    cov = _as_floats("noise_cov", noise_cov)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(f"noise_cov must be a square matrix, not of shape {cov.shape}")
    if isinstance(cov, np.ndarray):
        valid = bool(np.isfinite(cov).all() and (np.diag(cov) > 0).all())
        if valid:
            correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
            symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
            valid = symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-7
        if not valid:
            raise ValueError("noise_cov must be finite, symmetric and positive definite")
    return cov


def _checked_indices(name: str, indices: Sequence[int]) -> tuple[int, ...]:
    values = np.atleast_1d(np.asarray(indices))
    if values.size and (values.dtype.kind not in "iu" or (values < 0).any()):
        raise ValueError(f"{name} must list indices counted from zero, not {indices!r}")
    return tuple(sorted({int(index) for index in values}))
