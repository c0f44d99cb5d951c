"""Figures of an estimate and of its diagnostics, made without pyplot or its global state."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ._core.gaussian import Estimate, Gaussian, variances
from ._core.reals import Numbers, numbers
from ._diagnostics.report import Diagnostics
from ._storage.atomic import atomic_write

__all__ = ["diagnostic_figure", "estimate_figure", "save_figure"]

_MAX_PANELS = 6
_BLUE = "#0072b2"
_OTHER_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00")


def estimate_figure(
    estimate: Estimate | Gaussian,
    states: Numbers | None = None,
    *,
    time: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    components: Sequence[int] | None = None,
    angles: Sequence[int] = (),
    others: Mapping[str, Numbers] | None = None,
    filtered: Estimate | Gaussian | None = None,
    title: str | None = None,
) -> Figure:
    """One sequence's estimate and 95% band beside the truth, with a panel for each component.

    Args:
        estimate: with a mean of shape (T, m), and covariances or variances alone.
        states: the truth (T, m), NaN where it is unknown.
        time: (T,) values for the horizontal axis, by default the step.
        names: one for each of the m components.
        components: which to draw, by default the first six.
        angles: components that wrap. They are drawn unwrapped, so that the lines do not jump.
        others: further means (T, m) to draw, by their names in the legend.
        filtered: where `estimate` is a smoother's, the filter's to draw behind it with its band.
    """
    mean = np.asarray(numbers("the mean", estimate.mean), dtype=float)
    if mean.ndim != 2:
        raise ValueError(f"plot one sequence at a time: the mean is {mean.shape}, not (T, m)")
    length, size = mean.shape
    given = {**({} if states is None else {"truth": states}), **(others or {})}
    if filtered is not None and np.shape(filtered.mean) != mean.shape:
        raise ValueError(f"filtered has shape {np.shape(filtered.mean)}, not {mean.shape}")
    lines = {name: np.asarray(numbers(name, values), float) for name, values in given.items()}
    for name, values in lines.items():
        if np.shape(values) != mean.shape:
            raise ValueError(f"{name} has shape {np.shape(values)}, but the mean has {mean.shape}")
    names = [f"x{index + 1}" for index in range(size)] if names is None else names
    components = range(min(size, _MAX_PANELS)) if components is None else components
    if len(names) != size or not len(components) or not all(0 <= c < size for c in components):
        raise ValueError(f"names and components must fit the estimate's {size} components")
    steps = np.arange(length) if time is None else np.asarray(time)
    if steps.shape != (length,):
        raise ValueError(f"time must have shape ({length},), not {steps.shape}")
    # The filter's band has the first of the other colours.
    colours = _OTHER_COLOURS[filtered is not None :]

    figure = Figure(figsize=(9, 0.9 + 1.6 * len(components)), layout="constrained")
    panels = figure.subplots(len(components), sharex=True, squeeze=False)[:, 0]
    for axes, index in zip(panels, components, strict=True):
        centre = np.unwrap(mean[:, index]) if index in angles else mean[:, index]
        if filtered is not None:
            line = np.asarray(filtered.mean, float)[:, index]
            line = _beside(centre, line) if index in angles else line
            _draw_band(axes, steps, line, _reach(filtered)[:, index], _OTHER_COLOURS[0], None)
            axes.plot(steps, line, color=_OTHER_COLOURS[0], lw=0.8, label="filter")
        _draw_band(axes, steps, centre, _reach(estimate)[:, index], _BLUE, "95% interval")
        label = "estimate" if filtered is None else "smoother"
        axes.plot(steps, centre, color=_BLUE, lw=1.3, label=label)
        for order, (name, values) in enumerate(lines.items(), start=-(states is not None)):
            line = _beside(centre, values[:, index]) if index in angles else values[:, index]
            colour = "black" if order < 0 else colours[order % len(colours)]
            # A known value between two unknown ones would otherwise be invisible.
            marker = "." if np.isnan(line).any() else ""
            axes.plot(steps, line, color=colour, lw=0.8, marker=marker, markersize=2, label=name)
        axes.set_ylabel(names[index], parse_math=False)
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("step" if time is None else "time")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def diagnostic_figure(diagnostics: Diagnostics) -> Figure:
    """Innovation consistency and whiteness, sample size and likelihood, above any warnings."""
    notes = [line for text in diagnostics.warnings for line in textwrap.wrap(text, 125)]
    figure = Figure(figsize=(9, 6 + 0.17 * len(notes)), layout="constrained")
    (spread, whiteness), (weights, likelihood) = figure.subplots(2, 2)
    _draw_innovations(spread, diagnostics)
    _draw_autocorrelation(whiteness, diagnostics)

    if np.isinf(diagnostics.ess):
        weights.text(
            0.5, 0.5, "closed form: no particles", ha="center", transform=weights.transAxes
        )
        weights.set(title="Effective sample size", xticks=[], yticks=[])
    else:
        _draw_series(weights, diagnostics.ess_by_step)
        weights.set_title(f"Effective sample size: median {diagnostics.ess:.1f}")
        weights.set_ylim(bottom=0)
    _draw_series(likelihood, diagnostics.log_likelihood_by_step)
    likelihood.set_title(f"Predictive log-likelihood: {diagnostics.log_likelihood:.4g} per step")

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(10)
    if diagnostics.coverage is not None:
        figure.suptitle(
            f"RMSE {diagnostics.rmse:.3g}    NMSE {diagnostics.nmse_db:.1f} dB    "
            f"coverage {np.nanmean(diagnostics.coverage):.0%}    NEES {diagnostics.nees:.3g}"
        )
    if notes:
        figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=9, color="#a03000")
    return figure


def save_figure(path: str | os.PathLike[str], figure: Figure, *, dpi: int = 120) -> None:
    """Write a figure whole or not at all, in the format that the name's ending gives."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise ValueError(f"cannot write {path}: a figure's name ends in .png, .pdf, .svg or .jpg")
    with atomic_write(path) as file:
        figure.savefig(file, format=ending, dpi=dpi)


