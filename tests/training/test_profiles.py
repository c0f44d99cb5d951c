"""Noise whose size depends on where the state is."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax._core.model import Profile
from pdanse_jax._motion import profile
from pdanse_jax._training import profiles
from pdanse_jax.cli.learned import learned_lines
from tests.motion import exact
from tests.motion.exact import World

KEY, LENGTH = jax.random.key(0), 2400
WORLD = World(*np.array([[0.05], [0.3], [0.2], [10], [2], [1]]))


def range_and_bearing(state):
    return jnp.array([jnp.hypot(*state), jnp.arctan2(state[1], state[0])])


RADAR = pdanse.Sensor(range_and_bearing, 2, np.array([0.5, 0.02]) ** 2, angles=(1,))


def tracked(seed, power):
    """The range's deviation grows with that power of the range, and the bearing's falls with it."""
    rng, time = np.random.default_rng(seed), np.arange(LENGTH)[:, None]
    states = [33, 0] + [28, 6] * np.sin(time / [110, 47] + rng.uniform(0, 6, 2))
    clean = np.array(jax.vmap(range_and_bearing)(states))
    variance = RADAR.noise_var * (clean[:, :1] / 30) ** (2 * power * np.array([1, -1]))
    return states, clean + np.sqrt(variance) * rng.normal(size=clean.shape), variance


def fitted(power):
    return pdanse.fit(KEY, RADAR, tracked(0, power)[1], method="kalman", progress=False).model


@pytest.fixture(scope="module")
def radar(tmp_path_factory):
    path = tmp_path_factory.mktemp("profile") / "radar.model"
    pdanse.save(path, fitted(1))
    return path, pdanse.load(path, sensor=RADAR)


def test_a_radars_noise_is_learned_and_its_intervals_hold_near_and_far(radar):
    model = radar[1]
    assert_allclose(model.noise.reading_power, [1, 0], atol=0.15)
    assert_allclose(model.noise.slope_power[1], 1, atol=0.2)
    assert any("powers of the reading" in line for line in learned_lines(model, timed=False))

    states, y, variance = tracked(1, 1)
    assert profiles.dropped_if_flat(model) is model
    powers = {name: 0 * model.params["noise"][name] for name in ("profile", "profile_each")}
    flat = profiles.dropped_if_flat(
        model.with_params(model.params | {"noise": model.params["noise"] | powers})
    )
    assert flat.units.profile is None
    held = tuple(part for part in flat.design.learned if part != "level")
    flat = replace(flat, design=flat.design._replace(learned=held))
    found, blind = (pdanse.filter(KEY, one, y) for one in (model, flat))
    told = pdanse.filter(KEY, flat, y, noise_var=variance / model.variance_factor()[None])
    assert pdanse.metrics.rmse(states, found.mean) < 1.03 * pdanse.metrics.rmse(states, told.mean)

    def coverage(estimate, steps):
        part = pdanse.Gaussian(estimate.mean[steps], estimate.cov[steps])
        return pdanse.metrics.coverage(states[steps], part).min()

    far, near = states[:, 0] > 55, states[:, 0] < 10
    assert coverage(found, far) > 0.9 > coverage(blind, far)
    assert coverage(found, near) > 0.9
    assert not pdanse.diagnose(model, y, found).warnings
    assert pdanse.diagnose(flat, y, found).warnings


def test_a_profile_rules_out_correlated_channels(radar):
    correlated = replace(RADAR, noise_var=None, noise_cov=np.diag(RADAR.noise_var))
    with pytest.raises(ValueError, match="profile per channel"):
        pdanse.load(radar[0], sensor=correlated)
    with pytest.raises(ValueError, match="profile are per channel"):
        pdanse.fit(KEY, correlated, tracked(0, 1)[1], learn_noise=["profile"])


def test_noise_of_one_size_gets_no_profile():
    model = fitted(0)
    assert model.units.profile is None
    assert not model.noise.reading_power.any() and not model.noise.slope_power.any()


def with_power(model, power, low, usual, high):
    """A model of one channel, whose deviation follows that power of readings from low to high."""
    ranges = (
        jnp.log(jnp.array([[one], [1]]) / model.scaling.y_scale[None]) for one in (low, usual, high)
    )
    noise = model.params["noise"] | {"profile": jnp.array([power, 0]), "profile_each": jnp.zeros(2)}
    model = model.with_params(model.params | {"noise": noise})
    return profiles._with_profile(model, Profile(jnp.ones(1), *ranges))


@pytest.fixture
def direct(knowing):
    return knowing(WORLD, pdanse.Sensor(lambda x: x, 1, 0.25), 1)


def test_the_filter_is_a_kalman_filter_with_the_noise_of_the_predicted_reading(direct):
    rng, dt = np.random.default_rng(0), np.ones(80)
    states = exact.simulate(rng, WORLD, dt)[:, :1]
    y = states + 0.05 * states * rng.normal(size=states.shape)
    found = pdanse.filter(KEY, with_power(direct, 1.0, 0.01, 10, 100), y)
    noise = (0.05 * np.asarray(found.prior.mean))[..., None] ** 2
    assert noise.max() > 2 * noise.min()
    expected = exact.kalman(WORLD, np.eye(1), y, dt, noise).posterior.first(1)
    assert_allclose(found.mean, expected.mean, rtol=1e-3)
    assert_allclose(found.cov, expected.cov, rtol=1e-2)


@pytest.mark.parametrize(
    ("power", "deviations"), [(1.0, [0.5, 0.5, 1, 4, 6, 1]), (-1.0, [6, 4, 1, 0.5, 0.5, 1])]
)
def test_beyond_the_training_data_the_noise_may_only_grow(direct, power, deviations):
    states = jnp.array([[0, 2.5, -10, 40, 1e9, np.nan]])
    found = profile.relative_variance(with_power(direct, power, 5, 10, 20), states, None)
    assert_allclose(np.sqrt(found[0]), deviations, rtol=1e-4)


def test_a_gain_in_a_few_stretches_does_not_support_a_profile(direct):
    model, steps = with_power(direct, 1.0, 5, 10, 20), np.ones((500, 2), bool)
    gains = np.zeros(steps.shape)
    gains[:50, 0] = 4
    assert not profiles.is_supported(model, gains, steps)
    assert profiles.is_supported(
        model, gains.ravel()[np.arange(1000) * 37 % 1000, None], steps.reshape(-1, 1)
    )
