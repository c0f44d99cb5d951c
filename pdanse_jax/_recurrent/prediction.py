"""What the network reads, and how its outputs become a Gaussian prior. The batch axis is last."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import linalg
from .._core.gaussian import Gaussian
from .._core.measurement import wrap
from .._core.model import Model, Params
from .._core.reals import AnyArray
from .._update.particles import variances
from .networks import GAIN, PriorNetwork, softplus

_FEATURE_LIMIT = 8.0  # standard deviations; the network has seen nothing beyond
_FEW_CHANNELS = 6
_WIDEST = 2.0  # a prior's deviation, in units of the state's usual spread
_NARROWEST = 1e-6
# The share of each variance that is uncorrelated with the other components. The gain of a nearly
# singular prior magnifies the particles' noise at every step, until the gradient overflows.
_INDEPENDENT = 0.01
_SMALL_START = 2.0  # an untrained network moves and widens the state by e⁻² of its usual spread
_TRANSITION_GAIN = 0.3  # keeps the transition matrix near the identity while the rest is learned
_FORGETTING = 0.05  # per step of a gap that is longer than any in training


def network(model: Model) -> PriorNetwork:
    method = model.method
    assert method.hidden_size and method.head_size
    return PriorNetwork(
        method.cell,
        method.hidden_size,
        method.num_layers,
        method.head_size,
        sum(_output_sizes(model)),
        gated=method.feedback,
    )


def initial_params(key: Array, model: Model) -> Params:
    """Fresh weights for `model`, whose own are not looked at."""
    net, size = network(model), model.sensor.state_dim
    features = jnp.zeros((feature_size(model) + len(model.scaling.input_scale), 1), float)
    params = {"network": net.init(key, net.initial_hidden(1, float), features)["params"]}
    if model.method.feedback:
        params |= {
            name: jnp.zeros(size, float) for name in ("start", "start_width", "pace", "noise")
        }
    return params


def feature_size(model: Model) -> int:
    sensor = model.sensor
    if not model.method.feedback:
        return 2 * len(model.scaling.y_scale) + len(sensor.angles)
    return 4 * sensor.state_dim + len(sensor.state_angles) + 1 + _measured_size(model)


def _measured_size(model: Model) -> int:
    """A Gaussian posterior loses part of what y said, so a few channels are also read directly."""
    channels = len(model.scaling.y_scale)
    return channels + len(model.sensor.angles) if channels <= _FEW_CHANNELS else 0


def measurement_features(model: Model, y: Array, previous: Array) -> Array:
    """Standardised measurements, each held at its last value while missing, and flags for that."""
    scaling, angles, seen = model.scaling, model.sensor.angles, jnp.isfinite(y)
    values = standardised(jnp.where(seen, y, 0), scaling.y_centre, scaling.y_scale, angles)
    fresh = jnp.concatenate([seen, seen[np.array(angles, int)]])
    return jnp.concatenate([jnp.where(fresh, values, previous[: len(values)]), ~seen])


def posterior_features(model: Model, prior: Gaussian, posterior: Gaussian, y: Array) -> Array:
    """Where the state is, how well that is known, and what the last measurement changed."""
    scaling, angles = model.scaling, model.sensor.state_angles
    seen, measured = jnp.isfinite(y), []
    if size := _measured_size(model):
        measured = [measurement_features(model, y, jnp.zeros((size, y.shape[1]), y.dtype))[:size]]
    before, after = variances(prior), variances(posterior)
    shift = wrap(posterior.mean - prior.mean, angles, axis=0) * jax.lax.rsqrt(before)
    return jnp.concatenate(
        [
            standardised(posterior.mean, scaling.state_centre, scaling.state_scale, angles),
            shift * jax.lax.rsqrt(1 + (shift / 3) ** 2),
            jnp.log(after / scaling.state_scale[:, None] ** 2 + _NARROWEST**2) / 4 + 1,
            2 * before / (before + after) - 1,
            1 - seen.mean(0, keepdims=True, dtype=shift.dtype),
            *measured,
        ]
    )


def with_inputs(model: Model, features: Array, inputs: Array | None) -> Array:
    if inputs is None:
        return features
    scaling = model.scaling
    inputs = standardised(inputs.astype(features.dtype), scaling.input_centre, scaling.input_scale)
    return jnp.concatenate([features, inputs])


def usual(model: Model, batch_size: int) -> Gaussian:
    """The state's long-run distribution, with a diagonal covariance."""
    centre, scale = model.scaling.state_centre, model.scaling.state_scale
    return Gaussian(
        jnp.tile(centre[:, None], (1, batch_size)), jnp.tile(scale[:, None] ** 2, (1, batch_size))
    )


def start(model: Model, batch_size: int) -> Gaussian:
    """The learned distribution of the state before the first step."""
    mean, variance = usual(model, batch_size)
    mean = mean + jnp.sqrt(variance) * GAIN * model.params["start"][:, None]
    variance = variance * _exp(2 * GAIN * model.params["start_width"])[:, None]
    full = model.method.covariance == "full"
    return Gaussian(mean, linalg.from_diagonal(variance) if full else variance)


