import chex
import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import blindness
from pdanse_jax._training.windows import Recordings
from tests.motion.exact import World


@pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
def test_an_often_blind_sensor_gets_the_very_model_of_a_network_alone():
    key, sensor = jax.random.key(0), pdanse.sensors.rectified(3)
    _, y, noise_var = pdanse.systems.simulate(
        key, pdanse.systems.lorenz63(), sensor, num_sequences=20, length=200, smnr_db=30
    )
    options = {"noise_var": noise_var, "steps": 4, "progress": False}
    chosen, alone = (
        pdanse.fit(key, sensor, y, method=method, **options).model
        for method in ("default", pdanse.Method(motion=False))
    )
    assert chosen.design == alone.design and chosen.noise is None
    chex.assert_trees_all_equal(chosen.params, alone.params)
    with pytest.raises(ValueError, match="smoother=True"):
        pdanse.smooth(key, chosen, y, noise_var=noise_var)


LABELS = {"lively": np.sin(np.arange(100.0) ** 2), "drifting": np.linspace(0, 1, 100)}


@pytest.mark.parametrize("slope", [0, 0.01])
@pytest.mark.parametrize(
    ("labels", "inputs", "blind"),
    [(None, 0, False), ("lively", 1, False), ("drifting", 0, False), ("lively", 0, True)],
)
def test_a_component_that_h_hardly_reads_needs_a_network_only_if_labels_can_teach_it(
    knowing, slope, labels, inputs, blind
):
    sensor = pdanse.Sensor(lambda state: state[:1] + slope * state[1], 2, 1.0)
    model, ones = knowing(World(*np.ones((6, 2))), sensor, 1, inputs=inputs), np.ones((100, 1))
    model = model.with_units(resolution=np.array([0.01, 1]))
    track = ones * np.r_[0, 0, np.array([0.01, 50]) * model.scaling.state_scale**2]
    rows = Row(ones, ones, ones if inputs else None, None, None)
    states = labels and np.c_[ones, LABELS[labels]]
    data = Recordings(rows, states, np.array([100]), track=track)
    assert blindness.is_often_blind(model, data) == blind


@pytest.mark.parametrize("has_rates", [False, True])
def test_a_curved_sensor_with_ample_data_gets_a_network_alone_unless_it_has_rates(
    knowing, has_rates
):
    sensor, ones = pdanse.Sensor(lambda state: state + state**2 / 50, 2, 1e-4), np.ones((100, 2))
    model = knowing(World(*np.ones((6, 2))), sensor, 2).with_units(num_steps=50_000)
    if has_rates:
        model = model.with_units(coupling=np.array([[0, 1], [0, 0]]))
    track = np.hstack([ones, ones * model.scaling.state_scale**2])
    data = Recordings(Row(ones, 1e-4 * ones, None, None, None), None, np.array([100]), track=track)
    assert blindness.is_often_blind(model, data) != has_rates
