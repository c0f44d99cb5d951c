"""State estimation with unknown dynamics and a known nonlinear sensor.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines, losses, metrics, plots, sensors, systems
    from .conditioning import condition
    from .diagnostics import FilterWarning, diagnose
    from .filtering import filter, forecast, init, step
    from .gaussian import Estimate, Gaussian
    from .method import Method
    from .model import Model
    from .model_file import load, save
    from .runtime import configure
    from .sensor import Sensor
    from .training.fit import FitResult, fit

__version__ = "0.1.0"

_HOMES = {
    "conditioning": ("condition",),
    "diagnostics": ("FilterWarning", "diagnose"),
    "filtering": ("filter", "forecast", "init", "step"),
    "gaussian": ("Estimate", "Gaussian"),
    "method": ("Method",),
    "model": ("Model",),
    "model_file": ("load", "save"),
    "runtime": ("configure",),
    "sensor": ("Sensor",),
    "training.fit": ("FitResult", "fit"),
}

__all__ = [
    "Estimate",
    "FilterWarning",
    "FitResult",
    "Gaussian",
    "Method",
    "Model",
    "Sensor",
    "baselines",
    "condition",
    "configure",
    "diagnose",
    "filter",
    "fit",
    "forecast",
    "init",
    "load",
    "losses",
    "metrics",
    "plots",
    "save",
    "sensors",
    "step",
    "systems",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = import_module(f".{home or name}", __name__)
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
