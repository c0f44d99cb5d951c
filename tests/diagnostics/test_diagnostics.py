from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from pdanse_jax import Estimate, Gaussian, Sensor, diagnose, plots, sensors, systems

LENGTH = 3000


def identity(x):
    return x


@cache
def random_walk():
    rng = np.random.default_rng(0)
    states = np.cumsum(0.3 * rng.normal(size=(LENGTH, 1)), axis=0)
    return states, states + rng.normal(size=states.shape)


def kalman(y, noise_var=1.0, process_var=0.09):
    mean, var, rows = 0.0, 0.0, []
    for value in y[:, 0]:
        prior = mean, var + process_var
        gain = 0.0 if np.isnan(value) else prior[1] / (prior[1] + noise_var)
        mean, var = mean + gain * np.nan_to_num(value - mean), (1 - gain) * prior[1]
        rows.append((mean, var, *prior))
    mean, var, prior_mean, prior_var = np.array(rows).T[..., None]
    log_likelihood = stats.norm.logpdf(y, prior_mean, np.sqrt(prior_var + noise_var))[:, 0]
    prior = Gaussian(prior_mean, prior_var[..., None])
    ess, rejected = np.full(len(y), 50.0), np.zeros(len(y), int)
    return Estimate(mean, var[..., None], prior, ess, np.nan_to_num(log_likelihood), rejected)


def around(states, std):
    """An estimate that has found the states."""
    cov = np.broadcast_to(np.eye(3) * np.square(std), (*states.shape, 3))
    steps = np.zeros(states.shape[:-1])
    return Estimate(states, cov, Gaussian(states, cov), steps + 50, steps, steps)


def test_an_exact_filter_is_consistent_white_and_draws_no_warning():
    states, y = random_walk()
    y = np.where(np.arange(LENGTH)[:, None] % 7 == 0, np.nan, y)
    estimate = kalman(y)
    found = diagnose(Sensor(identity, 1, 1.0), y, estimate, states)
    expected = (y - estimate.prior.mean) / np.sqrt(estimate.prior.cov[..., 0] + 1)
    np.testing.assert_allclose(found.innovations, expected, atol=1e-3)
    assert found.warnings == ()
    assert found.nis == pytest.approx(1, abs=0.08) and found.nees == pytest.approx(1, abs=0.12)
    assert np.abs(found.autocorrelation).max() < 0.07
    assert found.coverage == pytest.approx([0.95], abs=0.02)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((states - estimate.mean) ** 2)), rel=1e-4)
    assert found.log_likelihood == pytest.approx(estimate.log_likelihood[~np.isnan(y[:, 0])].mean())

    pieces = [slice(0, 1000), slice(1000, None)]
    estimates = [jax.tree.map(lambda a, piece=piece: a[piece], estimate) for piece in pieces]
    listed = diagnose(Sensor(identity, 1), [y[p] for p in pieces], estimates, noise_var=[1.0, 1.0])
    assert listed.nis == pytest.approx(found.nis) and listed.rmse is None


def test_a_sluggish_filter_has_correlated_innovations():
    _, y = random_walk()
    found = diagnose(Sensor(identity, 1, 1.0), y, kalman(y, process_var=1e-3))
    assert found.autocorrelation[0] > 0.3 and found.nis > 1.5


@pytest.mark.parametrize(
    ("noise_var", "process_var", "message"),
    [(4.0, 0.09, "is too large"), (0.1, 0.01, "is too small"), (0.05, 2.0, "looks too small")],
)
def test_wrong_noise_is_named(noise_var, process_var, message):
    _, y = random_walk()
    found = diagnose(Sensor(identity, 1, noise_var), y, kalman(y, noise_var, process_var))
    assert len(found.warnings) == 1 and message in found.warnings[0]


def test_degenerate_weights_are_named():
    _, y = random_walk()
    found = diagnose(Sensor(identity, 1, 1.0), y, kalman(y)._replace(ess=np.full(LENGTH, 1.1)))
    assert len(found.warnings) == 1 and "degenerate" in found.warnings[0]


UNITS = np.array([1e-4, 1.0, 1e4])


@pytest.mark.parametrize(
    ("sensor", "scale", "hidden"),
    [
        (sensors.cubic(), 1, None),
        (sensors.camera(), 1, None),
        (Sensor(lambda x: sensors.spherical().h(x / UNITS), 3), UNITS, None),
        (sensors.rectified(), UNITS, "state components 0, 1 "),
        (sensors.linear([[1, 1, 0], [0, 0, 1], [2, 2, 1]]), 1, "state components 0, 1 "),
    ],
)
def test_only_sensors_that_hide_the_state_are_named(sensor, scale, hidden):
    states = lorenz_states() * scale
    y, estimate = np.asarray(jax.jit(jax.vmap(sensor.h))(states)), around(states, 0.3 * scale)

    def messages(**options):
        found = diagnose(sensor, y, estimate, noise_var=1.0, **options)
        return [text for text in found.warnings if "unidentifiable" in text]

    assert [hidden in text for text in messages()] == ([True] if hidden else [])
    assert messages(labelled=True) == []


@cache
def lorenz_states():
    data = systems.simulate(
        jax.random.key(0),
        systems.lorenz63(),
        sensors.rectified(),
        num_sequences=3,
        length=2000,
        smnr_db=10,
    )
    return np.asarray(data.states)[:, :200].reshape(-1, 3)


def test_beacons_that_answer_in_turn_identify_a_position():
    states = lorenz_states()
    beacons = np.resize(50 * np.eye(3), states.shape)
    sensor = Sensor(lambda x, beacon: jax.numpy.linalg.norm(x - beacon), 3, 1.0)
    y = np.linalg.norm(states - beacons, axis=1, keepdims=True)
    y += np.random.default_rng(0).normal(size=y.shape)
    assert diagnose(sensor, y, around(states, 0.1), context=beacons).warnings == ()
    fixed = diagnose(sensor, y, around(states, 0.1), context=np.full_like(beacons, 50))
    assert any("unidentifiable" in text for text in fixed.warnings)


def test_mismatched_input_is_refused():
    _, y = random_walk()
    with pytest.raises(ValueError, match="the estimate must start"):
        diagnose(Sensor(identity, 1, 1.0), y[:10], kalman(y[:20]))


def test_the_diagnostic_figure_shows_the_numbers_and_the_warnings():
    _, y = random_walk()
    found = diagnose(Sensor(identity, 1, 4.0), y, kalman(y, 4.0))
    figure = plots.diagnostic_figure(found)
    assert "too large" in figure.get_supxlabel()
    assert f"{found.nis:.2f}" in figure.axes[0].get_title()
