"""The result types that every filter in this package returns."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .reals import AnyArray, numbers


class Gaussian(NamedTuple):
    """A distribution over the state: `mean` (..., m) and `cov` (..., m, m), or (..., m).

    A `cov` shaped like the mean holds the variances alone.
    """

    mean: Array
    cov: Array


class Estimate(NamedTuple):
    """What a filter knows after each step.

    Attributes:
        mean: (..., m) posterior mean, given the measurements up to and including this step.
        cov: (..., m, m) posterior covariance, or (..., m) variances alone.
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


def checked_cov(estimate: Estimate | Gaussian) -> tuple[AnyArray, bool]:
    """A user's `cov`, and whether it holds variances alone. Steps may share one matrix."""
    cov, shape = numbers("cov", estimate.cov), np.shape(numbers("mean", estimate.mean))
    if cov.shape == shape:
        return cov, True
    steps = zip(cov.shape[-3::-1], shape[-2::-1], strict=False)
    fits = cov.ndim <= len(shape) + 1 and all(given in (1, wanted) for given, wanted in steps)
    if not (fits and cov.shape[-2:] == shape[-1:] * 2):
        raise ValueError(
            f"cov has shape {cov.shape}, but must be {shape + shape[-1:]}, or {shape} for "
            "variances alone"
        )
    return cov, False


def variances(estimate: Estimate | Gaussian) -> AnyArray:
    """Each component's variance, (..., m)."""
    cov, alone = checked_cov(estimate)
    return cov if alone else cov.diagonal(axis1=-2, axis2=-1)
