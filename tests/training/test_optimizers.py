"""Which optimiser trains the hidden matrices, as seen from the steps that it takes."""

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._training import optimizers


@pytest.mark.parametrize(
    ("method", "version", "orthogonal"),
    [("default", 2, True), ("default", 1, False), ("paper", 2, False)],
)
def test_only_the_default_evens_out_the_directions_of_a_step(
    untrained, method, version, orthogonal
):
    model = untrained(pdanse.Sensor(lambda x: x, 2, 1.0), 2, method, steps=100, weight_decay=0.0)
    rng = np.random.default_rng(0)
    gradient = {"hidden": {"kernel": np.float32(1 + rng.normal(size=(12, 8)) / 4)}}
    optimizer = optimizers.default_for(model, version)
    step, _ = jax.jit(optimizer.update)(gradient, optimizer.init(gradient), gradient)
    sizes = np.linalg.svd(step["hidden"]["kernel"], compute_uv=False)
    # Adam's first step is the gradient's sign, which here has rank one.
    assert (sizes[-1] > sizes[0] / 2) == orthogonal
    assert np.vdot(step["hidden"]["kernel"], gradient["hidden"]["kernel"]) < 0
