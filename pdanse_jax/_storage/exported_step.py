"""Write the online step as a program that JAX alone can run. See `docs/deployment.md`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._core.gaussian import Gaussian
from .._core.model import Model
from .._core.row import Row
from .._inference.carry import init
from .._inference.online import pure_step
from .._inference.precision import checked_model
from .atomic import atomic_write
from .tensor_file import PathLike

PLATFORMS = ("cpu", "cuda", "tpu")

State = tuple[Array, Array]


def export(
    path: PathLike,
    model: Model,
    *,
    key: Array | None = None,
    dt: bool = False,
    noise_var: bool = False,
    velocity: bool = False,
    initial: Gaussian | None = None,
    num_particles: int | None = None,
    platforms: Sequence[str] = PLATFORMS,
) -> jax.export.Exported:
    """Write `step`, with h and the weights inside, for `jax.export.deserialize` to read.

    The program is `call(carry, y, **others) -> (carry, estimate)`. The carry is a pair of arrays,
    which are all zeros at the start, and the estimate is a dictionary. `inputs` and `context` are
    among the others if the model was trained with them.

    Unlike a model file, this file is code: load one only from someone whom you trust.

    Args:
        key: the key of every step; by default `jax.random.key(0)`.
        dt: each call takes `dt`. Otherwise every step is as long as usual.
        noise_var: each call takes `noise_var` (n,), as it does anyway if the sensor states none.
        velocity, num_particles: as for `step`.
        initial: as for `init`. It is what the carry of zeros then stands for.
        platforms: any of "cpu", "cuda", "rocm" and "tpu". The devices need not be present.

    Returns:
        The program that was written.
    """
    model = checked_model(model)
    start = init(model, initial)
    if start.memory.ndim != 1:
        raise ValueError("the exported step is for one sequence, so initial must have no batch")
    for name, value in (("dt", dt), ("noise_var", noise_var)):
        if not isinstance(value, bool):
            raise TypeError(f"{name} says whether each call takes one, so it is True or False")
    platforms = (platforms,) if isinstance(platforms, str) else tuple(platforms)
    if not platforms or not set(platforms) <= {*PLATFORMS, "rocm"}:
        raise ValueError(f"platforms may name {', '.join(PLATFORMS)} and rocm, not {platforms}")
    key = jax.random.key(0) if key is None else key

    def step(carry: State, y: Array, **others: Array) -> tuple[State, dict[str, Array]]:
        memory, time = carry
        # The count alone would restart a filter that has run for long enough to wrap it.
        fresh = (time == 0) & (memory == 0).all()
        state = jnp.where(fresh, start.memory, memory), time
        row = Row(y, *(others.get(name) for name in Row._fields[1:]))
        state, estimate = pure_step((num_particles, velocity), model, key, state, row)
        fields = estimate._asdict()
        prior = fields.pop("prior")
        return state, fields | {"prior_mean": prior.mean, "prior_cov": prior.cov}

    others = _arguments(model, dt, noise_var)
    program = jax.export.export(jax.jit(step), platforms=platforms)(
        (start.memory, start.time), others.pop("y"), **others
    )
    content = program.serialize()
    with atomic_write(path) as file:
        file.write(content)
    return program


def _arguments(model: Model, dt: bool, noise_var: bool) -> dict[str, jax.ShapeDtypeStruct]:
    sensor, scaling = model.sensor, model.scaling
    shapes = {"y": scaling.y_scale.shape}
    if noise_var or (sensor.noise_var is None and sensor.noise_cov is None):
        shapes["noise_var"] = scaling.y_scale.shape
    if len(scaling.input_scale):
        shapes["inputs"] = scaling.input_scale.shape
    if dt:
        shapes["dt"] = ()
    real = jnp.result_type(scaling.y_scale)
    arguments = {name: jax.ShapeDtypeStruct(shape, real) for name, shape in shapes.items()}
    if (context := scaling.context) is not None:
        arguments["context"] = jax.ShapeDtypeStruct(context.shape, jnp.result_type(context))
    return arguments
