"""Tell what `fit` learned of the motion and noise, and what the network added."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.model import Model

_NOTABLE_SHARE = 0.005


def learned_lines(model: Model, timed: bool) -> list[str]:
    """`timed` says that the model counts time in the unit of the stamps, and not in steps."""
    lines = []
    if model.design.learned_noise:
        lines.append(f"Learned noise variance: {_listed(model.sensor.noise_var)}")
    if model.design.law:
        lines.append("A fitted law of motion predicts held-out data best, so it is used")
    if (noise := model.noise) is None:
        return lines
    lines += [f"State component {j} is the rate of component {i}" for j, i in model.rates.items()]
    lines += [
        f"State component {i} changes as slowly as a bias, so no network reads or moves it"
        for i in np.flatnonzero(model.units.is_sluggish)
    ]
    if model.design.has_jumps:
        lines.append("The state or its velocity jumps now and then, and the filter allows for that")
    if model.design.has_spells:
        lines.append("The noise has loud spells, and the filter follows its level")
    if "white" in model.design.learned and not model.design.learned_noise:
        lines.append(f"Learned noise variance: {_listed(noise.white_var)}")
    if noise.correlation is not None:
        rows = "; ".join(map(_listed, np.round(noise.correlation, 2) + 0.0))
        lines.append(f"Learned correlations of the channels' noise: {rows}")
    unit = "in the stamps' unit" if timed else "steps"
    if model.design.slow:
        lines.append(
            f"Learned variance of slow errors: {_listed(noise.slow_var)}, with a time constant of "
            f"{float(noise.time_constant):.3g} {unit}"
        )
    if "gain" in model.design.learned:
        lines.append(f"Learned gains: {_listed(noise.gain)}")
    if noise.offset.any():
        lines.append(f"Learned offsets: {_listed(noise.offset)}")
    if "profile" in model.design.learned:
        lines.append(
            "The noise's deviation changes with these powers of the reading: "
            f"{_listed(noise.reading_power)}, and of its slope: {_listed(noise.slope_power)}"
        )
    if noise.skips_repeats.any():
        channels = _listed(np.flatnonzero(noise.skips_repeats))
        lines.append(f"Repeats of the last reading are taken as missing in channels {channels}")
    if noise.outlier_share >= _NOTABLE_SHARE:
        lines.append(f"Learned share of outliers: {float(noise.outlier_share):.1%}")
    if lead := float(model.params.get("lead", 0) * model.units.time_step):
        lines.append(f"The inputs run ahead of the measurements by {lead:.3g} {unit}")
    if "delay" in model.design.learned:
        lines.append(f"Learned delay of the measurements: {float(noise.delay):.3g} {unit}")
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
