"""What the default method learns of the motion and the sensor. Each fit serves several tests."""

import contextlib
import io
import shutil
import sys
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import checkpoints, classical
from pdanse_jax._training.objective import Batch
from tests.motion import exact
from tests.motion.exact import World

KEY, LENGTH = jax.random.key(0), 3000
pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
WORLD = World(*np.array([[0.05], [1.0], [0.5], [2], [1], [1]]), time_step=0.1)
GAINS, WHITE = np.array([[1.0], [-1.0], [0.5], [2.0]]), np.array([0.01, 0.04, 0.02, 0.02])


def recorded(seed, world=WORLD, gains=GAINS):
    """One state seen by four channels, at uneven times and with a tenth of the values missing."""
    rng = np.random.default_rng(seed)
    dt = world.time_step * rng.choice([0.5, 1, 1, 2], LENGTH)
    vectors = exact.simulate(rng, world, dt)
    y = vectors @ exact.sensing(world, gains).T + world.offset
    y += np.sqrt(WHITE) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    return vectors[:, :1], y, dt


def squared_error(estimate, states):
    return np.mean((estimate.mean[:, :1] - states) ** 2)


def four_channels(state, gain=GAINS[3, 0]):
    return state[0] * jnp.array([*GAINS[:3, 0], gain])


SENSOR = pdanse.Sensor(four_channels, 1, WHITE)
SLOW = WORLD._replace(slow_var=2 * WHITE, time_constant=1.0)


def test_wrongly_stated_noise_and_a_gain_are_learned_and_stored(tmp_path):
    sensor = pdanse.Sensor(four_channels, 1, 0.06, parameters={"gain": 1.98})
    _, y, dt = recorded(0)
    model, history, _ = pdanse.fit(KEY, sensor, y, dt=dt, method="kalman")
    assert_allclose(model.noise.white_var, WHITE, rtol=0.15)
    assert (model.noise.slow_var < WHITE / 5).all() and np.abs(model.noise.offset).max() < 0.02
    assert_allclose(model.sensor.parameters["gain"], 2, atol=0.003)
    assert model.sensor.noise_var == pytest.approx(0.06)
    assert model.network_gain == 0 and np.isfinite(history.validation_loss).all()

    pdanse.save(tmp_path / "a.model", model)
    loaded = pdanse.load(tmp_path / "a.model", sensor=sensor)
    assert loaded.design == model.design
    chex.assert_trees_all_close(loaded, model, rtol=1e-6)
    states, y, dt = recorded(1)
    estimate = pdanse.filter(KEY, loaded, y, dt=dt)
    best = exact.kalman(WORLD, GAINS, y, dt, np.diag(WHITE)).posterior
    assert squared_error(estimate, states) < 1.1 * squared_error(best, states)
    assert 0.92 < pdanse.metrics.coverage(states, estimate)[0] < 0.98


def test_slow_errors_are_noticed_and_learned():
    _, y, dt = recorded(0, SLOW)
    model = pdanse.fit(KEY, SENSOR, y, dt=dt, method="kalman").model
    assert_allclose(model.noise.white_var, WHITE, rtol=0.25)
    assert_allclose(model.noise.slow_var, SLOW.slow_var, rtol=0.5)
    assert_allclose(model.noise.time_constant, 1, rtol=0.4)
    fresh = [recorded(seed, SLOW) for seed in range(1, 5)]
    states, y, dt = map(np.stack, zip(*fresh, strict=True))
    assert 0.9 < pdanse.metrics.coverage(states, pdanse.filter(KEY, model, y, dt=dt))[0] < 0.99


