"""The result types that every filter in this package returns."""

from typing import NamedTuple

from jax import Array


class Gaussian(NamedTuple):
    """A distribution over the state: `mean` (..., m) and `cov` (..., m, m)."""

    mean: Array
    cov: Array


class Estimate(NamedTuple):
    """What a filter knows after each step.

    Attributes:
        mean: (..., m) posterior mean, given the measurements up to and including this step.
        cov: (..., m, m) posterior covariance.
        prior: the state's distribution before this step's measurement.
        ess: (...) effective sample size of the particle weights.
        log_likelihood: (...) log p(y_t | earlier measurements); zero where all are missing.
        rejected: (...) how many channels were infinite or absurd, and so taken as missing.
    """

    mean: Array
    cov: Array
    prior: Gaussian
    ess: Array
    log_likelihood: Array
    rejected: Array
