"""What `fit --start` takes over from the model that it adapts."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from .._core.model import Model
from .columns import Columns
from .options import DataOptions
from .trained import Changes, load_model, read_notes, trained_dt


class Start(NamedTuple):
    """The model, and the columns and changes to the sensor that options need not repeat."""

    model: Model | None
    columns: Columns
    changes: Changes


def read_start(path: Path | None, own: str | None, sensor: str, options: DataOptions) -> Start:
    """`own` is the sensor that the model was trained with, and `sensor` the new one."""
    if path is None:
        return Start(None, Columns(), {})
    notes = read_notes(path)
    model = load_model(path, notes, own or notes.sensor or sensor)
    columns = replace(notes.columns, header=[], dt=trained_dt(notes, model, options))
    changes = notes.changes.copy()
    if options.measurements:  # they may be other channels
        columns = replace(columns, measurements=[], noise_var=[])
        changes.pop("angles", None)
    if options.context is not None:
        columns = replace(columns, context=[])
    return Start(model, columns, changes)
