import chex
import jax
import pytest

import pdanse_jax as pdanse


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
