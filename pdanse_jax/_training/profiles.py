"""Prepare to learn noise that depends on the state, and give that up where the data shows none."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._core.compiling import jit_small_matrices
from .._core.model import Model, Profile
from .._motion import noise, profile
from .validation import is_surely_positive
from .windows import Recordings

_SAMPLED_STEPS = 2000
_QUANTILES = 0.02, 0.5, 0.98
_FLAT = 0.1  # a size that varies by a smaller share says nothing of its power
_STRETCH = 25  # steps

_sizes = jit_small_matrices(profile.sizes)


def surveyed(model: Model, data: Recordings, track: np.ndarray) -> Model:
    """With the range of the readings and slopes that were measured along a `track` (T, m)."""
    # Evenly spaced steps could miss channels that take turns.
    index = np.random.default_rng(0).integers(len(track), size=_SAMPLED_STEPS)
    rows = jax.tree.map(lambda part: np.moveaxis(part[index], 0, -1), data.rows)
    step = np.sqrt(np.asarray(model.units.resolution)) * np.asarray(model.scaling.state_scale)
    found = np.asarray(_sizes(model, jnp.asarray(track[index].T), rows.context, step))
    found = np.where(np.isfinite(rows.y) & np.isfinite(found), found, np.nan)
    with warnings.catch_warnings(action="ignore"):  # a channel that was not seen has no range
        ranges = np.nan_to_num(np.nanquantile(found, _QUANTILES, axis=-1)).astype(step.dtype)
    ranges = np.where(ranges[-1] - ranges[0] > _FLAT, ranges, ranges[1])
    return _with_profile(model, Profile(step, *ranges))


def is_supported(model: Model, gains: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the `gains` (T, B) in score at those steps pay for the powers, by Akaike's criterion.

    Errors that last repeat their evidence at every step, so whole stretches are counted.
    """
    learned = set(noise.PROFILE) & set(model.design.learned)
    price = sum(model.params["noise"][name].size for name in learned)
    starts = np.arange(0, len(gains), _STRETCH)
    net = np.add.reduceat(np.where(steps, gains.astype(float) - price / steps.sum(), 0), starts)
    return is_surely_positive(net[np.logical_or.reduceat(steps, starts)], standard_errors=3)


def dropped_if_flat(model: Model) -> Model:
    """A model without a profile spares the filter the work of following it."""
    if any(np.any(model.params["noise"].get(name, 0)) for name in noise.PROFILE):
        return model
    learned = tuple(part for part in model.design.learned if part not in noise.PROFILE)
    kept = {k: value for k, value in model.params["noise"].items() if k not in noise.PROFILE}
    model = replace(model, design=model.design._replace(learned=learned))
    return _with_profile(model.with_params(model.params | {"noise": kept}), None)


def _with_profile(model: Model, ranges: Profile | None) -> Model:
    units = model.units._replace(profile=ranges)
    return replace(model, scaling=model.scaling._replace(units=units))
