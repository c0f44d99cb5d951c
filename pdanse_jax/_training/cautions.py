"""The warnings that `fit` gives."""

import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .._core.model import Model
from .._core.row import Row
from .._diagnostics.report import FilterWarning, judge
from .._diagnostics.steps import places_in
from .._diagnostics.wording import named, place
from .._storage import probes
from .._update.likelihood import observe
from . import false_labels, scaling, turns
from .deconvolution import ALL_ROUND
from .loop import Trained
from .windows import Recordings, Windows

_FEWEST_RISES = 20


def warn(messages: Iterable[str]) -> None:
    """For `fit` itself to call, so that the warnings point at the line that called it."""
    for message in messages:
        warnings.warn(message, FilterWarning, stacklevel=3)


def about_absurd_values(count: int) -> list[str]:
    return [f"{count} infinite or absurdly large values of y are taken as missing"] if count else []


def about_false_labels(data: Recordings, steps: np.ndarray) -> list[str]:
    if not len(steps):
        return []
    first = place(places_in(data.lengths), steps[0])
    return [
        f"{len(steps)} of the true states are left out, first at {first}: their measurements "
        "contradict them, and agree with the true states nearby. Make unknown states NaN."
    ]


def about_time_steps(data: Recordings) -> list[str]:
    if data.rows.dt is None:
        return []
    changes = np.diff(data.rows.dt)[np.diff(data.sequence) == 0]
    if (changes > 0).sum() < _FEWEST_RISES or (changes < 0).any():
        return []
    return [
        "dt only ever rises, as time stamps do. It should be the time since the previous step: "
        "np.diff(t, prepend=t[0])."
    ]


def about_rivals(rivals: np.ndarray | None) -> list[str]:
    if rivals is None:
        return []
    taken, other = (", ".join(f"{value:.4g}" for value in state) for state in rivals)
    return [
        f"The measurements fit two separate sets of states equally well, such as ({taken}) and "
        f"({other}). The model was fitted about the first, and no later check can tell if that is "
        "wrong. If it is, say where the state lies with state_range, or give a few true states."
    ]


def about_labels(model: Model, data: Recordings) -> list[str]:
    missed = false_labels.contradicted(model, data)
    if not missed.any():
        return []
    return [
        f"The true states disagree with the measurements: h of them misses "
        f"{named('channel', missed > 0)} by up to {missed.max():.0f} times the stated noise. The "
        "model has been trained and calibrated on them all the same. Check their units, origin, "
        "order and timing, and h."
    ]


def about_inputs(model: Model, data: Recordings) -> list[str]:
    """Rare large values may be impulses, so they are doubted only if the inputs were of no use."""
    if data.rows.inputs is None or not model.method.motion or model.params["steering"].any():
        return []
    power = np.sort((data.rows.inputs - np.median(data.rows.inputs, 0)).astype(float) ** 2, 0)
    spiky = power[: -1 - len(power) // 50].sum(0) < power.sum(0) / 5
    if not spiky.any():
        return []
    return [
        f"The inputs do not steer the motion model, and a few extreme values make up most of "
        f"{named('input', spiky)}. If those are glitches, or stand for a missing value, replace "
        "them with their neighbours and fit again."
    ]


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
            "the true states for a few sequences, or add a sensor. If they really are constant, "
            "this does no harm."
        )
    if (turning := _undeclared_angles(model)).any():
        messages.append(
            f"h repeats every 2π in {named('state component', turning)}, whose values seem to go "
            "all the way round. Unless the sensor's state_angles name every such angle, the "
            "estimate can slip by whole turns and be lost."
        )
    return messages


def _undeclared_angles(model: Model) -> np.ndarray:
    """Asked of the model, since a range that was stated or labelled has seen no search."""
    sensor, units = model.sensor, jax.device_get(model.scaling)
    found = np.abs(units.state_scale / ALL_ROUND - 1) < 0.25
    found[list(sensor.state_angles)] = False
    if not found.any():
        return found
    state = units.state_centre + 0.3 * units.state_scale  # at the centre h may be symmetric
    reading = sensor.measure(jnp.asarray(state), units.context), (units.y_scale / 1000) ** 2
    state, *row = jax.tree.map(lambda part: part[..., None], (state, *reading, units.context))
    return found & turns.angles(jax.jit(observe)(sensor, *row), state, np.ones(1, bool))


def about_result(
    model: Model, trained: Trained, data: Recordings, held_out: Windows, *, labelled: bool
) -> list[str]:
    history, estimate, validation = trained.history, trained.validation.estimate, trained.held_out
    estimate, rows = jax.tree.map(
        lambda part: np.moveaxis(np.asarray(part), -1, 0), (estimate, validation.rows)
    )
    source = places_in(data.lengths)[held_out.steps(rows.y.shape[1]).T.ravel()]
    given = Row(rows.y, rows.noise_var, None, rows.context)
    messages = list(judge(model, given, estimate, labelled=labelled, source=source).warnings)
    if history.skipped[-1]:
        messages.append(
            f"{history.skipped[-1]} training steps were skipped: their gradient was not finite."
        )
    return messages
