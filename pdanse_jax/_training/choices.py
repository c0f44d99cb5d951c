"""Settle what the arguments of `fit` ask for, and refuse those that do not go together."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from .._core.grid import Grid
from .._core.linalg import UNROLL_LIMIT
from .._core.measurement import Sensor
from .._core.method import Method, has_motion
from . import grids, survey

_LARGEST_MOTION = 12  # states; the cost of a motion model grows with their cube
_LARGE_LABEL_WEIGHT = 0.2  # with more, a large state's network learns its few labels by heart


class Choices(NamedTuple):
    method: Method
    may_drop_motion: bool  # nothing that was asked for needs a motion model
    tries_law: bool  # a law of motion competes with whatever is trained
    noise_parts: tuple[str, ...] | None  # those that are learned; None leaves that to the data
    learns_noise_size: bool  # so that none need be stated


def choose(
    sensor: Sensor,
    method: str | Method,
    grid: Grid | None,
    *,
    version: int,
    steps: int | None,
    batch_size: int | None,
    learn_noise: bool | Collection[str] | None,
    smoother: bool,
    has_dt: bool,
    has_noise_var: bool,
) -> Choices:
    """`version` is the checkpoint's format. The rest are, or describe, the arguments of `fit`."""
    method = method if isinstance(method, Method) else Method.named(method)
    needs_motion = {
        "dt": has_dt,
        "learning the sensor's parameters": bool(sensor.parameters),
    }
    wants_motion = any(needs_motion.values()) or isinstance(learn_noise, Collection)
    may_drop_motion = method.motion is None and method.network and not wants_motion
    is_open = may_drop_motion and grid is None
    tries_law = is_open and sensor.state_dim > UNROLL_LIMIT and version > 1 and has_motion(method)
    tries_law &= not (sensor.state_angles or method.supervised_only)
    if is_open and sensor.state_dim > _LARGEST_MOTION:
        method = replace(method, motion=False)
        if version > 1 and method.label_weight == Method.label_weight:
            method = replace(method, label_weight=_LARGE_LABEL_WEIGHT)
    method = for_format(method, version)
    method = replace(
        method,
        steps=method.steps if steps is None else steps,
        batch_size=method.batch_size if batch_size is None else batch_size,
    )
    if grid is not None:
        method = grids.checked_method(grid, sensor, method, dt=has_dt, smoother=smoother)
        method = replace(method, batch_size=batch_size or method.batch_size)
    parts = _noise_parts(learn_noise, method, sensor, has_noise_var)
    for feature, used in needs_motion.items():
        if used and not method.motion:
            raise ValueError(
                f'{feature} needs a motion model: use the method "default" or "kalman"'
            )
    if smoother and not has_motion(replace(method, motion=None)):
        raise ValueError('smoother=True needs the method "default" or "kalman"')
    learns_size = "white" in (parts or ()) and not has_noise_var and sensor.noise_cov is None
    return Choices(method, may_drop_motion, tries_law, parts, learns_size)


def for_format(method: Method, version: int) -> Method:
    """`method` with `motion` decided, as it was meant when checkpoints had that format."""
    if version == 1:
        by_default = method.motion is None and method.network
        method = replace(method, anneal=False, motion=False if by_default else method.motion)
    return replace(method, motion=has_motion(method))


def _noise_parts(
    learn_noise: bool | Collection[str] | None, method: Method, sensor: Sensor, varying: bool
) -> tuple[str, ...] | None:
    if learn_noise is None:
        return None
    if not isinstance(learn_noise, Collection):
        if learn_noise and (varying or sensor.noise_cov is not None):
            raise ValueError(
                "learn_noise=True learns one variance per channel: drop noise_var= and noise_cov"
            )
        return ("white", "level") if learn_noise else ()
    parts = (learn_noise,) if isinstance(learn_noise, str) else tuple(learn_noise)
    if not set(parts) <= set(survey.NOISE_PARTS):
        raise ValueError(f"learn_noise may name {survey.NOISE_PARTS}, not {learn_noise!r}")
    if not method.motion:
        raise ValueError("without a motion model, learn_noise is True or False")
    if {"slow", "profile"} & set(parts) and sensor.noise_cov is not None:
        raise ValueError("slow errors and a profile are per channel: use noise_var, not noise_cov")
    return parts
