"""Carry on from a trained model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.measurement import Sensor
from .._core.method import Method
from .._core.model import Model

_ARCHITECTURE = (
    "motion",
    "cell",
    "hidden_size",
    "num_layers",
    "head_size",
    "feedback",
    "covariance",
)
_STATE_UNITS = ("state_centre", "state_scale", "input_centre", "input_scale")
_MOTION_UNITS = ("time_step", "steering_speed", "velocity_scale", "drift_scale", "resolution")


def method_for(start: Model, method: str | Method, sensor: Sensor) -> Method:
    """`method` with the network of `start`. "default" stands for the method that trained it."""
    if not isinstance(start, Model):
        raise TypeError(f"start must be a Model, not {type(start).__name__}")
    for name in ("state_dim", "state_angles"):
        if (old := getattr(start.sensor, name)) != (new := getattr(sensor, name)):
            raise ValueError(f"start was trained with {name}={old}, but the sensor has {new}")
    if start.design.law:  # it has no network to keep
        return method if isinstance(method, Method) else Method.named(method)
    if method == "default":
        return replace(start.method, steps=None)
    method = method if isinstance(method, Method) else Method.named(method)
    return replace(method, **{name: getattr(start.method, name) for name in _ARCHITECTURE})


def state_range(start: Model) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = (np.asarray(getattr(start.scaling, name), float) for name in _STATE_UNITS[:2])
    return centre - 2 * scale, centre + 2 * scale


def in_units_of(start: Model, model: Model) -> Model:
    """The untrained `model`, in the units that the network of `start` reads."""
    old, new = (len(one.scaling.input_scale) for one in (start, model))
    if old != new:
        raise ValueError(f"start was trained with {old} inputs, but the data has {new}")
    if model.method.motion or start.design.law:
        units: dict[str, Any] = {
            name: np.asarray(getattr(start.scaling, name)) for name in _STATE_UNITS
        }
        return replace(model, scaling=model.scaling._replace(**units))
    old, new = (len(one.scaling.y_scale) for one in (start, model))
    if old != new or start.sensor.angles != model.sensor.angles:
        raise ValueError(
            f"start has no motion model, so its network reads the {old} channels that it was "
            "trained on, and the sensor must have the same"
        )
    scaling = start.scaling._replace(y_limit=model.scaling.y_limit, context=model.scaling.context)
    kept = {name: value for name, value in start.params.items() if name != "smoother"}
    return replace(model, params=model.params | kept, scaling=scaling)


def has_network_for(start: Model, model: Model) -> bool:
    """Not if far-off data moved the units, or if it has other rates, jumps or body axes."""
    old, new = (np.asarray(one.scaling.state_centre, np.float32) for one in (start, model))
    in_range = np.array_equal(old, new)
    alike = start.design.has_jumps == model.design.has_jumps
    if not (start.design.network and in_range and alike):
        return False
    attitudes: list[Any] = [one.units.attitude for one in (start, model)]
    return set(model.rates) <= set(start.rates) and np.array_equal(*attitudes)


def with_motion_of(start: Model, model: Model) -> Model:
    """The freshly fitted `model`'s noise, with the motion model and network of `start`."""
    kept = {"motion", "steering", "coupling", "network"} & set(start.params)
    params = model.params | {name: start.params[name] for name in kept}
    names = _MOTION_UNITS + ("coupling",) * bool(start.rates)
    units = {name: getattr(start.units, name) for name in names}
    # The new data may reach further, as the old network measures it.
    size, pace = model.sensor.state_dim, model.units.time_step / start.units.time_step
    faster = np.asarray(model.units.velocity_scale / start.units.velocity_scale / pace)
    reach = np.array(model.units.reach)
    reach[size : 2 * size] *= faster
    reach[-1] *= pace
    width = params["start"]["width"] + np.pad(np.log(faster), (size, 0))
    params["start"] = params["start"] | {"width": width}
    if "lead" in params:
        params["lead"] = params["lead"] * pace
    return model.with_params(params).with_units(**units, reach=np.maximum(reach, start.units.reach))
