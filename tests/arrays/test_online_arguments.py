"""`step` passes plain arrays straight to compiled code, and must still read all others."""

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._inference import single_kernel

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "y", [np.array([1, np.nan], ">f4"), np.array([1, None]), np.ma.masked_equal([1, 9], 9)]
)
def test_step_reads_a_row_as_the_plain_one(untrained, y):
    model = untrained(pdanse.sensors.linear(np.eye(2), 1.0), 2, "danse")
    found, expected = (
        pdanse.step(KEY, model, pdanse.init(model), row)[1] for row in (y, np.array([1, np.nan]))
    )
    np.testing.assert_array_equal(found.mean, expected.mean)


def test_a_legacy_key_takes_the_single_kernel(untrained, monkeypatch):
    verdicts, fits = [], single_kernel._fits
    monkeypatch.setattr(
        single_kernel, "_fits", lambda *a: verdicts.append(fits(*a)) or verdicts[-1]
    )
    model = untrained(pdanse.sensors.cubic(1, 1.0), 1, "paper", hidden_size=5)
    legacy, typed = (
        pdanse.step(key, model, pdanse.init(model), np.ones(1))[1]
        for key in (jax.random.PRNGKey(0), KEY)
    )
    np.testing.assert_allclose(legacy.mean, typed.mean, rtol=1e-5)
    assert verdicts and all(verdicts) and not single_kernel._refused
