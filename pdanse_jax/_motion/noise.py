"""The sensor's error as learned: each channel's variance and offset, a gain, and h's parameters."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.measurement import Sensor
from .._core.model import Model
from .._core.reals import AnyArray

SYSTEMATIC = ("offset", "gain")  # the parts that shift a reading, where others scatter it
PROFILE = ("profile", "profile_each")  # the powers that the channels share, and each one's own
# Deviations of the priors, for log-variances and for quantities in units of the stated noise.
_COMMON_SPREAD, _CHANNEL_SPREAD, PARAMETER_SPREAD = 1.5, 0.5, 30.0
# An offset's or a gain's prior is standard normal up to here, and then falls as a power: one that
# is plainly large would otherwise be shared out among the others.
_USUAL_OFFSET = 2.0
# An offset, a gain or a profile is weakly told from the state, so it would soak up any error of the
# model. Against its prior, the data counts as no more steps than this.
OFFSET_EVIDENCE = 300
# Logits of the outliers' share. Starting from none, they would be taken for noise.
_SOME, _NONE = -3.0, -16.0


def initial_params(model: Model) -> dict[str, Array]:
    channels, zeros = len(model.scaling.y_scale), lambda size: jnp.zeros(size, float)
    params = {"white": zeros(1), "white_each": zeros(channels), "offset": zeros(channels)}
    params["outliers"] = zeros(1) + (_SOME if "outliers" in model.design.learned else _NONE)
    if "gain" in model.design.learned:
        params["gain"] = zeros(1)
    if "profile" in model.design.learned:
        params |= {"profile": zeros(2), "profile_each": zeros(2 * channels)}
    if "parameters" in model.design.learned:
        params["parameters"] = zeros(len(model.units.parameter_step))
    return params


def sensor(model: Model) -> Sensor:
    """The sensor with its parameters as they stand, while those are being learned."""
    if "parameters" not in model.params["noise"]:
        return model.sensor
    change = model.params["noise"]["parameters"] * model.units.parameter_step
    return with_moved_parameters(model.sensor, change)


def with_moved_parameters(sensor: Sensor, change: AnyArray) -> Sensor:
    values, unravel = ravel_pytree(sensor.parameters)
    return replace(sensor, parameters=unravel(values + change))


def folded(model: Model) -> Model:
    """The trained model, with what it learned of the sensor where users read it."""
    params, learned = dict(model.params["noise"]), sensor(model)
    design = model.design._replace(
        learned=tuple(p for p in model.design.learned if p != "parameters")
    )
    params.pop("parameters", None)
    if design.learned_noise:  # the learned variance is to replace the stated one
        factor = model.variance_factor()
        learned = replace(learned, noise_var=factor * model.units.noise_std**2)
        params["white_each"] = params["white_each"] - jnp.log(factor)
        params["offset"] = params["offset"] / jnp.sqrt(factor)
        std, least = jnp.sqrt(factor) * model.units.noise_std, model.units.least_var / factor
        before, model = model, model.with_units(noise_std=std, least_var=least)
        if "gain" in params:  # its unit follows the stated noise
            was, now = (jnp.abs(one.sensor_gain()[0] - 1).max() for one in (before, model))
            params["gain"] = params["gain"] * jnp.where(now > 0, was / now, 1)
    return Model(model.params | {"noise": params}, model.scaling, learned, design)


def only_learned(model: Model, params: dict[str, Array]) -> dict[str, Array]:
    """`params`, with no gradient for the parts that are held."""
    learned = model.design.learned
    return {k: v if k in learned else jax.lax.stop_gradient(v) for k, v in params.items()}


def penalty(params: dict[str, Array], num_steps: AnyArray) -> Array:
    """-log of the prior, per step: the sensor is about as stated, and its channels are alike."""
    spreads = {
        "white": _COMMON_SPREAD,
        "white_each": _CHANNEL_SPREAD,
        "parameters": PARAMETER_SPREAD,
    }
    terms = [jnp.sum((params[k] / spread) ** 2) / 2 for k, spread in spreads.items() if k in params]
    squares = jnp.concatenate([params[name] for name in SYSTEMATIC if name in params]) ** 2
    beyond = _USUAL_OFFSET**2 * jnp.log(jnp.maximum(squares / _USUAL_OFFSET**2, 1))
    weak = jnp.sum(jnp.minimum(squares, _USUAL_OFFSET**2) + beyond)
    weak += sum(jnp.sum(params[name] ** 2) for name in PROFILE if name in params)
    return jnp.sum(jnp.stack(terms)) / num_steps + weak / 2 / jnp.minimum(
        num_steps, OFFSET_EVIDENCE
    )


def offset_precision(values: np.ndarray) -> np.ndarray:
    """That of the Gaussian prior which pulls on those offsets or gains as `penalty` does."""
    return 1 / np.maximum((values / _USUAL_OFFSET) ** 2, 1)
