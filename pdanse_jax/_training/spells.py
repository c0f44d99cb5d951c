"""Whether a log has spells of loud noise, which training would take for outliers and motion."""

import numpy as np

from .._core.model import Model
from .._core.row import Row
from . import residuals
from .descent import restarted

_FAR = 3.0  # deviations
_LEAST_SHARE = 0.003  # of the values
_BUNCHED = 1.3  # times what scattered outliers would give


def are_suggested(model: Model, rows: Row, mean: np.ndarray) -> bool:
    """Whether a channel often swings from far on one side of the track to far on the other."""

    def swings_often(channel: np.ndarray) -> bool:
        sides = (np.sign(channel) * (np.abs(channel) > _FAR))[np.isfinite(channel)]
        swings, by_chance = np.sum(sides[1:] * sides[:-1] < 0), np.sum(sides != 0) ** 2 / 2
        return swings > _LEAST_SHARE * len(sides) + _BUNCHED * by_chance / max(len(sides), 1)

    deviations = residuals.in_deviations(model, rows, mean).T
    return any(swings_often(channel.ravel()) for channel in deviations)


def start(fitted: Model, unfitted: Model) -> Model:
    """`fitted`, made to follow the level in training, less the motion that it took spells for."""
    noise = fitted.params["noise"] | {"outliers": unfitted.params["noise"]["outliers"]}
    return restarted(fitted, unfitted, "spells", noise)
