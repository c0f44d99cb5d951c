"""What `filter` and `smooth` write for each step."""

import numpy as np

from .._core.gaussian import Estimate, Gaussian, variances


def estimate_columns(
    estimate: Estimate, size: int, covariance: bool, forecast: Gaussian | None = None
) -> dict[str, np.ndarray]:
    """Components beyond the state's `size` are its rate."""
    values = _moments(estimate, size, covariance)
    values |= {name: np.asarray(getattr(estimate, name)) for name in ("log_likelihood", "ess")}
    values["rejected"] = np.asarray(estimate.rejected).astype(int)
    ahead = {} if forecast is None else _moments(forecast, size, covariance)
    return values | {f"forecast_{name}": array for name, array in ahead.items()}


def _moments(belief: Estimate | Gaussian, size: int, covariance: bool) -> dict[str, np.ndarray]:
    mean, cov = np.asarray(belief.mean), np.asarray(belief.cov)
    if covariance and cov.shape == mean.shape:
        raise ValueError("a model on a grid gives each component's std alone: drop --covariance")
    std = np.sqrt(np.maximum(variances(belief), 0))
    values = {"mean": mean[:, :size], "std": std[:, :size]}
    if mean.shape[1] > size:
        values |= {"velocity": mean[:, size:], "velocity_std": std[:, size:]}
    return values | ({"cov": cov} if covariance else {})
