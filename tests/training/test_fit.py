"""What `fit` learns, on problems whose best filter is known."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import collection, scaling, windows

KEY = jax.random.key(0)
SMALL = {"hidden_size": 8, "head_size": 8, "num_layers": 1, "window": 25}
pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")


def waves():
    rng = np.random.default_rng(0)
    phase = rng.uniform(0, 7, (40, 1)) + np.arange(25) / 4
    states = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
    return states, states + 0.1 * states**3 + 0.2 * rng.normal(size=states.shape)


WAVE_SENSOR = pdanse.Sensor(lambda x: x + 0.1 * x**3, 2, 0.04)


def in_units(state, units):
    standard = (state - units[1]) / units[0]
    return units[2] * (standard + 0.1 * standard**3)


@pytest.mark.parametrize(("units", "labelled"), [((1e-3, 0, 1e3), False), ((1e4, 3e6, 1e-2), True)])
def test_units_do_not_matter(units, labelled):
    states, y = waves()
    labels = np.where(np.arange(40)[:, None, None] < 8, units[1] + units[0] * states, np.nan)
    sensor = pdanse.Sensor(lambda x: in_units(x, units), 2, (0.2 * units[2]) ** 2)
    method = pdanse.Method.named("paper", steps=300, **SMALL)
    model = pdanse.fit(KEY, sensor, units[2] * y, labels if labelled else None, method=method).model
    found = (np.asarray(pdanse.filter(KEY, model, units[2] * y).mean, float) - units[1]) / units[0]
    assert np.sqrt(np.mean((found - states)[:, 10:] ** 2)) < 0.1


def test_a_component_lost_in_the_noise_is_named():
    states, noise = np.random.default_rng(0).normal(size=(2, 100, 25, 2))

    def h(x):
        return x**3 + jnp.array([0, 3]) * x

    y = h(states * [0.1, 2]) + 5 * noise
    sensor = pdanse.Sensor(h, 2, 25.0)
    data = collection.collect(sensor, Row(y, None, None, None), None, needs_noise=True)
    data = collection.with_variances(sensor, data)
    units, _ = scaling.find_scaling(
        np.random.default_rng(0), sensor, data, np.full(2, 1e4), None, False
    )
    assert scaling.barely_seen(units) == [0]
    assert units.state_scale[1] == pytest.approx(2, rel=0.15)


def test_labels_from_a_stretch_at_rest_do_not_set_the_states_units():
    rng = np.random.default_rng(0)
    states = np.r_[np.zeros(300), 5 * np.sin(np.arange(1700) / 30)][:, None]
    states += 0.01 * rng.normal(size=states.shape)
    sensor, y = pdanse.Sensor(lambda x: x, 1, 0.01), states + 0.1 * rng.normal(size=states.shape)
    labels = np.where(np.arange(2000)[:, None] < 300, states, np.nan)
    data = collection.collect(sensor, Row(y, None, None, None), labels, needs_noise=True)
    data = collection.with_variances(sensor, data)
    units, _ = scaling.find_scaling(rng, sensor, data, np.full(1, 1e4), None, False)
    assert units.state_scale[0] == pytest.approx(states.std(), rel=0.15)


def test_a_gradient_that_is_never_finite_stops_the_run_with_its_likely_cause():
    sensor = pdanse.Sensor(lambda x: x + jnp.sqrt(0 * x), 2, 0.04)
    method = pdanse.Method.named("paper", steps=200, **SMALL)
    with pytest.raises(FloatingPointError, match="h or its derivative is not finite"):
        pdanse.fit(KEY, sensor, waves()[1], method=method, state_range=(-2, 2))


def test_a_rare_bad_gradient_is_skipped_and_counted_with_any_optimiser():
    context = np.ones((40, 25))
    context[::8, 3] = 0  # where the square root has no derivative
    sensor = pdanse.Sensor(lambda x, c: x + 1e-3 * jnp.sqrt(c * (1 + x**2)), 2, 0.04)
    method = pdanse.Method.named("paper", steps=96, batch_size=2, **SMALL)
    options = {"context": context, "state_range": (-2, 2), "optimizer": optax.rmsprop(1e-2)}
    with pytest.warns(pdanse.FilterWarning, match="steps were skipped"):
        model, history, _ = pdanse.fit(KEY, sensor, waves()[1], method=method, **options)
    assert 0 < history.skipped[-1] < 48 and history.validation_loss[-1] < history.validation_loss[0]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model.params))


@pytest.fixture(scope="module")
def untrained_loss():
    method = pdanse.Method.named("paper", steps=1, **SMALL)
    options = {"state_range": (-2, 2), "optimizer": optax.set_to_zero()}
    return pdanse.fit(KEY, WAVE_SENSOR, waves()[1], method=method, **options)[1].validation_loss[0]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.polyak_sgd(0.05, f_min=-1),
        # With few tries the search fails on a noisy batch, and the step is taken all the same.
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(40)),
        optax.chain(optax.adam(1e-2), optax.contrib.reduce_on_plateau()),
    ],
    ids=["polyak_sgd", "lbfgs", "reduce_on_plateau"],
)
def test_an_optimiser_may_need_the_value_of_the_loss(optimizer, untrained_loss, tmp_path):
    method = pdanse.Method.named("paper", steps=96, **SMALL)
    options = {"state_range": (-2, 2), "optimizer": optimizer, "checkpoint": tmp_path / "run"}
    history = pdanse.fit(KEY, WAVE_SENSOR, waves()[1], method=method, **options).history
    assert history.validation_loss[-1] < untrained_loss / 2 and not history.skipped.any()


def test_a_run_that_diverges_returns_the_weights_from_before():
    states, y = waves()
    method = pdanse.Method.named("paper", steps=96, **SMALL)
    optimizer = optax.adam(lambda step: jnp.where(step == 95, 1e16, 1e-2))
    model, history, _ = pdanse.fit(
        KEY, WAVE_SENSOR, y, method=method, state_range=(-2, 2), optimizer=optimizer
    )
    assert history.validation_loss.argmax() == len(history.step) - 1
    assert np.sqrt(np.mean((pdanse.filter(KEY, model, y).mean - states)[:, 10:] ** 2)) < 0.3


def test_training_windows_never_reach_held_out_steps():
    sensor, rng, method = pdanse.sensors.cubic(1, 1.0), np.random.default_rng(0), pdanse.Method()
    y = np.split(np.arange(3000.0)[:, None], [1000, 1070])
    data = collection.collect(sensor, Row(y, None, None, None), None, needs_noise=True)
    training, held_out = windows.split(rng, data, method, 100)
    held = windows.gather(data, held_out, 100).rows.y
    seen = np.stack([windows.sample(rng, data, training, method, 100).rows.y for _ in range(200)])
    assert np.nanmax(np.abs(np.diff(seen, axis=1) - 1)) == 0
    held, seen = (set(part[np.isfinite(part)]) for part in (held, seen))
    assert len(held) == 300 and len(seen) == 2700 and not held & seen


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.full((5, 2), np.nan)}, "every entry is missing"),
        ({"y": np.zeros((5, 3))}, "h returns shape"),
        ({"y": 6e6 + waves()[1]}, "float32 cannot hold"),
        ({"states": np.zeros((5, 2))}, "states has shape"),
        ({"sensor": pdanse.sensors.cubic(2)}, "noise is not known"),
        ({"sensor": pdanse.Sensor(lambda x: jnp.ones(2), 2, 1.0)}, "responds to the state"),
        ({"method": "best"}, "there is no method"),
        ({"method": replace(pdanse.Method(), supervised_only=True)}, "needs labels"),
        ({"dt": -1.0}, "dt must be finite and not negative"),
        ({"dt": np.ones(25)}, "dt has shape"),
        ({"dt": 0.0, "state_range": (-2, 2)}, "dt is zero at every step"),
        ({"dt": 0.1, "method": "paper"}, "dt needs a motion model"),
        ({"smoother": True, "method": "danse"}, "smoother=True needs the method"),
        ({"learn_noise": ["pink"]}, "learn_noise may name"),
        ({"learn_noise": "slow", "method": "paper"}, "True or False"),
        ({"learn_noise": True, "noise_var": 1.0}, "drop noise_var"),
        ({"steps": 0}, "steps must be a positive integer"),
        ({"state_range": (1, 0)}, "each low below its high"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    arguments = {"sensor": pdanse.sensors.cubic(2, 0.01), "y": waves()[1]} | change
    with pytest.raises(ValueError, match=cause):
        pdanse.fit(KEY, **arguments)
