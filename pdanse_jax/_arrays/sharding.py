"""Data parallelism: the batch axis, which is last, is split over every device of a mesh."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.typing import ArrayLike

from .._core.model import Model

AXIS = "batch"

Result = TypeVar("Result")
Tree = TypeVar("Tree")


def batch_mesh(mesh: Mesh | None, most: int) -> Mesh:
    """The devices of `mesh` along one axis. By default, up to `most` of this process's devices."""
    devices = np.array(jax.local_devices()[: max(most, 1)]) if mesh is None else mesh.devices
    return Mesh(devices.ravel(), (AXIS,))


def filter_mesh(
    mesh: Mesh | None, num_sequences: int, arguments: object, fewest_per_device: int = 8
) -> Mesh | None:
    """The mesh to filter on. Unasked, only a CPU's devices are used, and only where it is safe."""
    if mesh is not None:
        return batch_mesh(mesh, mesh.size)
    count = jax.local_device_count()
    if jax.default_backend() != "cpu" or count == 1 or num_sequences < count * fewest_per_device:
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array)]
    # A tracer does not show whether its array is committed to a device, so it may be.
    placed = any(isinstance(array, jax.core.Tracer) or array.committed for array in arrays)
    return None if placed else batch_mesh(None, count)


def call_on(
    mesh: Mesh | None, function: Callable[..., Result], key: Array, model: Model, *data: object
) -> Result:
    """Call a function that splits its `data` over `mesh`, wherever the caller's arrays lie."""
    if mesh is None:
        return function(key, model, *data)
    whole = NamedSharding(mesh, PartitionSpec())
    under_jit = isinstance(jax.numpy.zeros(()), jax.core.Tracer)

    def move(leaf: object) -> object:
        if not isinstance(leaf, Array):
            return leaf
        elsewhere = bool(jax.typeof(leaf).sharding.mesh.explicit_axes)
        if isinstance(leaf, jax.core.Tracer):
            elsewhere |= not under_jit  # `grad` and `vmap` hide the place, but allow a move
        elif leaf.committed:
            devices = leaf.sharding.mesh.devices if isinstance(leaf.sharding, NamedSharding) else []
            elsewhere |= list(np.ravel(devices)) != list(mesh.devices)
        return jax.device_put(leaf, whole) if elsewhere else leaf

    # The caller's own `jax.set_mesh` would clash with this mesh.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        key, model, data = jax.tree.map(move, (key, model, data))
        if under_jit:
            model = _under_jit_first_device_put_the_arguments_on_the_mesh(model, whole)
        return function(key, model, *data)


def _under_jit_first_device_put_the_arguments_on_the_mesh(model: Model, whole: Sharding) -> Model:
    """Named for the cure, since this name is all that we can add to an error of JAX's.

    `jit` refuses arguments that are committed to other devices only after tracing, where we cannot
    catch it, and it then cites the first function that used the mesh.
    """
    return jax.lax.with_sharding_constraint(model, whole)


def is_cpu(mesh: Mesh | None) -> bool:
    """Whether to cut the work to the size of a CPU's cache, which would starve an accelerator."""
    return (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"


def split_last(tree: object) -> object:
    """A spec for each array of `tree` that splits its last axis."""
    return jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), tree)


def place(tree: Tree, mesh: Mesh, specs: object = None) -> Tree:
    """Put host arrays, of which every process holds the same, on the mesh; whole by default."""

    def put(array: ArrayLike, spec: PartitionSpec = PartitionSpec()) -> Array:  # noqa: B008
        array = np.asarray(array)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    return jax.tree.map(put, tree) if specs is None else jax.tree.map(put, tree, specs)


def fetch(tree: Tree) -> Tree:
    """Host copies of arrays that every device holds whole."""
    return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0)), tree)
