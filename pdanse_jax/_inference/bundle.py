"""A model whose small arrays share one buffer, since every argument adds to the cost of a call."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._core.measurement import _DYNAMIC, Sensor
from .._core.model import Design, Model

# A longer array takes longer to copy out of the buffer than to pass on its own.
_LARGEST = 4096
_dynamic = attrgetter(*_DYNAMIC)


class Layout(NamedTuple):
    """All of a model but its arrays."""

    design: Design
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...] | None, ...]  # None for an array that is kept apart
    sensor: tuple[object, ...]


def bundled(model: Model) -> tuple[Layout, tuple[Array, ...]]:
    """The sensor's arrays are left out: they belong to the user, who may change its parameters."""
    leaves, structure = jax.tree.flatten((model.params, model.scaling))
    dtype = jnp.result_type(model.scaling.y_scale)
    shapes = tuple(
        np.shape(leaf) if jnp.result_type(leaf) == dtype and np.size(leaf) <= _LARGEST else None
        for leaf in leaves
    )
    pairs = list(zip(leaves, shapes, strict=True))
    small = [np.asarray(leaf, dtype).ravel() for leaf, shape in pairs if shape is not None]
    apart = [leaf for leaf, shape in pairs if shape is None]
    layout = Layout(model.design, structure, shapes, model.sensor.tree_flatten()[1])
    return layout, jax.device_put((np.concatenate(small), *apart))


def sensor_arrays(model: Model) -> tuple[object, ...]:
    """The leaves of `Sensor.tree_flatten`, which is too slow to call on every step."""
    return _dynamic(model.sensor)


def opened(layout: Layout, arrays: Sequence[Array], of_sensor: Sequence[object]) -> Model:
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes if shape is not None])
    parts, apart = iter(jnp.split(arrays[0], ends[:-1])), iter(arrays[1:])
    leaves = [next(apart) if one is None else next(parts).reshape(one) for one in layout.shapes]
    params, scaling = jax.tree.unflatten(layout.structure, leaves)
    return Model(params, scaling, Sensor.tree_unflatten(layout.sensor, of_sensor), layout.design)
