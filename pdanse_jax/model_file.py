"""Save and load models. `docs/model-file.md` describes the format."""

from dataclasses import asdict, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import tensor_file
from .arguments import check_precision
from .method import Method
from .model import Design, Model, Scaling
from .prior import initial_params
from .sensor import Sensor
from .tensor_file import PathLike

_KIND = "pdanse-jax model"
_VERSION = 1
_NUM_PROBES = 16
_LIMITS = {"num_layers": 64, "proposal_iterations": 1000, "filter_particles": 10**7}


def save(path: PathLike, model: Model, metadata: dict[str, Any] | None = None) -> None:
    """Write `model` to one file, whole or not at all. `metadata` is anything JSON can hold."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes a Model, such as fit(...).model, not {type(model).__name__}")
    sensor, scaling = model.sensor, jax.device_get(model.scaling)
    header = {
        "method": asdict(model.method),
        "by_component": model.design.by_component,
        "learned_noise": model.design.learned_noise,
        "sensor": _settings(sensor),
        "metadata": metadata or {},
    }
    offsets = np.random.default_rng(0).standard_normal((_NUM_PROBES, sensor.state_dim))
    probes = (scaling.state_centre + scaling.state_scale * offsets).astype(scaling.y_scale.dtype)
    arrays = {
        "params": model.params,
        "scaling": scaling,
        "noise_var": sensor.noise_var,
        "noise_cov": sensor.noise_cov,
        "probe_states": probes,
        "probe_measurements": _probe(sensor, probes, scaling),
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

    The noise is the sensor's, unless the sensor states none or the model learned its own.
    """
    header, arrays = tensor_file.read(path, _KIND, _VERSION)
    try:
        model = _rebuilt(header, arrays, sensor)
        settings, probes = header["sensor"], arrays["probe_states"]
        expected = arrays["probe_measurements"]
    except (KeyError, TypeError, ValueError, AssertionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error

    for name, value in _settings(sensor).items():
        if name != "dof" and settings.get(name) != value:
            raise ValueError(
                f"{path} was trained with {name}={settings.get(name)}, but the sensor has {value}"
            )
    scaling = model.scaling
    if scaling.y_scale.dtype != jnp.result_type(scaling.y_scale):
        check_precision(
            f"the state in {path}", scaling.state_centre, scaling.state_scale / 200, np.float32
        )
    try:
        measured = _probe(sensor, probes, scaling)
    except (TypeError, IndexError) as error:
        raise ValueError(f"the sensor's h cannot be called as in {path}: {error}") from error
    if measured.shape != expected.shape or not np.allclose(
        measured, expected, rtol=1e-5, atol=1e-2 * scaling.y_scale, equal_nan=True
    ):
        raise ValueError(f"the sensor's h is not the function that {path} was trained with")
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float if leaf.dtype.kind == "f" else None), model
    )


def _rebuilt(header: Any, arrays: dict[str, np.ndarray], sensor: Sensor) -> Model:
    method = Method(**header["method"])
    for name, limit in _LIMITS.items():
        if getattr(method, name) > limit:
            raise ValueError(f"its {name} is past the limit of {limit:,}")
    design = Design(
        method,
        bool(header["by_component"]),
        bool(header["learned_noise"]),
    )
    scaling = Scaling(*(arrays[f"scaling/{name}"] for name in Scaling._fields[:-1]))
    scaling = scaling._replace(context=arrays.get("scaling/context"))
    stored = Sensor(
        sensor.h,
        **header["sensor"],
        noise_var=arrays.get("noise_var"),
        noise_cov=arrays.get("noise_cov"),
    )
    # Only shapes are worked out here, so a header that lies about sizes allocates nothing.
    template = jax.eval_shape(initial_params, jax.random.key(0), Model({}, scaling, stored, design))
    params = tensor_file.fill({"params": template}, arrays)["params"]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((params, scaling))):
        raise ValueError("it holds numbers that are not finite")
    if not design.learned_noise and (sensor.noise_var is not None or sensor.noise_cov is not None):
        if design.by_component and sensor.noise_cov is not None:
            raise ValueError("it treats each component apart, which rules out a noise_cov")
        stored = replace(stored, noise_var=sensor.noise_var, noise_cov=sensor.noise_cov)
    if sensor.dof is not None:
        stored = replace(stored, dof=sensor.dof)
    return Model(params, scaling, stored, design)


def _settings(sensor: Sensor) -> dict[str, Any]:
    return {
        "state_dim": sensor.state_dim,
        "angles": list(sensor.angles),
        "state_angles": list(sensor.state_angles),
        "dof": sensor.dof,
    }


def _probe(sensor: Sensor, states: np.ndarray, scaling: Scaling) -> np.ndarray:
    """h at a few fixed states, by which a wrong sensor is recognised."""
    context = None if scaling.context is None else jnp.asarray(scaling.context)
    return np.asarray(jax.vmap(sensor.measure, (0, None))(jnp.asarray(states), context))
