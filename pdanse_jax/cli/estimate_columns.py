"""What `filter` writes for each step."""

import numpy as np

from .._core.gaussian import Estimate, Gaussian


def estimate_columns(
    estimate: Estimate, forecast: Gaussian | None, covariance: bool
) -> dict[str, np.ndarray]:
    values = _moments("", estimate, covariance)
    values |= {name: np.asarray(getattr(estimate, name)) for name in ("log_likelihood", "ess")}
    values["rejected"] = np.asarray(estimate.rejected).astype(int)
    return values | ({} if forecast is None else _moments("forecast_", forecast, covariance))


def _moments(prefix: str, belief: Estimate | Gaussian, covariance: bool) -> dict[str, np.ndarray]:
    cov = np.asarray(belief.cov)
    variances_alone = cov.ndim == np.ndim(belief.mean)
    if variances_alone and covariance:
        raise ValueError("a model on a grid gives each component's std alone: drop --covariance")
    std = np.sqrt(np.maximum(cov if variances_alone else np.diagonal(cov, axis1=-2, axis2=-1), 0))
    values = {"mean": np.asarray(belief.mean), "std": std} | ({"cov": cov} if covariance else {})
    return {prefix + name: array for name, array in values.items()}
