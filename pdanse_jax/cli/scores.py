"""The figures that `evaluate` reports, as a dictionary and as a table."""

from collections.abc import Sequence
from typing import NamedTuple, SupportsFloat

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .. import metrics
from .._core.gaussian import Gaussian
from .._diagnostics.report import Diagnostics
from .columns import UNKNOWN_STATE

_LABELS = {
    "log_likelihood": ("Predictive log-likelihood per step", "higher"),
    "nis": ("Normalised innovation squared", "near 1"),
    "autocorrelation": ("Innovation autocorrelation, lag 1", "near 0"),
    "ess": ("Median effective sample size", "higher"),
    "rejected": ("Values rejected", "under 1%"),
    "rmse": ("RMSE", "lower"),
    "nmse_db": ("NMSE, dB", "lower"),
    "nees": ("Normalised estimation error squared", "near 1"),
    "forecast_rmse": ("Forecast RMSE", "lower"),
}


class Scores(NamedTuple):
    """Figures by name, for the whole state and for each component. None is one that is unknown."""

    overall: dict[str, float | None]
    components: dict[str, dict[str, float | None]]


def collect_scores(
    found: Diagnostics,
    names: Sequence[str],
    states: Sequence[np.ndarray] | None,
    means: Sequence[np.ndarray],
    angles: Sequence[int],
) -> Scores:
    components = {}
    scores = {
        "log_likelihood": _number(found.log_likelihood),
        "nis": _number(found.nis),
        "autocorrelation": _number(found.autocorrelation[0]),
        "ess": _number(found.ess),
        "rejected": found.rejected,
    }
    if states is not None and found.coverage is not None:
        scores |= {name: _number(getattr(found, name)) for name in ("rmse", "nmse_db", "nees")}
        truth, mean = np.concatenate(states), np.concatenate(means)
        components = {
            name: {
                "rmse": _number(metrics.rmse(truth, mean, components=[index], angles=angles)),
                "coverage": _number(found.coverage[index]),
            }
            for index, name in enumerate(names)
            if name != UNKNOWN_STATE
        }
    return Scores(scores, components)


def forecast_rmse(
    states: Sequence[np.ndarray], forecasts: Sequence[Gaussian], horizon: int, angles: Sequence[int]
) -> float | None:
    truth = np.concatenate([part[horizon:] for part in states])
    mean = np.concatenate([part.mean[:-horizon] for part in forecasts])
    if np.isnan(truth).all():
        return None
    return _number(metrics.rmse(truth, mean, angles=angles))


def print_scores(scores: Scores) -> None:
    console = Console()
    table = Table("Score", "Value", "Better", box=None)
    table.columns[1].justify = "right"
    for name, (label, better) in _LABELS.items():
        if name in scores.overall:
            table.add_row(label, _shown(scores.overall[name], ".4g"), better)
    console.print(table)
    if scores.components:
        table = Table("State", "RMSE", "In the 95% interval", box=None)
        table.columns[1].justify = table.columns[2].justify = "right"
        for name, part in scores.components.items():
            table.add_row(Text(name), _shown(part["rmse"], ".4g"), _shown(part["coverage"], ".1%"))
        console.print("", table)


def _number(value: SupportsFloat) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if np.isfinite(float(value)) else None


def _shown(value: float | None, style: str) -> str:
    return "n/a" if value is None else format(value, style)
