"""Finding the components that are the rates of others."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import coupling
from pdanse_jax._training.windows import Recordings
from pdanse_jax.cli.learned import learned_lines

KEY, LENGTH, KEPT, SHOVE = jax.random.key(0), 2000, 0.98, 0.2


def velocities(seed, size=2):
    shoves = np.random.default_rng(seed).normal(size=(LENGTH, size))
    return lfilter([SHOVE], [1, -KEPT], shoves, axis=0)


def integral(rates, dt=1.0):
    return np.cumsum((rates + np.roll(rates, 1, 0)) / 2 * np.reshape(dt, (-1, 1)), 0)


def found(track, noise=0.0, *, states=None, dt=None, y=None, angles=()):
    """{(i, j): how much of j is in i's rate}, in the track's own units."""
    size, scale = track.shape[1], np.maximum(track.std(0), 1e-3).astype(np.float32)
    track = track + noise * np.random.default_rng(9).normal(size=track.shape)
    model = SimpleNamespace(
        sensor=pdanse.Sensor(lambda state: state, size, 1.0, state_angles=angles),
        scaling=SimpleNamespace(state_scale=scale),
        units=SimpleNamespace(time_step=1.0),
    )
    y = (track if y is None else y).astype(np.float32)
    data = Recordings(Row(y, None, None, None, dt), states, np.array([len(y)]))
    matrix = coupling.find(model, data, track)
    pairs = [] if matrix is None else np.argwhere(matrix).tolist()
    return {(i, j): matrix[i, j] * scale[i] / scale[j] for i, j in pairs}


def test_velocities_are_found_in_any_order_and_units_at_uneven_times():
    speed, dt = velocities(0), np.random.default_rng(1).uniform(0.2, 2, LENGTH)
    track = np.hstack([integral(speed, dt), 3.6 * speed])[:, [3, 0, 1, 2]]
    expected = {(1, 3): 1 / 3.6, (2, 0): 1 / 3.6}
    assert found(track, 0.3, dt=dt) == pytest.approx(expected, rel=0.03)


def test_a_rate_of_turn_is_found_through_the_wrap():
    turn = velocities(0, 1) / 10
    heading = (integral(turn) + np.pi) % (2 * np.pi) - np.pi
    assert found(np.hstack([heading, turn]), angles=(0,)) == pytest.approx({(0, 1): 1}, rel=0.01)


def test_labels_show_a_velocity_that_the_track_knows_nothing_of():
    speed = velocities(0)
    truth = np.hstack([integral(speed), speed])
    truth[600:] = np.nan
    track = np.hstack([integral(speed), np.random.default_rng(1).normal(size=speed.shape)])
    assert found(track) == {}
    assert found(track, states=truth) == pytest.approx({(0, 2): 1, (1, 3): 1}, rel=0.01)


def test_the_tracks_guesses_in_gaps_do_not_hide_them():
    speed = velocities(0, 1)
    track = np.hstack([integral(speed), speed])
    gaps = (np.arange(LENGTH) % 200 > 150)[:, None]
    guessed, y = np.where(gaps, 0, track), np.where(gaps, np.nan, track)
    assert found(guessed, [1, 0.1], y=y) == pytest.approx({(0, 1): 1}, rel=0.03)


def laps():
    phase = integral(0.05 + 0.005 * velocities(0, 1))
    return 10 * np.hstack([np.cos(phase), np.sin(phase)])


def test_on_laps_only_true_velocities_count():
    track = np.hstack([laps(), np.gradient(laps(), axis=0)])
    noise = np.array([0.3, 0.3, 0.02, 0.02])
    assert found(track, noise) == pytest.approx({(0, 2): 1, (1, 3): 1}, rel=0.02)


TIME = np.linspace(0, 1, LENGTH)[:, None]
UNRELATED = {
    "laps": laps(),
    "a spiral": laps() * (0.2 + TIME),
    "an arc": 100 * np.hstack([np.cos(1.5 * TIME), np.sin(1.5 * TIME)]),
    "a steady speed beside a constant": np.hstack([1000 * TIME, 5 + 0 * TIME]),
    "smooth walks": integral(integral(velocities(0, 6))),
    "a leap of every component": np.where(np.abs(TIME - 0.5) < 0.002, 1e4, velocities(0)),
}


@pytest.mark.parametrize("name", UNRELATED)
def test_nothing_is_found_in(name):
    assert found(UNRELATED[name], 0.1) == {}


def radar(state):
    place = state[:2] + jnp.array([900.0, 600.0])
    distance = jnp.linalg.norm(place)
    return jnp.array([distance, jnp.arctan2(place[1], place[0]), place @ state[2:] / distance])


NOISE = np.array([2.0, 0.003, 0.1])


def flight(seed):
    speed = velocities(seed)
    states = np.hstack([integral(speed), speed])
    noise = NOISE * np.random.default_rng(seed + 10).normal(size=(LENGTH, 3))
    return states, np.asarray(jax.vmap(radar)(states)) + noise


def extended_kalman(y, state):
    """It knows the equations, their noise and the start."""
    move = np.kron([[1, (1 + KEPT) / 2], [0, KEPT]], np.eye(2))
    noise = SHOVE**2 * np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))
    read, slope, cov, states = jax.jit(radar), jax.jit(jax.jacfwd(radar)), np.eye(4), []
    for measured in y:
        rows = np.asarray(slope(state))
        gain = cov @ rows.T @ np.linalg.inv(rows @ cov @ rows.T + np.diag(NOISE**2))
        states.append(state + gain @ (measured - np.asarray(read(state))))
        state, cov = move @ states[-1], move @ (cov - gain @ rows @ cov) @ move.T + noise
    return np.array(states)


def test_a_doppler_radar_gives_the_whole_velocity_without_labels_or_warnings():
    sensor, (truth, y) = pdanse.Sensor(radar, 4, NOISE**2, angles=(1,)), flight(1)
    model = pdanse.fit(KEY, sensor, flight(0)[1], method="kalman", progress=False).model
    assert model.rates == {2: 0, 3: 1}
    assert "State component 3 is the rate of component 1" in learned_lines(model, False)

    estimate = pdanse.filter(KEY, model, y)
    ours, limit = ((means - truth)[20:] for means in (estimate.mean, extended_kalman(y, truth[0])))
    assert (np.sqrt(np.mean(ours**2, 0) / np.mean(limit**2, 0)) < 1.1).all()
    report = pdanse.diagnose(model, y, estimate, truth)
    assert (report.coverage > 0.9).all()
    assert report.warnings == ()
    assert "unidentifiable" in "".join(pdanse.diagnose(sensor, y, estimate).warnings)
