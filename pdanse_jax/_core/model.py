"""A trained filter, as a pytree."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from .measurement import Sensor
from .method import Method


class Scaling(NamedTuple):
    """What the training data says about units and ranges, in NumPy or JAX arrays."""

    y_centre: Any  # (n,)
    y_scale: Any  # (n,)
    y_limit: Any  # (n,): a measurement further than this from the centre is absurd
    state_centre: Any  # (m,)
    state_scale: Any  # (m,)
    state_obscurity: Any  # (m,): 1 where neither labels nor measurements say much, else 0
    state_clarity: Any  # (m,): 1 where there are no labels but measurements say it all, else 0
    input_centre: Any  # (k,)
    input_scale: Any  # (k,)
    longest_gap: Any  # (): the network has not learned to predict further ahead than this
    context: Any = None  # one step's, with which h can be called


class Design(NamedTuple):
    """The part of a model that is fixed at compile time."""

    method: Method
    by_component: bool  # the prior is diagonal and channel i depends on component i alone
    learned_noise: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained filter: make one with `fit` or `load`.

    `sensor` and `method` are there to be read; the other fields are internal.
    """

    params: dict[str, Any]
    scaling: Scaling
    sensor: Sensor
    design: Design = field(metadata={"static": True})

    @property
    def method(self) -> Method:
        return self.design.method

    def __repr__(self) -> str:
        return f"Model(state_dim={self.sensor.state_dim}, method={self.method})"
