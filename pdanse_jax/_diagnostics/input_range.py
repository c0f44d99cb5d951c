"""Inputs unlike those of the training data, which the filter would hide by widening its prior."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._arrays.arguments import is_ragged, per_sequence, per_step
from .._core.measurement import Sensor
from .._core.model import Model
from .._core.reals import Numbers, numbers
from .wording import named

# In training, at most a ninth of any input's values lay so many deviations out, by Chebyshev.
_FAR, _OFTEN = 3.0, 0.25


def unlike_training(model: Sensor | Model, y: Numbers, inputs: Numbers | None) -> str | None:
    if inputs is None or not isinstance(model, Model):
        return None
    centre, scale = np.asarray(model.scaling.input_centre), np.asarray(model.scaling.input_scale)
    sequences = cast(Sequence[Numbers], y if is_ragged(y) else [y])
    entries = per_sequence("inputs", inputs if is_ragged(y) else [inputs], len(sequences))
    values = np.concatenate([_by_step(*pair) for pair in zip(sequences, entries, strict=True)])
    if values.shape[1] != len(centre):
        raise ValueError(f"the model was trained with {len(centre)} inputs, not {values.shape[1]}")
    share = np.mean(np.abs(values - centre) > _FAR * scale, 0)
    if not (far := share > _OFTEN).any():
        return None
    return (
        f"The values lie outside their range in training for {named('input', far)}, at "
        f"{share.max():.0%} of the steps. Check their units and order, or fit on data like this."
    )


def _by_step(y: Numbers, inputs: Numbers | None) -> np.ndarray:
    leading = numbers("y", y).shape[:-1]
    return np.asarray(per_step("inputs", inputs, leading), float).reshape(np.prod(leading), -1)
