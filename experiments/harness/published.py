"""The paper's figures and this project's targets, from `published.json`."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .cells import Cell


class Published(NamedTuple):
    """NMSE in dB."""

    pdanse: float
    baseline: float
    target: float | None


@cache
def rows() -> dict[Cell, Published]:
    """Each point that the paper plots, under the cell that reproduces it."""
    curves = json.loads((Path(__file__).parents[1] / "published.json").read_text())["curves"]
    return {
        Cell(
            curve["system"],
            "paper",
            curve["sensor"],
            smnr_db,
            curve["labelled_percent"],
            tuple(curve["changes"].items()),
        ): Published(
            curve["pdanse"][i],
            curve["baseline"][i],
            curve["target"][i] if "target" in curve else None,
        )
        for curve in curves
        for i, smnr_db in enumerate(curve["smnr_db"])
    }


def lookup(cell: Cell) -> Published | None:
    """What was published for this cell's data and changes, whichever filter it runs."""
    return rows().get(
        Cell(cell.data, "paper", cell.sensor, cell.smnr_db, cell.labelled_percent, cell.changes)
    )


def has_target(cell: Cell) -> bool:
    row = lookup(cell)
    is_default = cell.filter == "default" and cell.data == "lorenz63"
    return is_default and row is not None and row.target is not None