@jax.enable_x64()
def test_only_the_named_parts_are_learned_and_a_few_labels_make_the_intervals_honest():
    """All channels share a slow error that looks like motion, so only true states show it.

    This fit also stands for float64.
    """
    world = WORLD._replace(offset=np.array([0.3, 0.3, 0, 0]))

    def shared_error(seed):
        states, y, dt = recorded(seed, world)
        error = 0.3 * np.sin(np.cumsum(dt) / 3)[:, None]
        return states, y + error @ GAINS.T, dt

    states, y, dt = shared_error(0)
    labels = np.where(np.arange(LENGTH)[:, None] < 600, states, np.nan)
    model = pdanse.fit(KEY, SENSOR, y, labels, dt=dt, method="kalman", learn_noise="offset").model
    assert_allclose(model.noise.white_var, WHITE, rtol=1e-6)
    assert not model.noise.slow_var.any()
    assert_allclose(model.noise.offset, world.offset, atol=0.06)

    states, y, dt = shared_error(1)
    unaware = exact.kalman(world, GAINS, y, dt, np.diag(WHITE)).posterior.first(1)
    estimate = pdanse.filter(KEY, model, y, dt=dt)
    assert pdanse.metrics.coverage(states, pdanse.Gaussian(*unaware))[0] < 0.4
    assert pdanse.metrics.coverage(states, estimate)[0] > 0.9 and estimate.mean.dtype == np.float64
    assert np.mean(estimate.cov) < 2.5 * squared_error(estimate, states)
    assert squared_error(estimate, states) < 1.1 * squared_error(unaware, states)


def test_the_share_of_outliers_is_learned_and_they_do_not_pass_for_noise():
    def spoilt(seed):
        states, y, dt = recorded(seed)
        rng = np.random.default_rng(seed)
        wild = (rng.random(y.shape) < 0.1) * rng.uniform(-50, 50, y.shape) * np.sqrt(WHITE)
        return states, y + wild, dt, np.where(wild, np.nan, y)

    _, y, dt, _ = spoilt(0)
    model = pdanse.fit(KEY, SENSOR, y, dt=dt, method="kalman").model
    assert_allclose(model.noise.white_var, WHITE, rtol=0.2)
    assert 0.08 < model.noise.outlier_share < 0.16
    states, y, dt, clean = spoilt(1)
    estimate = pdanse.filter(KEY, model, y, dt=dt)
    told = exact.kalman(WORLD, GAINS, clean, dt, np.diag(WHITE)).posterior
    assert squared_error(estimate, states) < 1.4 * squared_error(told, states)
    assert pdanse.metrics.coverage(states, estimate)[0] > 0.9
    assert not pdanse.diagnose(model, y, estimate).warnings


def test_labels_show_a_delay_and_the_estimates_make_up_for_it():
    times, rng = 0.1 * np.arange(LENGTH)[:, None], np.random.default_rng(0)
    states, old = (3 * np.sin((times - lag) / 2) + np.sin(times - lag) for lag in (0, 0.15))
    y = old @ GAINS.T + np.sqrt(WHITE) * rng.normal(size=(LENGTH, 4))
    labels = np.where(times < 30, states, np.nan)
    model = pdanse.fit(KEY, SENSOR, y, labels, dt=0.1, method="kalman").model
    assert_allclose(model.noise.delay, 0.15, rtol=0.05)
    estimate = pdanse.filter(KEY, model, y, dt=0.1)
    assert squared_error(estimate, states) < np.mean((old - states) ** 2) / 3
    assert not pdanse.diagnose(model, y, estimate).warnings
    with pytest.raises(ValueError, match="only against true states"):
        pdanse.fit(KEY, SENSOR, y, dt=0.1, learn_noise="delay")


def driven(seed, length=LENGTH):
    """A vehicle with a measured speed and rate of turn, whose heading is not in the state."""
    rng = np.random.default_rng(seed)
    speed, turn = gaussian_filter1d(rng.normal(size=(2, length)), 8) * [[1], [3]] + [[0.5], [0]]
    heading = np.cumsum(turn / 4 + 0.005 * rng.normal(size=length))
    states = np.cumsum(speed[:, None] * np.c_[np.cos(heading), np.sin(heading)], 0)
    return states, {"y": states + rng.normal(size=states.shape), "inputs": np.c_[speed, turn]}


