"""Named arrays with a JSON header, in one checksummed safetensors file. Nothing in it is code."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np
import safetensors
import safetensors.numpy
from jax.typing import ArrayLike

from .._core.reals import AnyArray
from .atomic import atomic_write

PathLike = str | os.PathLike[str]
Tree = TypeVar("Tree")
MAX_BYTES = 2**30


def write(
    path: PathLike, kind: str, version: int, header: object, arrays: Mapping[str, ArrayLike]
) -> None:
    stored = {name: np.array(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header, sort_keys=True)
    metadata = {
        "kind": kind,
        "version": str(version),
        "header": text,
        "sha256": digest(text, stored),
    }
    content = safetensors.numpy.save(stored, metadata)
    if len(content) > MAX_BYTES:
        raise ValueError(f"cannot write {path}: it would pass the limit of {MAX_BYTES:,} bytes")
    with atomic_write(path) as file:
        file.write(content)


def read(path: PathLike, kind: str, newest_version: int) -> tuple[Any, dict[str, np.ndarray]]:
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder, not a {kind} file")
    if (size := os.path.getsize(path)) > MAX_BYTES:
        raise ValueError(f"{path} has {size:,} bytes; the limit for a {kind} is {MAX_BYTES:,}")
    try:
        with safetensors.safe_open(os.fspath(path), framework="numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or is not a {kind} file: {error}") from error
    if metadata.get("kind") != kind:
        raise ValueError(f"{path} is not a {kind} file")
    if metadata.get("version") not in [str(number) for number in range(1, newest_version + 1)]:
        raise ValueError(
            f"{path} has format version {metadata.get('version')}, but this release reads up to "
            f"{newest_version}: upgrade pdanse-jax"
        )
    if metadata.get("sha256") != digest(metadata.get("header", ""), arrays):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    return json.loads(metadata["header"]), arrays


def version(path: PathLike, kind: str, newest_version: int) -> int:
    read(path, kind, newest_version)
    with safetensors.safe_open(os.fspath(path), framework="numpy") as file:
        return int(file.metadata()["version"])


def digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        checksum.update(f"{name}{array.dtype.name}{array.shape}".encode())
        checksum.update(array.tobytes())
    return checksum.hexdigest()


def named_leaves(tree: object) -> dict[str, AnyArray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def fill(template: Tree, arrays: dict[str, np.ndarray]) -> Tree:
    """The pytree `template`, with each leaf taken from `arrays` by name."""
    leaves = named_leaves(template)
    for name, leaf in leaves.items():
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise ValueError(f"the array {name} is missing or is not of shape {leaf.shape}")
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in leaves])
