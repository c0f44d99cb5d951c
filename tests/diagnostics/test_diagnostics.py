import tracemalloc
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from pdanse_jax import Estimate, Gaussian, Sensor, diagnose, plots, sensors, systems
from pdanse_jax._diagnostics.noise import ExpectedNoise
from tests.diagnostics.healthy_runs import kalman_run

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
    assert any("innovations are correlated for channel 0" in text for text in found.warnings)


def only_warning(y, estimate):
    (message,) = diagnose(Sensor(identity, 1, 1.0), y, estimate).warnings
    return message


@pytest.mark.parametrize(("factor", "message"), [(8, "too large"), (1 / 8, "too small")])
def test_innovations_of_the_wrong_size_are_named(factor, message):
    rng = np.random.default_rng(0)
    y = np.cumsum(10 * rng.normal(size=(LENGTH, 1)), 0) + rng.normal(size=(LENGTH, 1))
    assert f"innovations are {message}" in only_warning(y, kalman(y, process_var=100 / factor))


def test_a_filter_that_chases_the_noise_is_named():
    _, y = random_walk()
    assert "alternate in sign" in only_warning(y, kalman(y, process_var=1.2))


@pytest.mark.parametrize("counted", [True, False])
def test_a_lost_track_is_placed_and_not_blamed_on_the_noise(counted):
    _, y = random_walk()
    away = (np.arange(LENGTH) >= 1200) & (np.arange(LENGTH) < 1900)
    estimate = kalman(np.where(away[:, None], np.nan, y))._replace(rejected=away * counted)
    y, estimate = jax.tree.map(
        lambda part: part.reshape(3, 1000, *part.shape[1:]), (y + 80 * away[:, None], estimate)
    )
    message = only_warning(y, estimate)
    assert "loses the track, first at step 200 of sequence 1: in at least 700 steps" in message


@pytest.mark.parametrize(("gap", "move", "named"), [(40, 30, True), (40, 3, False), (4, 30, False)])
def test_an_estimate_that_a_gap_left_wrong_is_placed(gap, move, named):
    time = np.arange(LENGTH)[:, None]
    y = random_walk()[1] + move * (time >= 1300)
    y = np.where((time % 500 >= 300 - gap) & (time % 500 < 300), np.nan, y)
    warnings = diagnose(Sensor(identity, 1, 1.0), y, kalman(y)).warnings
    told = [text for text in warnings if "few or no channels" in text]
    assert len(told) == named
    assert all("1 of 6 such stretches, first in the 40 steps up to step 1299" in t for t in told)


def test_a_gap_that_ends_a_sequence_is_not_judged_by_the_next():
    y = random_walk()[1].reshape(2, -1, 1) + np.array([0, 40])[:, None, None]
    y[0, -40:] = np.nan
    estimate = jax.tree.map(lambda *parts: np.stack(parts), *map(kalman, y))
    warnings = diagnose(Sensor(identity, 1, 1.0), y, estimate).warnings
    assert not any("few or no channels" in text for text in warnings)


def test_scattered_outliers_are_named_only_when_there_are_many():
    _, y = random_walk()

    def warnings(period, value):
        wild = np.arange(LENGTH) % period == 0
        estimate = kalman(np.where(wild[:, None], np.nan, y))._replace(rejected=wild)
        return diagnose(Sensor(identity, 1, 1.0), y + np.where(wild, value, 0)[:, None], estimate)

    assert warnings(100, 1e30).warnings == warnings(5, np.inf).warnings == ()
    assert warnings(100, 1e30).nis == pytest.approx(1, abs=0.08)
    (message,) = warnings(5, 50.0).warnings
    assert "rejects 20% of the measurements" in message


@pytest.mark.parametrize(("deviation", "message"), [(0.1, "fallen since"), (2.5, "grown since")])
def test_noise_that_has_changed_since_training_is_named(untrained, deviation, message):
    states, y = random_walk()
    y, model = states + deviation * (y - states), untrained(Sensor(identity, 1, 1.0), 1)
    assert message in diagnose(model, y, kalman(y)).warnings[0]


def test_fallen_noise_is_found_where_motion_fills_the_innovations():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(size=(LENGTH, 1)), 0) + 0.1 * rng.normal(size=(LENGTH, 1))
    found = diagnose(Sensor(identity, 1, 1.0), y, kalman(y, process_var=1.0))
    assert "stated noise is too large" in found.warnings[0]


def test_noise_that_changes_on_the_way_is_placed():
    states, y = random_walk()
    y = np.where(np.arange(LENGTH)[:, None] < 2220, y, states + 0.1 * (y - states))
    assert "noise falls in 26% of the data, first near step 2220" in only_warning(y, kalman(y))


@pytest.mark.parametrize("slow", [False, True])
def test_healthy_runs_draw_no_warning(slow):
    assert [kalman_run(seed, 300, slow).warnings() for seed in range(12)] == [()] * 12


@pytest.mark.parametrize(
    "noise",
    [
        ExpectedNoise(white_factor=0.1),
        ExpectedNoise(offset=np.array([0, 0, 3])),
        ExpectedNoise(slow_var=9.0, slow_correlation=0.95),
    ],
)
def test_errors_are_named_unless_the_model_expects_them(noise):
    run = kalman_run(1, 300, True, noise, roughness=1e-3)
    assert run.warnings() == () and run.warnings(ExpectedNoise()) != ()


def test_slow_errors_do_not_excuse_a_filter_that_lags():
    noise = ExpectedNoise(slow_var=0.1, slow_correlation=0.95)
    run = kalman_run(1, 1500, True, noise, roughness=0.1, believed_roughness=0.003)
    assert any("correlated" in text for text in run.warnings())


def test_variances_alone_give_what_their_matrices_give():
    states, y = random_walk()
    full = kalman(y, 4.0)
    prior = full.prior._replace(cov=full.prior.cov[..., 0])
    alone = full._replace(cov=full.cov[..., 0], prior=prior)
    one, other = (diagnose(Sensor(identity, 1, 4.0), y, each, states) for each in (full, alone))
    np.testing.assert_allclose(one.innovations, other.innovations, rtol=1e-3, atol=1e-5)
    assert (one.warnings, one.coverage) == (other.warnings, other.coverage)
    assert one.nees == pytest.approx(other.nees, rel=1e-5)


def test_a_large_state_with_variances_alone_needs_no_matrix():
    size, rng = 6000, np.random.default_rng(0)
    states, ones = rng.normal(size=(4, size)), np.ones((4, size))
    y, prior = states + rng.normal(size=states.shape), Gaussian(0 * ones, ones)
    estimate = Estimate(y / 2, ones / 2, prior, ones[:, 0] + 9, ones[:, 0], np.zeros(4, int))
    tracemalloc.start()
    try:
        found = diagnose(Sensor(identity, size, 1.0), y, estimate, states)
        assert tracemalloc.get_traced_memory()[1] < 8 * size**2
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found.innovations, y / np.sqrt(2), atol=1e-4)
    assert found.nees == pytest.approx(1, abs=0.03)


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
        (Sensor(lambda x: x.round(1), 3), 1, None),
        (Sensor(lambda x: x[:2].round(1), 3), 1, "state component 2 "),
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