def _reach(estimate: Estimate | Gaussian) -> np.ndarray:
    return 1.96 * np.sqrt(np.broadcast_to(variances(estimate), np.shape(estimate.mean)))


def _beside(centre: np.ndarray, angles: np.ndarray) -> np.ndarray:
    return centre + np.angle(np.exp(1j * (angles - centre)))


def _draw_band(
    axes: Axes, x: np.ndarray, centre: np.ndarray, reach: np.ndarray, colour: str, label: str | None
) -> None:
    axes.fill_between(
        x, centre - reach, centre + reach, color=colour, alpha=0.25, lw=0, label=label
    )


def _draw_innovations(axes: Axes, diagnostics: Diagnostics) -> None:
    values = diagnostics.innovations[~np.isnan(diagnostics.innovations)]
    if values.size:
        axes.hist(
            np.clip(values, -5, 5), bins=51, range=(-5.1, 5.1), density=True, color=_BLUE, alpha=0.6
        )
    grid = np.linspace(-5, 5, 201)
    normal = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(grid, normal, color="black", lw=1, label="consistent")
    axes.legend(frameon=False)
    axes.set(
        title=f"Innovations: mean square {diagnostics.nis:.2f}, ideally 1",
        xlabel="standard deviations (clipped at ±5)",
    )


def _draw_autocorrelation(axes: Axes, diagnostics: Diagnostics) -> None:
    values = diagnostics.autocorrelation
    chance = 1.96 / np.sqrt(max(np.sum(~np.isnan(diagnostics.innovations)), 1))
    axes.bar(np.arange(1, len(values) + 1), values, color=_BLUE)
    axes.axhspan(-chance, chance, color="black", alpha=0.15, lw=0, label="white")
    limit = 1.1 * np.nanmax([0.2, *np.abs(values)])
    axes.legend(frameon=False)
    axes.set(
        title=f"Autocorrelation: {values[0]:.2f} at lag 1, ideally 0",
        xlabel="lag",
        xticks=[1, 5, 10, 15, 20],
        ylim=(-limit, limit),
    )


def _draw_series(axes: Axes, values: np.ndarray) -> None:
    axes.plot(values, ".", color=_BLUE, markersize=2, alpha=0.5)
    axes.set_xlabel("sampled step")
