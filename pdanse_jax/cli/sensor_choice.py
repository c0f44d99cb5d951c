"""Turn the text after --sensor into a sensor."""

import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import click

import pdanse_jax as pdanse

from .messages import SENSOR_MODULE
from .options import BUILT_IN_SENSORS

if TYPE_CHECKING:
    from .._core.measurement import Sensor


def sensor_file(choice: str | None) -> Path | None:
    """The file that `choice` names, or None for a built-in sensor."""
    if choice is None or choice in BUILT_IN_SENSORS:
        return None
    file, _, name = choice.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise click.UsageError(
            f"--sensor {choice!r} is neither FILE.py:NAME nor one of {', '.join(BUILT_IN_SENSORS)}"
        )
    if not Path(file).is_file():
        raise click.ClickException(f"the sensor file {file} does not exist")
    return Path(file)


def make_sensor(choice: str, size: int) -> "Sensor":
    """`size` is the number of states for the sensors that act on each state alone."""
    if file := sensor_file(choice):
        return _from_file(file, choice.rpartition(":")[2])
    if choice == "identity":
        import numpy as np

        return pdanse.sensors.linear(np.eye(size))
    make = getattr(pdanse.sensors, choice)
    return make(size) if choice in ("cubic", "rectified") else make()


def fixed_sensor(choice: str) -> "Sensor | None":
    """The sensor, unless its size follows the data."""
    return None if choice in ("identity", "cubic", "rectified") else make_sensor(choice, 0)


def fixed_channels(sensor: "Sensor | None") -> int | None:
    """The size of the sensor's measurement, unless that takes a context to find."""
    import jax

    if sensor is None:
        return None
    try:
        return jax.eval_shape(sensor.measure, jax.numpy.zeros(sensor.state_dim)).size
    except Exception:  # the library reports a fault in h, and knows the context
        return None


def _from_file(file: Path, name: str) -> "Sensor":
    module = sys.modules[SENSOR_MODULE] = ModuleType(SENSOR_MODULE)
    module.__file__ = str(file.resolve())
    # Its neighbours can be imported, but never in place of an installed package.
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        code = compile(file.read_bytes(), str(file), "exec")
    except SyntaxError as error:
        raise click.ClickException(f"{file}, line {error.lineno}: {error.msg}") from None
    exec(code, vars(module))
    sensors = [key for key, value in vars(module).items() if isinstance(value, pdanse.Sensor)]
    if name not in sensors:
        found = (
            f"it has {', '.join(sensors)}" if sensors else "add `sensor = pdanse.Sensor(h, ...)`"
        )
        raise click.ClickException(f"{file} has no Sensor named {name!r}: {found}")
    return getattr(module, name)