def to_prior(
    model: Model, outputs: Array, last: Gaussian | None, gap: Array
) -> tuple[Gaussian, Array]:
    """The prior that `outputs` describe, given the `last` posterior where that is fed back.

    With feedback it is N(last mean + step, A · last cov · Aᵀ + Q), and the network gives the step,
    A and Q. Also returns the variance left unexplained, Q's diagonal, in standard units.
    """
    angles = model.sensor.state_angles
    centre, scale = model.scaling.state_centre[:, None], model.scaling.state_scale[:, None]
    location, width, coupling, transition = jnp.split(outputs, np.cumsum(_output_sizes(model))[:-1])

    if last is None:
        mean = _from_standardised(location, centre, scale, angles)
        variance = softplus(width - 2)
    else:
        pace, noise = (GAIN * model.params[name][:, None] for name in ("pace", "noise"))
        mean = last.mean + scale * _exp(pace - _SMALL_START) * location
        variance = _exp(2 * (width + noise - _SMALL_START))
    cov = variance + _NARROWEST**2
    if model.method.covariance == "full":
        factor = jnp.sqrt(cov)[:, None] * linalg.unit_triangle(coupling, len(mean))
        cov = linalg.matmul(factor, linalg.transpose(factor))
    units = scale**2 if cov.ndim == 2 else linalg.outer(scale, scale)
    unexplained = variances(Gaussian(mean, cov))
    if last is not None and cov.ndim == 2:
        cov = cov + (1 + _TRANSITION_GAIN * transition) ** 2 * last.cov / units
    elif last is not None:
        matrix = _TRANSITION_GAIN * transition.reshape(cov.shape) + linalg.identity(cov)
        cov = cov + linalg.sandwich(matrix, last.cov / units)

    mean, cov = _bounded(model, Gaussian(mean, cov), gap)
    return Gaussian(mean, cov * units), unexplained


def _bounded(model: Model, prediction: Gaussian, gap: Array) -> Gaussian:
    """Cap the variances and the correlations. The covariance is in standard units.

    Past the longest gap in training, the prediction also fades into the long-run distribution.
    """
    (mean, cov), angles = prediction, model.sensor.state_angles
    centre, scale = model.scaling.state_centre[:, None], model.scaling.state_scale[:, None]
    fade = 1 - jnp.exp(-_FORGETTING * jnp.maximum(gap - model.scaling.longest_gap, 0))[None]
    away = wrap(jnp.subtract(centre, mean), angles, axis=0)
    shrink = jax.lax.rsqrt(jnp.maximum(variances(prediction) / _WIDEST**2, 1)) * jnp.sqrt(
        1 - fade + 1e-12
    )
    extra = fade * (1 + (1 - fade) * jnp.minimum((away / scale) ** 2, _WIDEST**2))
    if cov.ndim == 2:
        cov = shrink**2 * cov + extra
    else:
        extra = extra + _INDEPENDENT * shrink**2 * variances(prediction)
        shrink = shrink * (1 - _INDEPENDENT) ** 0.5
        cov = linalg.outer(shrink, shrink) * cov + linalg.from_diagonal(extra)
    return Gaussian(wrap(mean + fade * away, angles, axis=0), cov)


def loosened(cov: Array) -> Array:
    """With the same variances, and its correlations capped."""
    return (1 - _INDEPENDENT) * cov + _INDEPENDENT * linalg.from_diagonal(linalg.diagonal(cov))


def _output_sizes(model: Model) -> tuple[int, int, int, int]:
    """Of the mean, the deviations, the correlations and the transition matrix."""
    size, full = model.sensor.state_dim, model.method.covariance == "full"
    coupling = size * (size - 1) // 2 if full else 0
    if model.method.feedback:
        return size, size, coupling, size * size if full else size
    return size + len(model.sensor.state_angles), size, coupling, 0


def standardised(
    values: Array, centre: AnyArray, scale: AnyArray, angles: Sequence[int] = ()
) -> Array:
    """An angle becomes a sine in its own place and a cosine at the end, so that it never jumps."""
    offset = values - centre[:, None]
    result = jnp.clip(offset / scale[:, None], -_FEATURE_LIMIT, _FEATURE_LIMIT)
    if not angles:
        return result
    index = np.array(angles)
    sines = jnp.sin(offset[index]) / jnp.minimum(scale[index], 1)[:, None]
    sines = jnp.clip(sines, -_FEATURE_LIMIT, _FEATURE_LIMIT)
    return jnp.concatenate([result.at[index].set(sines), jnp.cos(offset[index])])


def _from_standardised(
    values: Array, centre: AnyArray, scale: AnyArray, angles: Sequence[int]
) -> Array:
    offset = values[: len(centre)] * scale
    if angles:
        index = np.array(angles)
        offset = offset.at[index].set(jnp.arctan2(offset[index], 1 + values[len(centre) :]))
    return offset + centre


def _exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -25, 5))
