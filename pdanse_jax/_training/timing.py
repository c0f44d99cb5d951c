"""How far the inputs run ahead of the measurements, and what that says of the sensor's delay."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from jax.typing import ArrayLike

from .._core.model import Model
from .._core.reals import AnyArray
from .._motion.slow_errors import MARGIN
from .objective import Batch
from .validation import supported_gain

_LONGEST_LEAD = 25  # steps


def lead(scores: Callable[[Batch], np.ndarray], batch: Batch) -> float:
    """In steps; zero unless late inputs clearly get better `scores` (T, B) than early ones.

    Only whole shifts are tried, with a parabola between them. Interpolating the inputs would also
    smooth their noise, and that gain would pass for a lead.
    """
    steps, times = batch.weight > 0, np.arange(len(batch.weight))

    @cache
    def shifted(shift: int) -> np.ndarray:
        inputs = batch.rows.inputs[np.clip(times - shift, 0, len(times) - 1)]
        return scores(batch._replace(rows=batch.rows._replace(inputs=inputs)))

    def score(shift: int) -> float:
        return float(shifted(shift)[steps].mean(dtype=float))

    if not supported_gain(shifted(-1), shifted(1), steps):
        return 0.0
    best = 0
    while best < _LONGEST_LEAD and score(best + 1) > score(best):
        best += 1
    fall, rise = score(best) - score(best + 1), score(best) - score(best - 1)
    return best + (rise - fall) / (rise + fall) / 2 if fall >= 0 and rise > 0 else best


def likely_delay(model: Model, variance: AnyArray) -> float:
    """The sensor's share of the lead, where no true state tells it.

    A late sensor and a state that follows its inputs late look alike, so it gets half. And since a
    delay is an error that lasts, it may move no component further than slow errors do. `variance`
    (m,) is what the stated noise leaves of each, with no help from the motion.
    """
    units = model.units
    slow = MARGIN * np.mean(model.variance_factor() * units.slow_share)
    longest = np.min(np.sqrt(slow * variance) / units.steering_speed)
    return float(min(model.params["lead"] / 2, longest) * units.time_step)


def with_delay(model: Model, delay: ArrayLike) -> Model:
    """A model without one spares the filter the work of making up for it."""
    learned = tuple(part for part in model.design.learned if part != "delay" or delay)
    return replace(model, design=model.design._replace(learned=learned)).with_units(delay=delay)
