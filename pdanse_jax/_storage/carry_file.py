"""Save and restore a carry, so that a filter can go on in another process."""

import jax
import jax.numpy as jnp
import numpy as np

from .._core.model import Model
from .._inference.carry import Carry, init
from . import tensor_file
from .tensor_file import PathLike

_KIND = "pdanse-jax carry"
_VERSION = 1


def save_carry(path: PathLike, carry: Carry) -> None:
    """Write a carry, or a batch of them, to one file, whole or not at all."""
    if not isinstance(carry, Carry):
        raise TypeError(
            f"save_carry takes a carry from init, step or filter, not a {type(carry).__name__}"
        )
    tensor_file.write(path, _KIND, _VERSION, {}, jax.device_get(carry)._asdict())


def load_carry(path: PathLike, model: Model) -> Carry:
    """Read a carry that `model` gave, before or after it was itself saved and loaded."""
    own = init(model)
    arrays = tensor_file.read(path, _KIND, _VERSION)[1]
    if arrays.keys() != set(Carry._fields):
        raise ValueError(f"{path} is damaged: it does not hold {', '.join(Carry._fields)}")
    memory, time, signature = (arrays[name] for name in Carry._fields)
    if memory.shape[-1:] != own.memory.shape or (signature != own.signature).any():
        raise ValueError(
            f"{path} is a carry of another model: load that model, or start with init(model)"
        )
    if np.isnan(memory).any():
        raise ValueError(f"{path} holds a carry that is not finite: start with init(model)")
    return Carry(
        jnp.asarray(memory, own.memory.dtype),
        jnp.asarray(time, own.time.dtype),
        signature if signature.ndim else own.signature,  # which step recognises at no cost
    )
