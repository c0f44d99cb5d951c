"""State estimation with unknown dynamics and a known nonlinear sensor.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import baselines, losses, metrics, plots, sensors, systems
    from ._core.gaussian import Estimate, Gaussian
    from ._core.grid import Grid
    from ._core.measurement import Sensor
    from ._core.method import Method
    from ._core.model import Model
    from ._diagnostics.report import FilterWarning, diagnose
    from ._inference.carry import init
    from ._inference.conditioning import condition
    from ._inference.filtering import filter, forecast, smooth
    from ._inference.online import step
    from ._runtime import configure
    from ._storage.carry_file import load_carry, save_carry
    from ._storage.exported_step import export
    from ._storage.model_file import load, save
    from ._training.fit import FitResult, fit

__version__ = "0.1.0"

_HOMES = {
    "_inference.conditioning": ("condition",),
    "_diagnostics.report": ("FilterWarning", "diagnose"),
    "_inference.filtering": ("filter", "forecast", "smooth"),
    "_inference.carry": ("init",),
    "_inference.online": ("step",),
    "_core.gaussian": ("Estimate", "Gaussian"),
    "_core.grid": ("Grid",),
    "_core.method": ("Method",),
    "_core.model": ("Model",),
    "_storage.model_file": ("load", "save"),
    "_storage.carry_file": ("load_carry", "save_carry"),
    "_storage.exported_step": ("export",),
    "_runtime": ("configure",),
    "_core.measurement": ("Sensor",),
    "_training.fit": ("FitResult", "fit"),
}

__all__ = [
    "Estimate",
    "FilterWarning",
    "FitResult",
    "Gaussian",
    "Grid",
    "Method",
    "Model",
    "Sensor",
    "baselines",
    "condition",
    "configure",
    "diagnose",
    "export",
    "filter",
    "fit",
    "forecast",
    "init",
    "load",
    "load_carry",
    "losses",
    "metrics",
    "plots",
    "save",
    "save_carry",
    "sensors",
    "smooth",
    "step",
    "systems",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = import_module(f".{home or name}", __name__)
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
