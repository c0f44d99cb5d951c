import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdanse_jax import sensors

MATRIX = np.array([[1.0, 2.0, 0.0], [0.0, -1.0, 3.0]])
GRID = [(a, b) for a in np.linspace(-30, 30, 8) for b in np.linspace(-40, 40, 8)]
CASES = {
    "cubic": (sensors.cubic, lambda x: x * x * x),
    "rectified": (sensors.rectified, lambda x: (x + abs(x)) / 2),
    "linear": (lambda: sensors.linear(MATRIX.copy()), lambda x: MATRIX @ x),
    "camera": (
        sensors.camera,
        lambda x: [10 * np.exp(-((a - x[0]) ** 2 + (b - x[1]) ** 2) / (2 * x[2])) for a, b in GRID],
    ),
    "spherical": (
        sensors.spherical,
        lambda x: [np.linalg.norm(x), np.angle(x[0] + 1j * x[1]), np.arcsin(x[2] / 26)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_matches_its_formula_and_has_finite_gradients(name):
    make, formula = CASES[name]
    state = np.array([-6.0, 8.0, 24.0])
    awkward = [[0, 0, 0], [0, 0, 5], [1e-25, 0, 0], [1e-8, 0, 0], [3, -2, -4], [1e4, 1e4, 0.01]]
    h = make().h
    values, slopes = jax.jit(jax.vmap(lambda x: (h(x), jax.jacrev(h)(x))))(
        jnp.array(np.vstack([state, awkward]))
    )
    np.testing.assert_allclose(values[0], formula(state), rtol=1e-4, atol=1e-12)
    assert np.isfinite(values).all() and np.isfinite(slopes).all()


@pytest.mark.parametrize("name", CASES)
def test_two_calls_give_the_same_jit_cache_key(name):
    make, _ = CASES[name]
    assert jax.tree.structure(make()) == jax.tree.structure(make())


def test_linear_refuses_a_vector():
    with pytest.raises(ValueError, match="shape"):
        sensors.linear(np.ones(3))
