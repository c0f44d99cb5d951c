"""What the filter carries from one step to the next."""

from typing import NamedTuple

from jax import Array


class SlowErrors(NamedTuple):
    """What the channels' slow errors have done to the estimate of the whitened z."""

    cov: Array  # (d, d, B): of the error that they made
    cross: Array  # (d, n, B): its covariance with each of them, at unit variance


class Belief(NamedTuple):
    mean: Array  # (d, B), with the state in the user's units
    factor: Array  # (d, d, B): any square root of the covariance


class Lag(NamedTuple):
    """Evidence that the motion is livelier than the model expects: each (m, B)."""

    trend: Array  # of the normalised corrections
    excess: Array  # cumulative sum of their agreement with that trend
    information: Array  # what one measurement says about the component


class Surge(NamedTuple):
    """Evidence of the same from a sensor so precise that the filter cannot lag: each (m, B)."""

    excess: Array  # cumulative sum of the kicks' sizes, beyond what was expected
    kick: Array  # the last one
    refused: Array  # 1 if the last values that told of the component were outliers


class Loudness(NamedTuple):
    """Evidence of each channel's level of noise."""

    chances: Array  # (levels, n, B)
    reading: Array  # (n, B): the last one
    residual: Array  # (n, B): what its update left
    change: Array  # (n, B): its innovation, less the residual before


class Livelier(NamedTuple):
    """Changes to the motion model: each (m, B)."""

    extra: Array  # added to σᵥ²
    easing: Array  # a factor on the damping
    factor: Array  # on σₓ² and σᵥ²


class Hindsight(NamedTuple):
    """What a smoother's second pass knows of a step in advance."""

    shift: Array  # (m, B): of the state before the step, in the user's units
    shove: Array  # (m, B): added to σᵥ²
    lag: Array  # (m, B): the least that is taken for the `Lag`'s excess
    surge: Array  # (m, B): and for the `Surge`'s
    is_lost: Array  # (B,): the state is to be sought
    is_glitch: Array  # (B,): the measurement is to be left out
    level: Array | None  # (n, B): the least that is taken for the noise's


class Memory(NamedTuple):
    belief: Belief
    slow: SlowErrors | None
    loudness: Loudness | None
    hidden: tuple[Array, ...]  # the network's; empty without one
    inputs: Array | None  # (k, B): as last used, where they run ahead of the measurements
    last_read: Array | None  # (n, B): each channel's last value, where repeats are skipped
    correction: Array  # (m, B): the last update's, in its own deviations
    lag: Lag
    surge: Surge
    doubt: Array  # (B,): a fading count of surprises; below zero while searching is paused
    aim: Array  # (m, B): where the last surprise pointed
    support: Array  # (B,): how far the measurements have borne the track out since it was found
    unmeasured: Array  # (B,): 1 if the last step had no measurement, ½ if it had too few
    started: Array  # (B,): 0 while the belief is that of the first step, before its measurement


class Prediction(NamedTuple):
    """z = mean + carried · (the last z, whitened) + process noise."""

    mean: Array  # (d, B)
    carried: Array  # (d, d, B)
    state_noise: Array  # (m, B) variances
    shared_noise: Array  # (m, B) covariances of each component with its velocity
    velocity_noise: Array  # (m, B) variances
    mixing: Array | None  # (m, m, B): unit lower triangular; correlates the components' noise
    integral: Array | None  # (m, m, B): what the state's noise adds to the components that it moves


class Backward(NamedTuple):
    """The last whitened z given this one, a: mean + gain · a, with covariance `cov`."""

    mean: Array
    gain: Array
    cov: Array
