"""The sensor's error as learned: white noise, a slow Gauss-Markov error and an offset."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.measurement import Sensor
from .._core.model import Model
from .._core.reals import AnyArray
from .belief import SlowErrors

# Deviations of the priors, for log-variances and for quantities in units of the stated noise.
_COMMON_SPREAD, _CHANNEL_SPREAD, _OFFSET_SPREAD, _PARAMETER_SPREAD = 1.5, 0.5, 1.0, 30.0
# An offset is weakly told from the state, so it would soak up any error of the model. Against its
# prior, the data counts as no more steps than this.
_OFFSET_EVIDENCE = 300
_WALK_MARGIN = 8.0


def initial_params(model: Model) -> dict[str, Array]:
    channels, zeros = len(model.scaling.y_scale), lambda size: jnp.zeros(size, float)
    params = {"white": zeros(1), "white_each": zeros(channels), "offset": zeros(channels)}
    if model.design.slow:
        params |= {"slow": zeros(1) - 2, "time": zeros(1) + 2.5}
    if "parameters" in model.design.learned:
        params["parameters"] = zeros(len(model.units.parameter_step))
    return params


def white_factor(model: Model) -> Array:
    """(n,): the white noise's variance over the stated one."""
    return model.learned_noise().white_var / model.units.noise_std**2


def offset(model: Model) -> Array:
    return model.params["noise"]["offset"] * model.units.noise_std


def slow_variance(model: Model) -> Array:
    return model.learned_noise().slow_var


def sensor(model: Model) -> Sensor:
    """The sensor with its parameters as they stand, while those are being learned."""
    if "parameters" not in model.params["noise"]:
        return model.sensor
    values, unravel = ravel_pytree(model.sensor.parameters)
    moved = unravel(values + model.params["noise"]["parameters"] * model.units.parameter_step)
    return replace(model.sensor, parameters=moved)


def folded(model: Model) -> Model:
    """The trained model, with what it learned of the sensor where users read it."""
    params, learned = dict(model.params["noise"]), sensor(model)
    design = model.design._replace(
        learned=tuple(p for p in model.design.learned if p != "parameters")
    )
    params.pop("parameters", None)
    if design.learned_noise:  # the white noise is to replace the stated one
        factor = white_factor(model)
        learned = replace(learned, noise_var=factor * model.units.noise_std**2)
        params["white_each"] = params["white_each"] - jnp.log(factor)
        params["offset"] = params["offset"] / jnp.sqrt(factor)
        model = model.with_units(noise_std=jnp.sqrt(factor) * model.units.noise_std)
    return Model(model.params | {"noise": params}, model.scaling, learned, design)


def unknown_slow_errors(model: Model, batch_size: int) -> SlowErrors | None:
    if not model.design.slow:
        return None
    variance = jnp.tile(slow_variance(model)[:, None], (1, batch_size))
    loading = jnp.zeros((2 * model.sensor.state_dim, *variance.shape), variance.dtype)
    return SlowErrors(jnp.zeros_like(variance), loading, variance)


def decayed(model: Model, slow: SlowErrors | None, dt: Array) -> SlowErrors | None:
    if slow is None:
        return None
    rate = dt[None] * jnp.exp(-model.params["noise"]["time"])[:, None]
    kept, renewed = jnp.exp(-rate), -jnp.expm1(-2 * rate) * slow_variance(model)[:, None]
    return SlowErrors(
        kept * slow.mean, kept[None] * slow.loading, kept**2 * slow.variance + renewed
    )


def can_hide_lag(model: Model) -> bool:
    """Whether the filter could take its own lag for a slow error, at no cost in likelihood.

    Smoothness alone cannot tell the two apart. Inputs can: they measure the motion in another way.
    """
    return model.design.slow and not len(model.scaling.input_scale)


def least_walk(model: Model) -> Array:
    """What to add to σₓ², so that the state wanders faster than slow errors make it seem to."""
    if not can_hide_lag(model):
        return jnp.zeros_like(model.units.shared_var)
    rate = jnp.exp(-jax.lax.stop_gradient(model.params["noise"]["time"]))
    return _WALK_MARGIN * 2 * rate * model.units.shared_var


def only_learned(model: Model, params: dict[str, Array]) -> dict[str, Array]:
    """`params`, with no gradient for the parts that are held."""
    learned = {*model.design.learned, "time"} if model.design.slow else set(model.design.learned)

    def is_free(name: str) -> bool:
        # Whitening by a full covariance mixes the channels, so they share one factor.
        mixed = name == "white_each" and model.sensor.noise_cov is not None
        return name.removesuffix("_each") in learned and not mixed

    return {k: v if is_free(k) else jax.lax.stop_gradient(v) for k, v in params.items()}


def penalty(params: dict[str, Array], num_steps: AnyArray) -> Array:
    """-log of the prior, per step: the sensor is about as stated, and its channels are alike."""
    spreads = {
        "white": _COMMON_SPREAD,
        "white_each": _CHANNEL_SPREAD,
        "parameters": _PARAMETER_SPREAD,
    }
    terms = [jnp.sum((params[k] / spread) ** 2) / 2 for k, spread in spreads.items() if k in params]
    offsets = jnp.sum((params["offset"] / _OFFSET_SPREAD) ** 2) / 2
    return jnp.sum(jnp.stack(terms)) / num_steps + offsets / jnp.minimum(
        num_steps, _OFFSET_EVIDENCE
    )
