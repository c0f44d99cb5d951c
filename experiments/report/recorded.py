"""The tables of the recordings."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import outdoor
from ..harness import labels
from ..harness.cells import RECORDED, STAGED, Cell
from ..harness.recorded import HORIZONS, VARIANCE_FACTORS
from ..harness.scoring import Scores
from ..harness.store import Store
from .entries import Rows, Text, coverage, number, seconds, show, smoothed, warned

_RMSE = number("rmse", "{:#.3g}")
_MEDIAN = number("well_seen_median", "{:#.3g}")
_HEADING = number("heading_rmse_degrees", "{:.2f}°")


def _both(first: Text, second: Text) -> Text:
    return lambda result: f"{first(result)}, {second(result)}"


def best_ekf(name: str, store: Store) -> Cell:
    """With or without its calibration, whichever did better: that can overfit the training run."""
    cells = Cell(name, "ekf"), Cell(name, "ekf", variant="uncalibrated")
    return min(cells, key=lambda cell: (store.load(cell) or {}).get("rmse", np.inf))


def headlines(store: Store) -> Rows:
    rows = [["Recording", "Our filter", "Tuned EKF", "Our smoother", "Tuned EKF, smoothed"]]
    for name in RECORDED:
        cells = Cell(name, "default"), best_ekf(name, store)
        text = _both(_MEDIAN if name == "starry" else _RMSE, coverage)
        scores = [show(store, each, cell) for each in (text, smoothed(text)) for cell in cells]
        rows.append([labels.case(cells[0]), *scores])
    return rows


def scores(cells: Sequence[Cell], store: Store) -> Rows:
    name = cells[0].data
    columns = {"RMSE": _RMSE}
    if name == "starry":
        columns |= {"Median": _MEDIAN, "Attitude": _HEADING}
    elif name in ("uwb", "woods"):
        columns["Heading"] = _HEADING
    columns["Coverage"] = coverage
    columns |= {f"Smoothed: {title}": smoothed(text) for title, text in columns.items()}
    columns["Training time"] = seconds
    return [["Filter", *columns]] + [
        [labels.row(cell), *(show(store, text, cell) for text in columns.values())]
        for cell in cells
        if not cell.seed
    ]


def outdoor_runs(store: Store) -> Rows:
    def of_run(name: str, result: Scores) -> str:
        return _both(_RMSE, coverage)(result["runs"][name])

    columns: dict[str, Text] = {f"`{name}`": partial(of_run, name) for name in ("nlos2", "nlos3")}
    columns |= {f"Smoothed: {title}": smoothed(text) for title, text in columns.items()}
    columns["Largest error"] = number("largest_error")
    return [["Filter", *columns]] + [
        [
            labels.row(cell) + f", seed {cell.seed}" * bool(cell.seed),
            *(show(store, text, cell) for text in columns.values()),
        ]
        for cell in outdoor.CELLS
    ]


def ends(store: Store) -> Rows:
    first, last = number("first_rmse"), number("last_rmse")
    texts = first, smoothed(first), last, smoothed(last)
    return [["Recording", "First ten", "Smoothed", "Last ten", "Smoothed"]] + [
        [labels.case(cell), *(show(store, text, cell) for text in texts)]
        for cell in (Cell(name, "default") for name in RECORDED)
    ]


def fitted(store: Store) -> Rows:
    texts: list[Text] = [
        number("network_gain", "{:.3f}"),
        partial(_variance_ratio, "white_var"),
        partial(_variance_ratio, "slow_var"),
        partial(_span, "time_constant"),
        partial(_span, "offset"),
        lambda result: f"{max(result['noise']['gain']):.3g}",
        partial(_span, "reading_power"),
        partial(_span, "slope_power"),
        warned,
    ]
    cells = [Cell(name, STAGED[0]) for name in RECORDED]
    cells += [Cell("pendulum", STAGED[0], variant=variant) for variant in VARIANCE_FACTORS]
    noise = ["White", "Slow", "Time constant", "Offsets", "Sensor's gain"]
    noise += ["Power of the reading", "Power of the slope"]
    return [["Recording", "Network's gain", *noise, "Warned"]] + [
        [
            labels.case(cell) + f", {labels.setting(cell)}" * bool(cell.variant),
            *(show(store, text, cell) for text in texts),
        ]
        for cell in cells
    ]


def _variance_ratio(field: str, result: Scores) -> str:
    return _range(np.array(result["noise"][field], float) / result["stated_noise_var"])


def _span(field: str, result: Scores) -> str:
    return _range(np.array(result["noise"][field], float))


def _range(values: np.ndarray) -> str:
    if not np.isfinite(values).any():
        return ""
    low, high = (f"{pick(values):.2g}".replace("-", "−") for pick in (np.nanmin, np.nanmax))
    return low if low == high else f"{low} to {high}"


def forecast(store: Store) -> Rows:
    def at(field: str, horizon: int, result: Scores) -> str:
        return f"{result[field][str(horizon)]:.3f}"

    ours = Cell("pendulum", "default")
    sources = {
        "Default method": (ours, "forecast_rmse"),
        "Persistence of its last estimate": (ours, "persistence_rmse"),
        "Best linear forecast from the tuned EKF": (ours.baseline("ekf"), "forecast_rmse"),
    }
    return [["Steps ahead", *map(str, HORIZONS)]] + [
        [label, *(show(store, partial(at, field, k), cell) for k in HORIZONS)]
        for label, (cell, field) in sources.items()
    ]
