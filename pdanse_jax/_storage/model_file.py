"""Save and load models. `docs/model-file.md` describes the format."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np

from .._core.grid import Grid, Layout
from .._core.measurement import Sensor
from .._core.method import Method
from .._core.model import Design, Model, Profile, Scaling, Units
from .._inference.engines import initial_params
from .._inference.precision import check_range, in_running_precision
from . import probes, tensor_file
from .tensor_file import PathLike

_KIND = "pdanse-jax model"
_VERSION = 2
_LIMITS = {"num_layers": 64, "proposal_iterations": 1000, "filter_particles": 10**7}


def save(path: PathLike, model: Model, metadata: Mapping[str, object] | None = None) -> None:
    """Write `model` to one file, whole or not at all. `metadata` is anything JSON can hold."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes a Model, such as fit(...).model, not {type(model).__name__}")
    sensor, scaling = model.sensor, jax.device_get(model.scaling)
    header = {
        "method": asdict(model.method),
        "by_component": model.design.by_component,
        "learned_noise": model.design.learned_noise,
        "learned": model.design.learned,
        "slow": model.design.slow,
        "network": model.design.network,
        "smoother": model.design.smoother,
        "law": model.design.law,
        "sensor": _settings(sensor),
        "metadata": dict(metadata or {}),
    }
    if (layout := model.design.layout) is not None:
        header |= {"grid": asdict(layout.grid), "homes": layout.homes}
    arrays = {
        "params": model.params,
        "scaling": scaling,
        "noise_var": sensor.noise_var,
        "noise_cov": sensor.noise_cov,
        "parameters": sensor.parameters,
        **probes.record(sensor, scaling),
    }
    tensor_file.write(path, _KIND, _VERSION, header, tensor_file.named_leaves(arrays))


def read_metadata(path: PathLike) -> dict[str, Any]:
    """The `metadata` that the model was saved with."""
    header = tensor_file.read(path, _KIND, _VERSION)[0]
    if not isinstance(header, dict) or not isinstance(header.get("metadata"), dict):
        raise ValueError(f"{path} is damaged: its header has no metadata")
    return header["metadata"]


def load(path: PathLike, *, sensor: Sensor) -> Model:
    """Read a model. The file holds no code, so `sensor` supplies h, which must be the same.

    The stated noise is the sensor's, unless the sensor states none or `fit` was told to learn it.
    The sensor's `parameters` are the stored ones.
    """
    header, arrays = tensor_file.read(path, _KIND, _VERSION)
    try:
        model = _rebuilt(header, arrays, sensor)
        recorded = {name: arrays[name] for name in ("probe_states", "probe_measurements")}
    except (KeyError, TypeError, ValueError, AssertionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error

    settings = _settings(model.sensor)
    for name, value in _settings(sensor).items():
        if name != "dof" and settings.get(name) != value:
            raise ValueError(
                f"{path} was trained with {name}={settings.get(name)}, but the sensor has {value}"
            )
    check_range(model, f"the state in {path}")
    try:
        same = probes.match(model.sensor, model.scaling, recorded)
    except (TypeError, IndexError) as error:
        raise ValueError(f"the sensor's h cannot be called as in {path}: {error}") from error
    if not same:
        raise ValueError(f"the sensor's h is not the function that {path} was trained with")
    return in_running_precision(replace(model, sensor=_with_stated_noise(model, sensor, path)))


def _rebuilt(header: Any, arrays: dict[str, np.ndarray], sensor: Sensor) -> Model:
    method = Method(**{"motion": False} | header["method"])  # format 1 had no motion model
    for name, limit in _LIMITS.items():
        if getattr(method, name) > limit:
            raise ValueError(f"its {name} is past the limit of {limit:,}")
    layout = None
    if "grid" in header:
        sizes = header["sensor"]["state_dim"], len(arrays["scaling/y_scale"])
        layout = _layout(Grid(**header["grid"]), header["homes"], *sizes)
    design = Design(
        method,
        bool(header["by_component"]),
        bool(header["learned_noise"]),
        tuple(header.get("learned", ())),
        bool(header.get("slow")),
        bool(header.get("network")),
        layout,
        bool(header.get("smoother")),
        bool(header.get("law")),
    )
    scaling = Scaling._make([*(arrays[f"scaling/{n}"] for n in Scaling._fields[:-2]), None, None])
    scaling = scaling._replace(context=arrays.get("scaling/context"))
    if method.motion:
        keys = {name: f"scaling/units/{name}" for name in Units._fields}
        found: dict[str, Any] = {
            name: arrays.get(key) if name in Units._field_defaults else arrays[key]
            for name, key in keys.items()
        }
        units = Units(**found)
        if "profile" in design.learned:
            parts = (arrays[f"scaling/units/profile/{name}"] for name in Profile._fields)
            units = units._replace(profile=Profile(*parts))
        _check_shapes(units, scaling)
        scaling = scaling._replace(units=units)
    prefix = "parameters/"
    parameters = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    stored = Sensor(
        sensor.h,
        **header["sensor"],
        noise_var=arrays.get("noise_var"),
        noise_cov=arrays.get("noise_cov"),
        parameters=parameters or None,
    )
    # Only shapes are worked out here, so a header that lies about sizes allocates nothing.
    blank = Model({}, scaling, stored, design)
    template = jax.eval_shape(initial_params, jax.random.key(0), blank)
    params = tensor_file.fill({"params": template}, arrays)["params"]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((params, scaling))):
        raise ValueError("it holds numbers that are not finite")
    return Model(params, scaling, stored, design)


