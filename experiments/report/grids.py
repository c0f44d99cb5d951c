"""The tables of the states on grids."""

from dataclasses import replace

from ..grids import CELLS
from ..harness import published
from ..harness.labels import setting
from ..harness.scoring import Scores
from ..harness.store import Store
from .entries import Rows, coverage, decibels, nmse, number, seconds, show

_FIELDS = {
    "ring": "Ring",
    "half-ring": "Ring, every second site",
    "plane": "Plane",
    "chain": "Chain",
}


def lorenz96(store: Store) -> Rows:
    rows = [["Training", "SMNR", "Target", "On the grid", "Coverage", "Tuned EnKF"]]
    for cell in CELLS:
        if cell.filter == "grid" and (row := published.lookup(cell)):
            known = [setting(cell), f"{cell.smnr_db} dB", decibels(row.target)]
            ours = [show(store, text, cell) for text in (nmse, coverage)]
            rows.append([*known, *ours, show(store, nmse, cell.baseline("enkf"))])
    return rows


def fields(store: Store) -> Rows:
    columns = ["RMSE (unmeasured part)", "Coverage", "Tuned EnKF", "Coverage", "Training time"]
    rows = [["Field", "Training", *columns]]
    for cell in CELLS:
        if cell.filter == "grid" and cell.data == "field":
            both = cell, replace(cell, filter="enkf", labelled_percent=0)
            scores = [show(store, text, each) for each in both for text in (_errors, coverage)]
            scores.append(show(store, seconds, cell))
            rows.append([_FIELDS[cell.variant], setting(replace(cell, variant="")), *scores])
    return rows


def _errors(result: Scores) -> str:
    hidden = number("unmeasured_rmse", " ({:.3f})")(result) if "unmeasured_rmse" in result else ""
    return number("rmse", "{:.3f}")(result) + hidden
