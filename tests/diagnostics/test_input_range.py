import jax
import numpy as np
import pytest

import pdanse_jax as pdanse

RNG = np.random.default_rng(0)
Y, INPUTS = RNG.normal(size=(2, 60, 1)), RNG.normal(size=(2, 60, 2))


@pytest.fixture(scope="module")
def said(untrained):
    """The model's inputs were standard normal in training."""
    model = untrained(pdanse.sensors.linear([[1.0]], 1.0), 1, "paper", inputs=2)
    estimate = pdanse.filter(jax.random.key(0), model, Y, inputs=INPUTS)

    def said(inputs):
        listed = [jax.tree.map(lambda part, n=n: part[n], estimate) for n in range(2)]
        y, found = (list(Y), listed) if isinstance(inputs, list) else (Y, estimate)
        warnings = pdanse.diagnose(model, y, found, inputs=inputs).warnings
        return [message for message in warnings if "range in training" in message]

    return said


@pytest.mark.parametrize("kind", [np.array, list])
def test_an_input_in_another_unit_is_named(said, kind):
    assert not said(kind(INPUTS))
    (message,) = said(kind(INPUTS * [1, 3.6]))
    assert "for input 1," in message


def test_inputs_that_do_not_fit_are_refused(said):
    with pytest.raises(ValueError, match="trained with 2 inputs, not 1"):
        said(INPUTS[..., 0])
    with pytest.raises(ValueError, match=r"inputs has shape \(60, 2\)"):
        said(INPUTS[0])
