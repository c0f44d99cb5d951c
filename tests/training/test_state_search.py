import numpy as np
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._training import state_search
from pdanse_jax._update.likelihood import observe


def test_a_far_solution_is_kept_only_if_its_measurement_demands_it():
    states = np.random.default_rng(0).normal(size=(2, 50)).astype(np.float32)
    states[1, :2] = 1e6
    y = states.copy()
    y[1, 0] = np.nan
    likelihood = observe(pdanse.Sensor(lambda x: x, 2, 0.01), y)
    found = state_search._gathered(likelihood, states, np.zeros(50), np.ones(50, bool))
    assert abs(found[1, 0]) < 3
    assert_allclose(found[0, 0], states[0, 0], atol=0.2)
    assert_allclose(found[:, 1:], states[:, 1:], rtol=1e-5, atol=0.2)


def test_a_starting_point_that_fits_most_measurements_does_not_make_strays_of_the_rest():
    states = np.random.default_rng(0).normal(size=(2, 50)).astype(np.float32)
    states[:, :30] = 0
    likelihood = observe(pdanse.Sensor(lambda x: x, 2, 4.0), states)
    found = state_search._gathered(likelihood, states, np.zeros(50), np.ones(50, bool))
    assert_allclose(found, states)
