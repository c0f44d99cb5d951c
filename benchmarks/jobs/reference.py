"""Export the paper model for PyTorch, with the numbers that PyTorch must reproduce."""

import jax
import jax.numpy as jnp
import numpy as np

import pdanse_jax as pdanse
from pdanse_jax._recurrent.recursion import draws_at

from ..harness.workers import Sample, Turn
from ..plan import Plan
from .fixtures import load_model
from .simulated_data import read

_SEQUENCES, _STEPS = 4, 200


def export(plan: Plan) -> Turn:
    def turn() -> Sample:
        model, data = load_model(plan.scratch, plan.paper), read(plan.test.path(plan.scratch))
        y, noise_var = data.y[:_SEQUENCES, :_STEPS], data.noise_var[:_SEQUENCES]
        expected = jax.jit(_expected)(jax.random.key(1), model, y, noise_var)
        np.savez(plan.scratch / "expected.npz", y=y, noise_var=noise_var, **expected)
        np.savez(
            plan.scratch / "weights.npz",
            allow_pickle=False,
            **_weights(model),
            **_settings(model.method),
        )
        return {}

    return turn


def _expected(
    key: jax.Array, model: pdanse.Model, y: np.ndarray, noise_var: np.ndarray
) -> dict[str, jax.Array]:
    count = model.method.num_particles
    assert count is not None
    estimate = pdanse.filter(key, model, y, noise_var=noise_var)
    loss = pdanse.losses.unsupervised(
        key, estimate.prior, y, model.sensor, bound="jensen", noise_var=noise_var
    )
    return {
        "draws": draws_at(key, jnp.arange(y.shape[1]), model, count),
        "loss": loss.mean(),
        "prior_mean": estimate.prior.mean,
        "prior_cov": estimate.prior.cov,
        **{name: getattr(estimate, name) for name in ("mean", "cov", "ess", "log_likelihood")},
    }


def _weights(model: pdanse.Model) -> dict[str, np.ndarray]:
    """Under the names of the PyTorch module's state."""
    network = jax.device_get(model.params["network"])
    units = ("y_centre", "y_scale", "state_centre", "state_scale")
    weights = {name: getattr(model.scaling, name) for name in units}
    for index in range(model.method.num_layers):
        layer = network[f"layers_{index}"]
        candidate = layer["candidate_bias"]
        weights |= {
            f"gru.weight_ih_l{index}": layer["input_kernel"],
            f"gru.weight_hh_l{index}": layer["hidden_kernel"],
            f"gru.bias_ih_l{index}": layer["bias"],
            f"gru.bias_hh_l{index}": np.pad(candidate, (2 * len(candidate), 0)),
        }
    for name in ("shared", "readout"):
        weights[f"{name}.weight"] = network[name]["kernel"]
        weights[f"{name}.bias"] = network[name]["bias"]
    return weights


def _settings(method: pdanse.Method) -> dict[str, float]:
    names = ("num_layers", "num_particles", "learning_rate", "validation_fraction")
    return {name: getattr(method, name) for name in names}
