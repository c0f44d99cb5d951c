"""Find the units and ranges of the measurements, the inputs and the unseen state."""

import warnings
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.arguments import check_measurement_precision, check_precision
from .._core.measurement import Sensor
from .._core.model import Scaling
from .._core.reals import Numbers
from .._update.likelihood import observe
from .snapshots import snapshots
from .state_search import Range, search_states
from .windows import LONGEST_HIDDEN_RUN, Recordings

_SAMPLE = 20_000
_ENOUGH_LABELS = 100
# Shares of a component's variance that one measurement explains.
FAINT, BARELY_SEEN = 0.022, 0.05


def centre_and_scale(
    values: np.ndarray, angles: Sequence[int] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and deviation, ignoring NaN and going round the circle for angles."""
    values = values.astype(float)
    origin = np.zeros(values.shape[1])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty columns
        for i in angles:
            origin[i] = np.angle(np.nanmean(np.exp(1j * values[:, i])))
            values[:, i] = np.angle(np.exp(1j * (values[:, i] - origin[i])))
        return np.nan_to_num(origin + np.nanmean(values, 0)), np.nan_to_num(np.nanstd(values, 0))


def plausible_range(y: np.ndarray, noise_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre, and how far from it a measurement can be believed. Absurd values move neither."""
    sample = y[:: max(1, len(y) // _SAMPLE)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        finite = np.where(np.isfinite(sample), sample, np.nan)
        low = np.nanquantile(finite, 0.005, axis=0, method="higher")
        high = np.nanquantile(finite, 0.995, axis=0, method="lower")
    # A channel that barely moved in training may yet move as far as the others, in its own noise.
    span = np.nan_to_num(np.abs(high - low) / noise_std)
    limit = 10 * noise_std * (np.maximum(span, np.median(span)) + 10)
    return np.nan_to_num((low + high) / 2), np.where(np.isnan(low), 1e30, limit)


def find_scaling(
    rng: np.random.Generator,
    sensor: Sensor,
    data: Recordings,
    y_limit: np.ndarray,
    state_range: Numbers | None,
    hides_steps: bool,
    completes_steps: bool = True,
) -> tuple[Scaling, np.ndarray | None]:
    """With the `Range`'s rivals."""
    rows = data.rows
    noise_std = np.sqrt(np.nanmedian(rows.noise_var, axis=0))
    y_centre, y_scale = centre_and_scale(rows.y[:: max(1, len(rows.y) // _SAMPLE)], sensor.angles)
    check_measurement_precision(sensor, rows, rows.y.dtype)
    inputs = np.zeros((1, 0)) if rows.inputs is None else rows.inputs
    input_centre, input_scale = centre_and_scale(inputs)
    # An input that is constant but for rounding must not have that rounding magnified.
    input_scale = np.maximum(input_scale, 1e-3 * np.abs(input_centre))

    centre, scale, explained, rivals = _state_scaling(
        rng, sensor, data, state_range, completes_steps
    )
    check_precision("the state", centre, scale / 200, rows.y.dtype)

    seen_at = np.flatnonzero(np.isfinite(rows.y).any(1))
    gaps = np.diff(seen_at, prepend=-1) - 1
    longest_gap = max(np.sort(gaps)[-10:][0], LONGEST_HIDDEN_RUN if hides_steps else 0)
    scaling = Scaling(
        y_centre,
        np.maximum(y_scale, noise_std),
        y_limit,
        centre,
        scale,
        _obscurity(explained),
        np.nan_to_num(explained**4),
        input_centre,
        np.where(input_scale > 0, input_scale, 1),
        np.asarray(longest_gap),
    )
    scaling = jax.tree.map(lambda value: np.asarray(value, rows.y.dtype), scaling)
    if rows.context is not None:
        fullest = np.isfinite(rows.y).sum(1).argmax()
        scaling = scaling._replace(context=np.asarray(rows.context[fullest]))
    return scaling, rivals


def _obscurity(explained: np.ndarray) -> np.ndarray:
    """One for a component that the network would use as memory rather than estimate.

    It has most use for more memory when the best seen component is seen only half well.
    """
    best = np.nan_to_num(explained).max()
    faint = max(FAINT, 0.6 * best * (1 - best) ** 2)
    return np.nan_to_num(np.exp(-((explained / faint) ** 4)))


def barely_seen(units: Scaling) -> list[int]:
    """The unlabelled components that the measurements hardly tell from noise."""
    explained = np.asarray(units.state_clarity) ** 0.25
    faint = (explained > 0) & (explained < BARELY_SEEN)
    return np.flatnonzero(faint | (np.asarray(units.state_obscurity) > 0.5)).tolist()


def checked_range(state_range: Numbers, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if not isinstance(state_range, Iterable):
            raise TypeError(f"a {type(state_range).__name__} has no ends")
        low, high = (np.broadcast_to(np.asarray(end, float), (size,)) for end in state_range)
    except (TypeError, ValueError) as error:
        raise ValueError(f"state_range must be (low, high), each one or {size} numbers") from error
    if not (np.isfinite(high - low).all() and (high > low).all()):
        raise ValueError("state_range must be finite, with each low below its high")
    return low, high


def _state_scaling(
    rng: np.random.Generator,
    sensor: Sensor,
    data: Recordings,
    state_range: Numbers | None,
    completes_steps: bool,
) -> Range:
    """From the stated range, or else from the labels, or else from the measurements through h.

    What a measurement explains is NaN where a range or labels are given.
    """
    size = sensor.state_dim
    if state_range is not None:
        low, high = checked_range(state_range, size)
        return Range((low + high) / 2, (high - low) / 4, np.full(size, np.nan))
    labels = np.full((1, size), np.nan) if data.states is None else data.states
    centre, scale = centre_and_scale(labels, sensor.state_angles)
    # Labels from one short stretch say little about where the state goes.
    trusted = (np.isfinite(labels).sum(0) >= _ENOUGH_LABELS) & (scale > 0)
    if trusted.any():
        trusted &= _is_typical(sensor, data.rows.y, np.isfinite(labels).any(1))
    if trusted.all():
        return Range(centre, scale, np.full(size, np.nan))
    problem = snapshots(sensor, data) if completes_steps else (sensor, data.rows)
    labelled = np.isfinite(labels).any(0)
    found_centre, found_scale, explained, rivals = search_states(
        rng, *problem, centre, bool(labelled.any())
    )
    unseen = np.isnan(found_scale)
    found_centre = np.where(unseen, centre, found_centre)
    fallback = np.nanmedian(found_scale) if not unseen.all() else 1.0
    found_scale = np.where(unseen, np.where(scale > 0, scale, fallback), found_scale)
    explained = np.where(labelled, np.nan, np.minimum(explained, 1))
    centre, scale = np.where(trusted, centre, found_centre), np.where(trusted, scale, found_scale)
    return Range(centre, scale, explained, rivals)


def _is_typical(sensor: Sensor, y: np.ndarray, labelled: np.ndarray) -> bool:
    """Whether each channel moves about as much on the labelled steps as on all.

    A recording often begins at rest, and that is also where true states are easiest to get.
    """
    there, everywhere = (
        centre_and_scale(part[:: max(1, len(part) // _SAMPLE)], sensor.angles)[1]
        for part in (y[labelled], y)
    )
    return bool((there >= everywhere / 2).all())


def acts_by_component(
    rng: np.random.Generator, sensor: Sensor, data: Recordings, scaling: Scaling
) -> bool:
    """Whether channel i depends on component i alone, with noise of its own, at many probes."""
    size = sensor.state_dim
    if (
        data.rows.y.shape[1] != size
        or sensor.noise_cov is not None
        or data.rows.context is not None
    ):
        return False
    states, others = scaling.state_centre + 2 * scaling.state_scale * rng.standard_normal(
        (2, 256, size)
    )
    # Row i keeps component i and redraws all the others.
    mixed = np.where(np.eye(size, dtype=bool), states[:, None], others[:, None])
    probes = np.concatenate([states[:, None], mixed], axis=1)
    measured = np.asarray(jax.jit(jax.vmap(jax.vmap(sensor.measure)))(jnp.asarray(probes, float)))
    return np.array_equal(measured[:, 0], np.einsum("pii->pi", measured[:, 1:]), equal_nan=True)


def noise_free(sensor: Sensor, data: Recordings) -> np.ndarray | None:
    """h at the labelled states, if the labels show white noise of the stated size about it.

    Real sensors seldom pass this, and then simulated noise would teach the network the wrong thing.
    """
    if data.states is None or sensor.noise_cov is not None or sensor.dof is not None:
        return None
    labelled = np.isfinite(data.states).all(1)
    if labelled.sum() < _ENOUGH_LABELS:
        return None
    rows = jax.tree.map(lambda part: np.moveaxis(part[labelled], 0, -1), data.rows)

    @jax.jit
    def compare(states: jax.Array) -> tuple[jax.Array, jax.Array]:
        likelihood = observe(sensor, rows.y, rows.noise_var, rows.context)
        predicted = likelihood.predict(states[None])
        return predicted[0], likelihood.whiten(likelihood.y[None] - predicted)[0]

    predicted, residual = map(np.asarray, compare(data.states[labelled].T))
    power = np.sum(residual**2)
    correlation = np.sum(residual[:, 1:] * residual[:, :-1]) / power
    if not (0.85 < power / np.isfinite(rows.y).sum() < 1.15 and abs(correlation) < 0.1):
        return None
    clean = np.full_like(data.rows.y, np.nan)
    clean[labelled] = predicted.T
    return clean
