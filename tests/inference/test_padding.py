"""A single sequence is padded outside `jit`, so a jitted call shows what it must give."""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._inference.padding import rounded_up
from tests.motion import exact

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
DT = RNG.uniform(0.5, 2, 40)
Y = RNG.normal(exact.simulate(RNG, exact.GENTLE, DT)[:, :2], 0.1)
SENSOR = pdanse.Sensor(lambda state: state, 2, 0.01)


@pytest.fixture(scope="module")
def model(knowing):
    return knowing(exact.GENTLE, SENSOR, 2)


@pytest.mark.parametrize("call", [pdanse.smooth, partial(pdanse.forecast, horizon=2)])
def test_padding_leaves_no_mark_on_the_results(model, call):
    given = {"y": Y[:33], "dt": DT[:33], "noise_var": np.array([0.01, 0.02])}
    expected = jax.jit(call)(KEY, model, **given)
    chex.assert_trees_all_close(call(KEY, model, **given), expected, rtol=2e-3, atol=1e-5)


def test_chunks_of_any_length_give_the_result_of_one_call(model):
    carry, means = pdanse.init(model), []
    for rows in np.split(np.arange(40), [1, 4, 12, 19, 24, 30, 38]):
        carry, estimate = pdanse.filter(KEY, model, Y[rows], dt=DT[rows], carry=carry)
        means.append(estimate.mean)
    whole = jax.jit(pdanse.filter)(KEY, model, Y, dt=DT)
    chex.assert_trees_all_close(np.concatenate(means), whole.mean, atol=1e-4)
    assert carry.time == 40


def test_logs_of_similar_length_share_a_program(untrained):
    calls = []
    model = untrained(pdanse.Sensor(lambda state: calls.append(1) or state, 2, 0.01), 2)
    pdanse.filter(KEY, model, Y)
    for length in (33, 37):
        calls.clear()
        assert pdanse.filter(KEY, model, Y[:length]).mean.shape == (length, 2)
        assert len(calls) == 1  # to see whether h has changed


def test_lengths_are_few_and_little_longer():
    lengths = np.arange(1, 20_001)
    rounded = np.array([rounded_up(int(length)) for length in lengths])
    assert (rounded >= lengths).all() and (rounded < np.maximum(1.25 * lengths, lengths + 8)).all()
    assert len(set(rounded)) < 50