# The 60 steps that are held out of the short log cannot tell the gain from chance.
@pytest.mark.parametrize(
    ("seed", "length", "ratio", "covered"), [(0, LENGTH, 0.6, 0.85), (1, 600, 0.8, 0.75)]
)
def test_the_kalman_stage_learns_to_use_odometry(seed, length, ratio, covered):
    sensor, (_, given) = pdanse.Sensor(lambda x: x, 2, 1.0), driven(seed, length)
    useless = given | {"inputs": driven(1 - seed, length)[1]["inputs"]}
    steered, plain = (pdanse.fit(KEY, sensor, **g, method="kalman").model for g in (given, useless))
    assert not plain.params["steering"].any()
    states, given = driven(2)
    better, worse = (pdanse.filter(KEY, model, **given) for model in (steered, plain))
    errors = [pdanse.metrics.rmse(states, estimate.mean) for estimate in (better, worse)]
    assert errors[0] < ratio * errors[1]
    assert (pdanse.metrics.coverage(states, better) > covered).all()


PRECISE = pdanse.Sensor(lambda x: x, 1, 0.02**2)


def on_a_rail(seed):
    """Positions that are measured far better than the speed is."""
    rng = np.random.default_rng(seed)
    speed = 3 * gaussian_filter1d(rng.normal(size=400), 8)[:, None]
    states = np.cumsum(speed, 0)
    y = states + 0.02 * rng.normal(size=states.shape)
    return states, y, speed + 0.08 * rng.normal(size=states.shape)


