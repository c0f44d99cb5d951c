"""The model that training starts from, for a state that is not on a grid."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import jit_small_matrices
from .._core.measurement import Sensor
from .._core.method import Method, sized
from .._core.model import Design, Model, Scaling
from .._recurrent.prediction import initial_params
from . import annealing, scaling
from .windows import Recordings

_initial_params = jit_small_matrices(initial_params)


def build(
    key: Array,
    rng: np.random.Generator,
    sensor: Sensor,
    data: Recordings,
    method: Method,
    units: Scaling,
    learn_noise: bool,
) -> Model:
    """A motion model has no parameters yet: `survey.prepare` gives it those."""
    by_component = (
        method.proposal_iterations > 0
        and method.bound == "weighted"
        and sized(method, sensor.state_dim, False).covariance == "diagonal"
        and scaling.acts_by_component(rng, sensor, data, units)
    )
    design = Design(sized(method, sensor.state_dim, by_component), by_component, learn_noise)
    model = Model({}, units, sensor, design)
    if method.motion:
        return model
    params = _initial_params(key, model)
    if learn_noise:
        params["log_noise"] = jnp.zeros_like(units.y_scale)
    model = replace(model, params=params)
    return annealing.started(model, data) if method.schedule == "annealed" else model
