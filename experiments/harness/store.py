"""Finished cells, one small JSON file each."""

import json
import math
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from pdanse_jax._storage.atomic import atomic_write

from .cells import Cell

RESULTS = Path(__file__).parents[1] / "results"
_LIBRARIES = ("pdanse-jax", "jax", "jaxlib", "flax", "optax", "numpy", "filterpy")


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

    def is_done(self, cell: Cell) -> bool:
        result = self.load(cell)
        wanted = json.loads(json.dumps(cell.configuration()))
        return result is not None and result["configuration"] == wanted

    def save(self, cell: Cell, scores: dict[str, Any]) -> None:
        result = {"configuration": cell.configuration(), "versions": _versions()}
        result |= {name: _plain(name, value) for name, value in scores.items()}
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in result.items()]
        self.path(cell).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.path(cell)) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _plain(name: str, value: Any) -> Any:
    """JSON's types, with five significant digits. Only an excerpt may hold unknown values."""
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    if not isinstance(value, float):
        return value
    if not math.isfinite(value) and name != "excerpt":
        raise FloatingPointError(f"{name} is {value}, so the result is not stored")
    return float(f"{value:.5g}") if math.isfinite(value) else None


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        for found in metadata.distributions(name=library):
            versions.setdefault(library, found.version)
    return versions
