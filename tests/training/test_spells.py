"""A training log whose noise is loud for stretches at a time."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import spells
from pdanse_jax.cli.learned import learned_lines
from tests.motion import exact
from tests.motion.exact import World, rms

KEY, LENGTH = jax.random.key(0), 4000
WORLD = World(*np.array([0.01, 0.02, 0.01, 0, 30, 0.1]).repeat(2).reshape(6, 2))
SENSOR, DT = pdanse.Sensor(lambda state: state, 2, 1.0), np.ones(LENGTH)
IS_LOUD = np.arange(LENGTH) % 400 >= 280


def recorded(seed):
    rng = np.random.default_rng(seed)
    states, deviation = exact.simulate(rng, WORLD, DT)[:, :2], np.where(IS_LOUD, 15, 1)
    return states, rng.normal(states, deviation[:, None]), deviation


def test_the_motion_and_the_usual_noise_are_learned_through_the_spells(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*noise is too", pdanse.FilterWarning)
        fitted = pdanse.fit(KEY, SENSOR, recorded(0)[1], method="kalman", progress=False).model
    pdanse.save(tmp_path / "model", fitted)
    model = pdanse.load(tmp_path / "model", sensor=SENSOR)
    assert_allclose(model.noise.white_var, 1, atol=0.4)
    assert model.noise.outlier_share < 0.03
    assert "loud spells" in " ".join(learned_lines(model, False))

    states, y, deviation = recorded(1)
    told = exact.kalman(WORLD, np.eye(2), y, DT, deviation[:, None, None] ** 2 * np.eye(2))
    best, found = exact.rauch_tung_striebel(WORLD, told, DT), pdanse.smooth(KEY, model, y)
    for steps in (IS_LOUD, ~IS_LOUD):
        assert rms((found.mean - states)[steps]) < 1.25 * rms((best.mean[:, :2] - states)[steps])


@pytest.mark.parametrize("kind", ["steady", "scattered", "one-sided", "spells"])
def test_only_spells_are_worth_a_trial(knowing, kind):
    rng = np.random.default_rng(0)
    errors, is_wild = rng.normal(size=(LENGTH, 2)), rng.permutation(IS_LOUD)
    errors = {
        "steady": errors,
        "scattered": errors * np.where(is_wild, 15, 1)[:, None],
        "one-sided": errors + 15 * IS_LOUD[:, None],
        "spells": errors * np.where(IS_LOUD, [[5], [1]], 1).T,
    }[kind]
    rows, track = Row(errors[..., None], None, None, None, None), np.zeros((LENGTH, 4, 1))
    assert spells.are_suggested(knowing(WORLD, SENSOR, 2), rows, track) == (kind == "spells")