def test_odometry_bridges_gaps_even_if_it_adds_nothing_between_them():
    _, y, speed = on_a_rail(3)
    model = pdanse.fit(KEY, PRECISE, y, inputs=speed, method="kalman").model
    states, y, speed = on_a_rail(103)
    y[np.arange(len(y)) // 20 % 2 == 1] = np.nan
    estimate = pdanse.filter(KEY, model, y, inputs=speed)
    # Summing the speed's noise over gaps of 20 steps gives 0.18. Without it the error is over 2.
    assert pdanse.metrics.rmse(states, estimate.mean) < 0.3


def test_the_interval_of_a_steered_rate_allows_for_the_odometrys_noise(tmp_path):
    _, y, speed = on_a_rail(3)
    pdanse.save(
        tmp_path / "model", pdanse.fit(KEY, PRECISE, y, inputs=speed, method="kalman").model
    )
    model, (states, y, speed) = pdanse.load(tmp_path / "model", sensor=PRECISE), on_a_rail(103)
    estimate = pdanse.filter(KEY, model, y, inputs=speed, velocity=True)
    covered = pdanse.metrics.coverage(np.c_[states, np.gradient(states, axis=0)], estimate)
    assert 0.9 < covered[1] < 0.99


@pytest.mark.parametrize(("usual_gain", "kept"), [(1.0, True), (0.0, False), (-1.0, False)])
def test_one_lost_track_does_not_decide_whether_odometry_is_kept(monkeypatch, usual_gain, kept):
    steered = np.random.default_rng(0).normal(usual_gain, size=(200, 5))
    steered[100, 2] = -1000 if kept else 1000
    scores = {"plain": np.zeros_like(steered), "steered": steered}
    monkeypatch.setattr(classical, "scores", lambda key, model, batch: scores[model])
    batch = Batch(Row(np.zeros((200, 1, 5)), None, None, None), None, np.ones((200, 5)), None)
    assert classical._bridges_better(KEY, "plain", "steered", batch, batch.weight == 0) is kept


def test_one_recording_that_starts_at_rest_does_not_make_others_do_so():
    (before, y, _), (states, later, _) = on_a_rail(2), on_a_rail(102)
    assert abs(before[1] - before[0]) < 0.1 and abs(states[1] - states[0]) > 1
    model = pdanse.fit(KEY, PRECISE, y, method="kalman").model
    assert_allclose(pdanse.filter(KEY, model, later).mean[:10], states[:10], atol=0.08)


def pushed(seed):
    """x' = 0.9 x + (u² - 1) / 2 + noise. Only a network can learn what the input does."""
    rng = np.random.default_rng(seed)
    given, jitter, noise = rng.normal(size=(3, LENGTH, 1))
    given = np.clip(given, -2, 2)
    inputs = given**2 - 1
    states, best, mean, variance = np.zeros((LENGTH, 1)), np.zeros((LENGTH, 1)), 0.0, 0.0
    for t in range(1, LENGTH):
        states[t] = 0.9 * states[t - 1] + inputs[t] / 2 + 0.2 * jitter[t]
        mean, variance = 0.9 * mean + inputs[t] / 2, 0.81 * variance + 0.04
        gain = variance / (variance + 0.25)
        best[t] = mean = mean + gain * (states[t] + noise[t] / 2 - mean)
        variance *= 1 - gain
    return states, best, {"y": states + noise / 2, "inputs": given}


DIRECT = pdanse.Sensor(lambda x: x, 1, 0.25)
METHOD = pdanse.Method(hidden_size=8, head_size=8, window=50, batch_size=16, steps=256)


def train(seed=0, **options):
    defaults = {"method": METHOD, "learn_noise": False, "dt": 0.1, "progress": False}
    return pdanse.fit(KEY, DIRECT, **pushed(seed)[2] | defaults | options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run with a network, and a copy of its checkpoint from shortly before the end."""
    folder, write, streams = tmp_path_factory.mktemp("run"), checkpoints.write, []

    def keep_the_last_but_one(path, *run):
        with contextlib.suppress(FileNotFoundError):
            shutil.copy(path, folder / "early.checkpoint")
        streams.append(sys.stdout)
        write(path, *run)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoints, "write", keep_the_last_but_one)
        patch.setattr(sys, "stderr", io.StringIO())
        patch.setenv("TTY_COMPATIBLE", "1")  # the bar takes streams over only on a terminal
        model, history, _ = train(checkpoint=folder / "run.checkpoint", progress=True)
    streams = {stream is sys.stdout for stream in streams}
    return SimpleNamespace(model=model, history=history, folder=folder, same_stdout=streams)


def test_the_network_learns_what_the_motion_model_misses(trained):
    states, best, given = pushed(9)
    estimate = pdanse.filter(KEY, trained.model, **given)
    assert trained.model.network_gain > 0.08 and not trained.history.skipped.any()
    assert squared_error(estimate, states) < 1.15 * np.mean((best - states) ** 2)
    assert 0.9 < pdanse.metrics.coverage(states, estimate)[0] < 0.98
    assert_array_equal(trained.model.noise.white_var, 0.25)


def test_the_progress_bar_leaves_standard_output_alone(trained):
    assert trained.same_stdout == {True}


def test_a_checkpoint_resumes_to_the_same_model(trained, tmp_path, monkeypatch):
    path, written = shutil.copy(trained.folder / "early.checkpoint", tmp_path), []
    monkeypatch.setattr(checkpoints, "write", lambda *run: written.append(run))
    model, history, _ = train(checkpoint=path)
    assert len(written) == 1
    chex.assert_trees_all_equal((model, history), (trained.model, trained.history))
    with pytest.raises(ValueError, match="other data, key, sensor or settings"):
        train(checkpoint=path, dt=0.2)


def test_a_start_hands_on_its_network_to_data_without_time_steps(trained):
    model = train(1, start=trained.model, optimizer=optax.sgd(0.0), dt=None).model
    states, _, given = pushed(9)
    old, new = (pdanse.filter(KEY, one, **given, dt=0.1) for one in (trained.model, model))
    assert model.network_gain > 0.08
    assert squared_error(new, states) < 1.02 * squared_error(old, states)
    assert_allclose(model.units.reach[-1], trained.model.units.reach[-1])


@pytest.mark.parametrize("stale", ["start", "state_range"])
def test_a_range_from_another_place_does_not_spoil_the_fit(trained, stale):
    far = 100 * float(trained.model.scaling.state_scale[0])
    options = {"start": trained.model} if stale == "start" else {"state_range": (-far / 50, 0)}
    model = train(1, y=pushed(1)[2]["y"] + far, **options).model
    states, best, given = pushed(9)
    estimate = pdanse.filter(KEY, model, given["y"] + far, inputs=given["inputs"], dt=0.1)
    assert squared_error(estimate, states + far) < 1.15 * np.mean((best - states) ** 2)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"sensor": pdanse.Sensor(lambda x: x[:1], 2, 1.0)}, ValueError, "state_dim=1"),
        ({"inputs": None}, ValueError, "trained with 1 inputs"),
        ({"start": "a.model"}, TypeError, "start must be a Model"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(trained, change, error, cause):
    with pytest.raises(error, match=cause):
        pdanse.fit(KEY, **{"sensor": DIRECT, "start": trained.model} | pushed(0)[2] | change)
