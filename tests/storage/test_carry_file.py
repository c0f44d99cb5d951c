import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.release.cases import CASES, STORED, first_sequence


def load(name):
    return pdanse.load(STORED / f"{name}.model", sensor=CASES[name].sensor)


def test_a_restarted_filter_goes_on_as_if_unbroken(tmp_path):
    model, means = load("paper"), []
    rows = first_sequence(CASES["paper"])
    variances = np.broadcast_to(rows["noise_var"], rows["y"].shape)
    carry = pdanse.init(model)
    for index, (y, noise_var) in enumerate(zip(rows["y"], variances, strict=True)):
        if index == 7:
            pdanse.save_carry(tmp_path / "carry", carry)
            model = load("paper")
            carry = pdanse.load_carry(tmp_path / "carry", model)
        carry, estimate = pdanse.step(jax.random.key(1), model, carry, y, noise_var=noise_var)
        means.append(estimate.mean)
    with np.load(STORED / "paper.npz") as released:
        np.testing.assert_allclose(means, released["mean"], 1e-3, 3e-4)


def test_a_batch_of_carries_keeps_its_shape(tmp_path):
    model = load("paper")
    batch = jax.tree.map(lambda part: np.stack([part] * 3), pdanse.init(model))
    batch = batch._replace(time=np.arange(3, dtype=np.uint32))
    pdanse.save_carry(tmp_path / "carry", batch)
    for now, before in zip(pdanse.load_carry(tmp_path / "carry", model), batch, strict=True):
        np.testing.assert_array_equal(now, before, strict=True)


def test_what_is_not_this_models_carry_is_refused(tmp_path):
    model, path = load("paper"), tmp_path / "carry"
    pdanse.save_carry(path, carry := pdanse.init(model))
    retrained = model.with_params(jax.tree.map(lambda weights: weights * 1.001, model.params))
    for other in (retrained, load("wide")):
        with pytest.raises(ValueError, match="carry of another model"):
            pdanse.load_carry(path, other)
    with pytest.raises(ValueError, match="is not a pdanse-jax carry"):
        pdanse.load_carry(STORED / "paper.model", model)
    with pytest.raises(TypeError, match="takes a carry"):
        pdanse.save_carry(path, (carry, None))
    pdanse.save_carry(path, carry._replace(memory=carry.memory * np.nan))
    with pytest.raises(ValueError, match="not finite"):
        pdanse.load_carry(path, model)
