"""Finished cells, one small JSON file each."""

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock

from pdanse_jax._storage.atomic import atomic_write

from . import provenance
from .cells import Cell

RESULTS = Path(__file__).parents[1] / "results"
_LIBRARIES = ("pdanse-jax", "jax", "jaxlib", "flax", "optax", "numpy", "filterpy")
_DESCRIPTIVE = ("excerpt", "noise", "network_gain", "resolved_method")


@dataclass(frozen=True)
class Store:
    folder: Path = RESULTS

    def path(self, cell: Cell) -> Path:
        return self.folder / ("quick" if cell.quick else "") / f"{cell.name}.json"

    def load(self, cell: Cell) -> dict[str, Any] | None:
        """What is stored under the cell's name, even if from another configuration."""
        try:
            result = json.loads(self.path(cell).read_text())
        except (FileNotFoundError, ValueError):
            return None
        return result if isinstance(result, dict) and "configuration" in result else None

    def status(self, cell: Cell) -> str:
        """ "current", "missing", or why the stored result is stale."""
        # Taken first, so that the sources are read before a cell is computed and not after.
        code = provenance.digest(cell)
        provenance.commit()
        if (result := self.load(cell)) is None:
            return "missing"
        wanted = json.loads(json.dumps(cell.configuration()))
        if changed := _differences(result["configuration"], wanted):
            return f"stale: other settings ({', '.join(changed)})"
        if "code" not in result:
            return "stale: its code was not recorded"
        if result["code"]["digest"] != code:
            return f"stale: other code (commit {result['code']['commit']})"
        return "current"

    def is_done(self, cell: Cell) -> bool:
        return self.status(cell) == "current"

    def lock(self, cell: Cell) -> BaseFileLock:
        """Held while the cell is computed. It is released even if the process is killed."""
        self.path(cell).parent.mkdir(parents=True, exist_ok=True)
        return FileLock(self.path(cell).with_suffix(".lock"), blocking=False)

    def save(self, cell: Cell, scores: Mapping[str, object]) -> None:
        code = {"digest": provenance.digest(cell), "commit": provenance.commit()}
        result = {"configuration": cell.configuration(), "code": code, "versions": _versions()}
        result |= {name: _plain(name, value) for name, value in scores.items()}
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in result.items()]
        self.path(cell).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.path(cell)) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The settings whose values differ. One that only one side has came or went with the code."""
    names = []
    for name in sorted(stored.keys() & wanted.keys()):
        if isinstance(stored[name], dict) and isinstance(wanted[name], dict):
            names += _differences(stored[name], wanted[name])
        elif stored[name] != wanted[name]:
            names.append(name)
    return names


def _plain(name: str, value: object) -> object:
    """JSON's types, with five significant digits. A score that is not finite is an error."""
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {
            key: _plain(name if name in _DESCRIPTIVE else key, item) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    if not isinstance(value, float):
        return value
    if not math.isfinite(value) and name not in _DESCRIPTIVE:
        raise FloatingPointError(f"{name} is {value}, so the result is not stored")
    return float(f"{value:.5g}") if math.isfinite(value) else None


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        for found in metadata.distributions(name=library):
            versions.setdefault(library, found.version)
    return versions
