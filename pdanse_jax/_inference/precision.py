"""A model that was made before JAX's float64 was switched on or off."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import arguments
from .._core.model import Model


def checked_model(model: Model) -> Model:
    """`model`, in a precision in which it can run."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as fit(...).model, not {type(model).__name__}"
        )
    dtype = model.scaling.y_scale.dtype
    # A network alone stays in float32 whatever JAX allows.
    stays = dtype == jax.dtypes.canonicalize_dtype(float) or (
        dtype == np.float32 and not model.method.motion
    )
    return model if stays else in_running_precision(model)


def in_running_precision(model: Model) -> Model:
    check_range(model, "the model's state")
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float if leaf.dtype.kind == "f" else None), model
    )


def check_range(model: Model, name: str) -> None:
    """Refuse a float64 model whose state would be lost in JAX's float32."""
    centre, scale = model.scaling.state_centre, model.scaling.state_scale
    is_narrowed = centre.dtype != jax.dtypes.canonicalize_dtype(centre.dtype)
    if is_narrowed and arguments.is_concrete(centre, scale):
        arguments.check_precision(name, np.asarray(centre), np.asarray(scale) / 200, np.float32)
