from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner

import pdanse_jax as pdanse
from pdanse_jax.cli import main

KEY = jax.random.key(0)
SITES, NOISE_VAR, PROCESS_VAR = 6, 0.25, 0.02
GRID = pdanse.Grid((SITES,), periodic=True, reach=1)
SENSOR = pdanse.Sensor(lambda x: x[:-1], SITES, NOISE_VAR)
TRANSITION = 0.8 * np.eye(SITES) + 0.19 * np.roll(np.eye(SITES), 1, axis=0)


def simulate(seed, sequences, length):
    rng = np.random.default_rng(seed)
    states = [np.zeros((sequences, SITES))]
    for _ in range(200 + length):
        states.append(rng.normal(states[-1] @ TRANSITION.T, PROCESS_VAR**0.5))
    states = np.stack(states[-length:], axis=1)
    y = rng.normal(states[..., :-1], NOISE_VAR**0.5)
    y[rng.random(y.shape) < 0.1] = np.nan
    return states, y.astype(np.float32)


def kalman_means(y):
    mean, cov, means = np.zeros(SITES), 0.25 * np.eye(SITES), []
    for row in y:
        mean, cov = TRANSITION @ mean, TRANSITION @ cov @ TRANSITION.T + PROCESS_VAR * np.eye(SITES)
        seen = np.flatnonzero(np.isfinite(row))
        gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + NOISE_VAR * np.eye(len(seen)))
        mean, cov = mean + gain @ (row[seen] - mean[seen]), cov - gain @ cov[seen]
        means.append(mean)
    return np.array(means)


@pytest.fixture(scope="module")
def model():
    method = pdanse.Method(hidden_size=2, num_particles=16, steps=150, batch_size=2)
    with pytest.warns(pdanse.FilterWarning, match="at 1 of the 6 sites, the first being site 5"):
        result = pdanse.fit(
            KEY, SENSOR, simulate(0, 30, 100)[1], grid=GRID, method=method, progress=False
        )
    return result.model


@pytest.fixture(scope="module")
def run():
    return tuple(part[0] for part in simulate(1, 1, 400))


def test_it_comes_near_the_kalman_filter_that_knows_the_law(model, run):
    states, y = run
    estimate = pdanse.filter(KEY, model, y)
    assert estimate.cov.shape == estimate.prior.cov.shape == states.shape
    assert np.std(estimate.mean - states) < 1.15 * np.std(kalman_means(y) - states)
    assert 0.90 < pdanse.metrics.coverage(states, estimate).mean() < 0.99


def test_a_gap_widens_the_intervals_and_absurd_values_are_rejected(model, run):
    y = run[1].copy()
    y[100:130], y[200, :2] = np.nan, (np.inf, 1e20)
    estimate = pdanse.filter(KEY, model, y)
    assert estimate.cov[129].mean() > 1.5 * estimate.cov[99].mean()
    assert not estimate.log_likelihood[100:130].any()
    assert estimate.rejected[200] == estimate.rejected.sum() == 2
    assert np.abs(estimate.mean).max() < 3


def test_step_repeats_filter_and_takes_the_noise_of_each_call(model, run):
    y, carry = run[1], pdanse.init(model)
    for row in y[:3]:
        carry, estimate = pdanse.step(KEY, model, carry, row, noise_var=NOISE_VAR)
    np.testing.assert_allclose(estimate.mean, pdanse.filter(KEY, model, y).mean[2], atol=1e-4)
    _, estimate = pdanse.step(KEY, model, carry, np.ones(5), noise_var=1e-6)
    np.testing.assert_allclose(estimate.mean[:-1], 1, atol=1e-2)


def test_a_forecast_is_calibrated(model, run):
    states, y = run
    ahead = pdanse.forecast(KEY, model, y, 5)
    ahead = pdanse.Gaussian(ahead.mean[:-5], ahead.cov[:-5])
    assert np.std(ahead.mean - states[5:]) < 0.9 * np.std(states)
    assert 0.88 < pdanse.metrics.coverage(states[5:], ahead).mean() < 0.99


def test_a_saved_model_gives_the_same_estimates(model, run, tmp_path):
    pdanse.save(tmp_path / "ring.model", model)
    loaded = pdanse.load(tmp_path / "ring.model", sensor=SENSOR)
    assert loaded.grid == GRID
    np.testing.assert_array_equal(*(pdanse.filter(KEY, m, run[1]).mean for m in (loaded, model)))


@pytest.mark.parametrize("options", [{"dt": 1.0}, {"velocity": True}, {"num_particles": 7}])
def test_filter_refuses_what_a_grid_lacks(model, run, options):
    with pytest.raises(ValueError, match=f"grid.*{next(iter(options))}"):
        pdanse.filter(KEY, model, run[1], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": pdanse.Grid((5,))}, "has 5 components, but the sensor's state has 6$"),
        ({"grid": pdanse.Grid((3,))}, "did you mean variables=2"),
        ({"method": "paper"}, 'needs the method "default"'),
        ({"dt": 0.1}, "does not take dt"),
        ({"sensor": replace(SENSOR, state_angles=(0,))}, "does not take state_angles"),
        ({"sensor": pdanse.Sensor(jnp.sin, 6, noise_cov=np.eye(6))}, "does not take noise_cov"),
    ],
)
def test_fit_refuses_what_does_not_suit_the_grid(options, message):
    with pytest.raises(ValueError, match=message):
        pdanse.fit(KEY, y=np.zeros((9, 5)), **{"sensor": SENSOR, "grid": GRID} | options)


@pytest.mark.parametrize("arguments", [((2, 2, 2),), ((4.0,),), ((1,),), ((4,), (True, False))])
def test_a_malformed_grid_is_refused(arguments):
    with pytest.raises(ValueError, match=r"shape|periodic"):
        pdanse.Grid(*arguments)


def test_the_command_line_fits_and_filters_a_plane_of_two_variables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pdanse, "configure", lambda: None)
    values = np.random.default_rng(0).normal(size=(20, 13))
    names = ",".join([*(f"y{i}" for i in range(12)), "push"])
    np.savetxt("field.csv", values, delimiter=",", header=names, comments="")

    def run(command):
        return CliRunner().invoke(main, command.split(), catch_exceptions=False)

    fitted = run(
        "fit field.csv -y y* --inputs push --sensor identity --noise-var 1e-4 -o field.model "
        "--grid 2,3 --site-variables 2 --steps 1"
    )
    assert fitted.exit_code == 0, fitted.output
    assert run("filter field.model field.csv -o out.csv").exit_code == 0
    written = np.genfromtxt("out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(written["mean_7"][0], values[0, 7], atol=0.03)
    np.testing.assert_allclose(written["std_7"][0], 0.01, rtol=0.1)
    assert "drop --covariance" in run("filter field.model field.csv --covariance").output
