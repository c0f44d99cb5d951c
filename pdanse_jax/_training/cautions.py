"""The warnings that `fit` gives."""

import warnings
from collections.abc import Iterable

import jax
import numpy as np

from .._core.model import Model
from .._diagnostics.report import FilterWarning, diagnose
from .._storage import probes
from . import scaling
from .loop import Trained


def warn(messages: Iterable[str]) -> None:
    """For `fit` itself to call, so that the warnings point at the line that called it."""
    for message in messages:
        warnings.warn(message, FilterWarning, stacklevel=3)


def about_absurd_values(count: int) -> list[str]:
    return [f"{count} infinite or absurdly large values of y are taken as missing"] if count else []


def about_settings(model: Model) -> list[str]:
    messages = []
    if (
        model.method.update == "linear"
        and not model.method.motion
        and not probes.is_linear(model.sensor, model.scaling)
    ):
        messages.append("DANSE's closed form is exact only for a linear h, and this h is not.")
    if model.design.learned_noise and model.method.bound == "jensen":
        messages.append(
            "The paper's loss counts the prior's error as noise, so the learned noise will be too "
            "large. Use the default method to learn it."
        )
    if faint := scaling.barely_seen(model.scaling):
        messages.append(
            f"The measurements say almost nothing about state components {faint}, so "
            "without labels they are unidentifiable, and their intervals may be too narrow. Give "
            "the true states for a few sequences, or add a sensor."
        )
    return messages


def about_result(model: Model, trained: Trained, *, labelled: bool) -> list[str]:
    history, estimate, validation = trained.history, trained.validation.estimate, trained.held_out
    estimate, rows = jax.tree.map(
        lambda part: np.moveaxis(np.asarray(part), -1, 0), (estimate, validation.rows)
    )
    messages = list(
        diagnose(
            model,
            rows.y,
            estimate,
            noise_var=rows.noise_var,
            context=rows.context,
            labelled=labelled,
        ).warnings
    )
    if history.skipped[-1]:
        messages.append(
            f"{history.skipped[-1]} training steps were skipped: their gradient was not finite."
        )
    return messages
