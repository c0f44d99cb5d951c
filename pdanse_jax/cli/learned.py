"""Tell what `fit` learned of the noise, and what the network added."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.model import Model


def learned_lines(model: Model, timed: bool) -> list[str]:
    """`timed` says that the model counts time in the unit of the stamps, and not in steps."""
    lines = []
    if model.design.learned_noise:
        lines.append(f"Learned noise variance: {_listed(model.sensor.noise_var)}")
    if (noise := model.noise) is None:
        return lines
    if "white" in model.design.learned and not model.design.learned_noise:
        lines.append(f"Learned noise variance: {_listed(noise.white_var)}")
    if model.design.slow:
        unit = "in the stamps' unit" if timed else "steps"
        lines.append(
            f"Learned variance of slow errors: {_listed(noise.slow_var)}, with a time constant of "
            f"{float(noise.time_constant):.3g} {unit}"
        )
    if "offset" in model.design.learned:
        lines.append(f"Learned offsets: {_listed(noise.offset)}")
    if model.design.network:
        lines.append(
            f"The network adds {model.network_gain:.3g} to the Kalman stage's held-out "
            "log-likelihood per step"
        )
    elif model.method.network:
        lines.append(
            "Held-out data shows no gain from a network, so the Kalman stage is used alone"
        )
    return lines


def _listed(values: ArrayLike) -> str:
    return ",".join(f"{value:.4g}" for value in np.ravel(values))