def _check_shapes(units: Units, scaling: Scaling) -> None:
    channels, size = len(scaling.y_scale), len(scaling.state_scale)
    by_state = ("steering_speed", "velocity_scale", "resolution", "error_factor", "error_floor")
    by_channel = ("noise_std", "least_var", "slow_share", "skips_repeats", "dropped_var")
    shapes = {
        **dict.fromkeys(by_channel, (channels,)),
        **dict.fromkeys(by_state, (size,)),
        "coupling": (size, size),
        "noise_correlation": (channels, channels),
        "attitude": (4 if units.attitude is not None and len(units.attitude) == 4 else 3, size),
        "input_jitter": scaling.input_scale.shape,
        "drift_scale": (2 * size,),
        "reach": (2 * size + len(scaling.input_scale) + 1,),
        "parameter_step": (units.parameter_step.size,),
        "profile/step": (size,),
        **{f"profile/{name}": (2, channels) for name in Profile._fields[1:]},
    }
    for name, value in tensor_file.named_leaves(units).items():
        if value.shape != shapes.get(name, ()):
            raise ValueError(f"its {name} has the shape {value.shape}")


def _layout(grid: Grid, sites: Sequence[int], state_dim: int, channels: int) -> Layout:
    homes = tuple(map(int, sites))
    if grid.sites * grid.variables != state_dim:
        raise ValueError("its grid does not match its state")
    if len(homes) != channels or min(homes) < -1 or not 0 <= max(homes) < grid.sites:
        raise ValueError("its channels do not lie on its grid")
    return Layout(grid, homes)


def _with_stated_noise(model: Model, given: Sensor, path: PathLike) -> Sensor:
    sensor = model.sensor
    stated = given.noise_var if given.noise_cov is None else given.noise_cov
    if stated is not None and not model.design.learned_noise:
        if model.design.by_component and given.noise_cov is not None:
            raise ValueError(f"{path} treats each component apart, which rules out a noise_cov")
        if model.grid is not None and given.noise_cov is not None:
            raise ValueError(f"{path} is a model on a grid, which does not take noise_cov")
        if model.design.slow and given.noise_cov is not None:
            raise ValueError(f"{path} has a slow error per channel, which rules out a noise_cov")
        is_correlated = model.noise is not None and model.noise.correlation is not None
        if is_correlated and given.noise_cov is not None:
            raise ValueError(f"{path} has learned its correlations, which rules out a noise_cov")
        if "profile" in model.design.learned and given.noise_cov is not None:
            raise ValueError(f"{path} has a noise profile per channel, which rules out a noise_cov")
        sensor = replace(sensor, noise_var=given.noise_var, noise_cov=given.noise_cov)
    return sensor if given.dof is None else replace(sensor, dof=given.dof)


def _settings(sensor: Sensor) -> dict[str, object]:
    return {
        "state_dim": sensor.state_dim,
        "angles": list(sensor.angles),
        "state_angles": list(sensor.state_angles),
        "dof": sensor.dof,
    }
