"""The motion model: each component has a damped velocity, and noise on both.

    dx = (v + drift) dt + σₓ dW,    dv = (acceleration - λ v) dt + σᵥ dW

It is solved exactly over the time step, with the network's drift and acceleration held constant.
Where one component is the rate of another, its integral is added by the trapezoidal rule.
"""

import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.measurement import wrap
from .._core.model import Model
from .belief import Belief, Livelier, Prediction
from .correction import Correction


def initial_params(size: int) -> dict[str, Array]:
    """Logarithms of σₓ, σᵥ and λ."""
    return {name: jnp.full(size, -3.0, float) for name in ("state", "velocity", "damping")}


def predict(
    model: Model,
    belief: Belief,
    dt: Array,
    correction: Correction | None,
    livelier: Livelier | None,
) -> Prediction:
    size, params, dt = model.sensor.state_dim, model.params["motion"], dt[None]
    extra, easing, surge = livelier or (0.0, 1.0, 1.0)
    handed_on: Array | float = 0.0
    if livelier is not None and model.units.coupling is not None:
        handed_on, extra, easing = _handed_to_rates(model, livelier.extra, livelier.easing)
    if correction is not None:  # its push was learned against the fitted damping
        easing = easing + correction.trust * (1 - easing)
    decay = jnp.exp(params["damping"])[:, None] * easing * dt
    kept, travel = jnp.exp(-decay), dt * _mean_decay(decay)
    log_noise = jnp.concatenate([params["state"], params["velocity"]])[:, None]

    velocity, factor = belief.mean[size:], belief.factor
    step, velocity = travel * velocity, kept * velocity
    moved, velocities = (
        factor[:size] + travel[:, None] * factor[size:],
        kept[:, None] * factor[size:],
    )
    if correction is not None:
        (drift, push), (drifts, pushes) = (jnp.split(part, 2) for part in correction[1:3])
        half = dt * travel / 2
        step, velocity = step + dt * drift + half * push, velocity + travel * push
        moved = moved + dt[:, None] * drifts + half[:, None] * pushes
        velocities = velocities + travel[:, None] * pushes
        log_noise = log_noise + correction.log_noise

    walk, shove = (surge * part for part in jnp.split(jnp.exp(2 * log_noise), 2))
    shove = shove + extra
    walk, scale, integral = (walk + handed_on) * dt, model.scaling.state_scale[:, None], None
    if model.units.coupling is not None:
        half = coupling(model)[..., None] * dt[None] / 2
        integral = half + linalg.matmul(half, half)  # a rate may have a rate of its own
        step = step + linalg.matvec(integral, 2 * belief.mean[:size] / scale + step)
        moved = moved + linalg.matmul(integral, factor[:size] + moved)
        walk = walk + linalg.matvec(half**2, walk) / 3  # what the two ends of a path leave open
    state = belief.mean[:size] + scale * step
    return Prediction(
        jnp.concatenate([wrap(state, model.sensor.state_angles, axis=0), velocity]),
        jnp.concatenate([moved, velocities]),
        walk + shove * dt**3 * _integrated_twice(decay),
        shove * travel**2 / 2,
        shove * dt * _mean_decay(2 * decay),
        None if correction is None else correction.mixing,
        integral,
    )


def spread_per_shove(model: Model, time: Array) -> Array:
    """The variance that a unit of `Livelier.extra` adds to each component in a `time` (m, B)."""
    damping = jnp.exp(model.params["motion"]["damping"])
    if model.units.coupling is not None:
        damping = jnp.where(coupling(model).any(1), 0, damping)
    return time**3 * _integrated_twice(damping[:, None] * time)


def coupling(model: Model) -> Array:
    """(m, m): the state's rate gains this times the state, in standard units but uncentred."""
    return jnp.exp(model.params["coupling"])[:, None] * jnp.asarray(model.units.coupling)


def _handed_to_rates(model: Model, extra: Array, easing: Array) -> tuple[Array, Array, Array]:
    """An addition to σₓ² of each lagging component's rate, and what is left of `livelier`.

    A livelier velocity of the component's own would leave that rate free to run off.
    """
    factors = coupling(model)
    is_moved, inverse = factors.any(1)[:, None], 1 / jnp.where(factors != 0, factors, jnp.inf).T
    handed_on = linalg.matvec(inverse[..., None] ** 2, extra)
    return handed_on, jnp.where(is_moved, 0, extra), jnp.where(is_moved, 1, easing)


def sources(prediction: Prediction) -> Array:
    """(d, 2d, B): a factor of the prior's covariance."""
    return jnp.concatenate([prediction.carried, noise_factor(prediction)], axis=1)


def noise_factor(prediction: Prediction) -> Array:
    """(d, d, B): the process noise's lower Cholesky factor."""
    state = jnp.sqrt(prediction.state_noise + 1e-24)
    shared = prediction.shared_noise / state
    own = jnp.sqrt(jnp.maximum(prediction.velocity_noise - shared**2, 1e-24))
    mixing = linalg.identity(state[:, None]) if prediction.mixing is None else prediction.mixing
    state, shared, own = (part[:, None] * mixing for part in (state, shared, own))
    if prediction.integral is not None:
        state = state + linalg.matmul(prediction.integral, state)
    top = jnp.concatenate([state, jnp.zeros_like(state)], axis=1)
    return jnp.concatenate([top, jnp.concatenate([shared, own], axis=1)])


def _mean_decay(decay: Array) -> Array:
    """(1 - e⁻ᵃ) / a."""
    large = jnp.maximum(decay, 0.1)
    series = 1 - decay * (1 / 2 - decay * (1 / 6 - decay / 24))
    return jnp.where(decay < 0.1, series, (1 - jnp.exp(-large)) / large)


def _integrated_twice(decay: Array) -> Array:
    """The variance that a damped velocity of unit noise adds to the state in unit time."""
    large = jnp.maximum(decay, 0.3)
    kept = jnp.exp(-large)
    series = 1 / 3 - decay * (1 / 4 - decay * (7 / 60 - decay * (1 / 24 - decay * 31 / 2520)))
    return jnp.where(decay < 0.3, series, (large - (1 - kept) * (3 - kept) / 2) / large**3)
