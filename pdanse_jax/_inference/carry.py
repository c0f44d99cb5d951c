"""What a filter keeps between calls."""

import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import arguments
from .._core.gaussian import Gaussian
from .._core.measurement import reading_shape
from .._core.model import Model
from .._core.reals import AnyArray, numbers
from .engines import Memory, engine, require_motion, starting_at
from .precision import checked_model

_signatures: weakref.WeakKeyDictionary[Model, np.ndarray] = weakref.WeakKeyDictionary()


class Carry(NamedTuple):
    """What `step`, and `filter` in chunks, keep between calls. Its contents are internal."""

    memory: Array  # flat, as every separate array adds to the cost of a call
    time: Array
    signature: AnyArray  # of the model's weights; on the host, so that checking it costs nothing


def init(model: Model, initial: Gaussian | None = None) -> Carry:
    """The carry before the first measurement.

    Args:
        initial: what is known of the state at the first step, before its measurement: a mean (m,)
            and a covariance (m, m) or variances (m,). With 2m components it gives the rate too.
            Leading axes make a batch of carries.
    """
    model = checked_model(model)
    reading_shape(model.sensor, model.scaling.context)  # `step` has no time to look at h again
    if initial is None:
        return Carry._make((*_start(model, None), signature(model)))
    initial = _checked_initial(model, initial)
    if model.design.layout is not None or not model.method.feedback:
        require_motion(model, "a known initial state")
    if initial.mean.shape[-1] > model.sensor.state_dim:
        require_motion(model, "an initial rate")
    start, leading = _start, initial.mean.shape[:-1]
    for _ in leading:
        start = jax.vmap(start, (None, 0))
    mark = signature(model)
    mark = (np if isinstance(mark, np.ndarray) else jnp).broadcast_to(mark, leading)
    return Carry._make((*start(model, initial), mark))


def signature(model: Model) -> AnyArray:
    """A checksum of the weights."""
    if (known := _signatures.get(model)) is not None:
        return known
    leaves = jax.tree.leaves(model.params)
    xp = np if arguments.is_concrete(*leaves) else jnp
    bits = xp.concatenate([xp.asarray(leaf, xp.float32).ravel().view(xp.uint32) for leaf in leaves])
    checksum = (bits * xp.arange(1, 2 * len(bits), 2, dtype=xp.uint32)).sum(dtype=xp.uint32)
    if xp is np:
        checksum = _signatures[model] = np.asarray(checksum)
    return checksum


def check_carry(model: Model, carry: Carry) -> None:
    """Under a transformation only the carry's size can be checked, which `unpacked` does."""
    if not isinstance(carry, Carry):
        raise TypeError(
            f"carry must come from init, step or filter, not be a {type(carry).__name__}"
        )
    if isinstance(carry.signature, jax.core.Tracer) or carry.signature is (own := signature(model)):
        return
    if arguments.is_concrete(own) and (np.asarray(carry.signature) != own).any():
        raise ValueError("this carry is from another model; start with init(model)")


def packed(memory: Memory) -> Array:
    """(size, B)."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(memory)])


def unpacked(model: Model, flat: Array) -> Memory:
    blank = jax.eval_shape(lambda model: engine(model).blank_memory(model, flat.shape[-1]), model)
    leaves, structure = jax.tree.flatten(blank)
    ends = np.cumsum([np.prod(leaf.shape[:-1], dtype=int) for leaf in leaves])
    if flat.shape[:-1] != (ends[-1],):
        raise ValueError("this carry is from another model; start with init(model)")
    parts = zip(jnp.split(flat, ends[:-1]), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
    )


@jax.jit
def _start(model: Model, initial: Gaussian | None) -> tuple[Array, Array]:
    memory = engine(model).blank_memory(model, 1)
    if initial is not None:
        memory = starting_at(model, memory, jax.tree.map(lambda a: a[..., None], initial))
    return packed(memory)[:, 0], jnp.zeros((), jnp.uint32)


def _checked_initial(model: Model, initial: Gaussian) -> Gaussian:
    if not (isinstance(initial, tuple) and len(initial) == 2):
        raise TypeError("initial must be a Gaussian(mean, cov)")
    size = model.sensor.state_dim
    mean, cov = numbers("the initial mean", initial[0]), numbers("the initial cov", initial[1])
    if mean.shape[-1:] not in ((size,), (2 * size,)):
        raise ValueError(
            f"the initial mean has shape {mean.shape}, but must end in {size}, or in {2 * size} "
            "with the rate"
        )
    xp = np if arguments.is_concrete(mean, cov) else jnp
    if cov.shape in ((), mean.shape):
        cov = (
            xp.broadcast_to(cov, mean.shape)[..., None]
            * np.eye(mean.shape[-1])[(None,) * (mean.ndim - 1)]
        )
    if cov.shape != (*mean.shape, mean.shape[-1]):
        raise ValueError(
            f"the initial cov has shape {cov.shape}, but must be {(*mean.shape, mean.shape[-1])}, "
            f"or {mean.shape} for variances alone"
        )
    if xp is np:
        mean, cov = np.asarray(mean, float), np.asarray(cov, float)
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ValueError("the initial state must be finite; give a wide variance where unknown")
        # Each component has its own units, so a wide one must not excuse a fault in another.
        deviation = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1))) + 1e-100
        scaled = cov / deviation[..., None] / deviation[..., None, :]
        if np.abs(scaled - scaled.mT).max() > 1e-4 or np.linalg.eigvalsh(scaled).min() < -1e-4:
            raise ValueError("the initial cov must be symmetric and positive semi-definite")
    dtype = model.scaling.state_scale.dtype
    return Gaussian(jnp.asarray(mean, dtype), jnp.asarray(cov, dtype))
