"""A model whose small arrays share one buffer, since every argument adds to the cost of a call."""

import math
import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._core.measurement import Sensor
from .._core.model import Design, Model

# A longer array takes longer to copy out of the buffer than to pass on its own.
_LARGEST = 4096


class _Layout(NamedTuple):
    design: Design
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...] | None, ...]  # None for an array that is kept apart


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundle:
    """The sensor is left as it is: it belongs to the user, who may change its parameters."""

    buffer: Array
    apart: list[Array]
    sensor: Sensor
    layout: _Layout = field(metadata={"static": True})

    def opened(self) -> Model:
        design, structure, shapes = self.layout
        ends = np.cumsum([math.prod(shape) for shape in shapes if shape is not None])
        parts, apart = iter(jnp.split(self.buffer, ends[:-1])), iter(self.apart)
        leaves = [next(apart) if shape is None else next(parts).reshape(shape) for shape in shapes]
        params, scaling = jax.tree.unflatten(structure, leaves)
        return Model(params, scaling, self.sensor, design)


_bundles: weakref.WeakKeyDictionary[Model, Bundle] = weakref.WeakKeyDictionary()


def bundled(model: Model) -> Bundle:
    """Made once for each model, so call it only outside JAX's transformations."""
    if (known := _bundles.get(model)) is not None:
        return known
    leaves, structure = jax.tree.flatten((model.params, model.scaling))
    dtype = jnp.result_type(model.scaling.y_scale)
    shapes = tuple(
        np.shape(leaf) if jnp.result_type(leaf) == dtype and np.size(leaf) <= _LARGEST else None
        for leaf in leaves
    )
    pairs = list(zip(leaves, shapes, strict=True))
    small = [np.asarray(leaf, dtype).ravel() for leaf, shape in pairs if shape is not None]
    apart = [leaf for leaf, shape in pairs if shape is None]
    buffer, layout = jax.device_put(np.concatenate(small)), _Layout(model.design, structure, shapes)
    bundle = _bundles[model] = Bundle(buffer, apart, model.sensor, layout)
    return bundle
