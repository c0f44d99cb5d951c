"""An angle that is given in degrees, which wrapping would turn into nonsense."""

import numpy as np

from .._core.measurement import Sensor
from .series import mean
from .steps import Steps
from .wording import named

_FULL_TURN = 380  # degrees, with room for noise


def taken_for_radians(sensor: Sensor, steps: Steps) -> str | None:
    """Unwrapped radians go beyond 2π too, but in small steps."""
    suspect = np.zeros(steps.y.shape[1], bool)
    for channel in sensor.angles:
        values = steps.y[:, channel].astype(float)
        known = np.abs(values) <= _FULL_TURN
        beyond = np.abs(values[known]) > 2 * np.pi
        moves = np.diff(values[known])[np.diff(steps.sequence[known]) == 0]
        suspect[channel] = 4 * beyond.sum() > known.sum() and mean(moves**2) > 1
    if not suspect.any():
        return None
    return (
        f"The angles of {named('channel', suspect)} look like degrees, but are taken as radians. "
        "Convert them, and their noise: np.radians(y), and noise_var times (π / 180)²."
    )
