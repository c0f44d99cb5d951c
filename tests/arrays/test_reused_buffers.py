"""JAX reads a suitably aligned NumPy array in place, and later than the call that was given it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._core.reals import numbers

KEY = jax.random.key(0)
SENSOR = pdanse.Sensor(lambda x, context: x + context, 2, 0.1)


def aligned(shape):
    spare = np.zeros(np.prod(shape) + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: np.prod(shape)].reshape(shape)


@pytest.mark.parametrize("shape", [(2,), (50, 2)], ids=["step", "chunks"])
@pytest.mark.parametrize("name", ["y", "inputs", "context", "noise_var"])
def test_a_buffer_may_be_refilled_as_soon_as_the_call_returns(untrained, name, shape):
    model = untrained(SENSOR, 2, "paper", inputs=2, context=np.zeros(2))
    values = np.random.default_rng(0).uniform(1, 2, (200, *shape)).astype(np.float32)
    fixed = dict.fromkeys(["y", "inputs", "context", "noise_var"], values[0])

    def means(give):
        carry, found = pdanse.init(model), []
        for value in values:
            call = pdanse.step if len(shape) == 1 else pdanse.filter
            carry, estimate = call(KEY, model, carry=carry, **fixed | {name: give(value)})
            found.append(estimate.mean)
        return np.array(found)

    def refilled(value):
        buffer[:] = value
        return buffer

    buffer = aligned(shape)
    assert_array_equal(means(refilled), means(np.copy))


@pytest.mark.parametrize(("dtype", "wide"), [("f4", False), ("i4", False), ("f8", True)])
def test_no_array_that_jax_could_read_in_place_is_passed_on(dtype, wide):
    values = np.ones(4, dtype)
    with jax.enable_x64(wide):
        for given in (values, np.ma.masked_array(values), memoryview(values)):
            assert not np.shares_memory(numbers("y", given), values)
