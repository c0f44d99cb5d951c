"""A first guess at how the inputs move the state, by regression on the rough track."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.model import Model
from .._motion.attitude import is_euler
from .._motion.steering import PUSH
from . import spans, turns
from .inversion import likelihood_at
from .spans import Motion
from .windows import Recordings

_PROBED_STEPS = 256
_LEAST_EXPLAINED = 0.5
_RIDGE = 0.1


class _Regression(NamedTuple):
    weights: np.ndarray  # (components, features but for the velocity, 1 + k)
    left: np.ndarray  # (components,): the share of the variance that they do not explain


def steering(model: Model, data: Recordings) -> np.ndarray:
    """Parameters for `steering.rates`, for the components whose motion the inputs mostly explain.

    From zero, a descent would share that motion out between the inputs and the velocity.
    """
    law, size = np.zeros_like(model.params["steering"]), model.sensor.state_dim
    law[:, np.r_[0, 1 + size : law.shape[1]]] = _regressed(model, data).weights
    return law


def suffices(model: Model, law: np.ndarray) -> bool:
    """Whether `law` is a body's, or steers every component that has no rate in the state."""
    free = np.delete(law[: model.sensor.state_dim], list(model.rates.values()), axis=0)
    return model.units.attitude is not None or bool(free.any((1, 2)).all())


def with_attitude(model: Model, data: Recordings) -> Model:
    """`model` with the state's attitude, if it has one and the inputs are along the body's axes.

    h or `state_angles` shows which components may form it. Only the motion tells their order and
    their sense.
    """
    tried = [model.with_units(attitude=one) for one in _selections(model, data)]
    if not tried:
        return model
    return min([model, *tried], key=lambda one: _regressed(one, data).left.prod())


def _selections(model: Model, data: Recordings) -> Iterator[np.ndarray]:
    """Each way in which the state may hold an attitude, as `body_axes` takes it."""
    angles, axes = sorted(model.sensor.state_angles), np.eye(model.sensor.state_dim)
    for first in range(len(angles) - 2):
        roll_first = axes[angles[first : first + 3]]
        yield from (roll_first, roll_first[::-1])
    for block in () if is_euler(model) else _rotations(model, data):
        for shift in range(len(block) - 2):  # a quaternion's scalar may come first
            for sense in (1, -1):
                signs = np.array([sense, sense, sense, 1])[: len(block), None]
                yield signs * axes[np.roll(block, -shift)]


def _rotations(model: Model, data: Recordings) -> Iterable[range]:
    assert data.track is not None
    sensor, size = model.sensor, model.sensor.state_dim
    usable = np.isfinite(data.rows.y).any(1) & np.isfinite(data.track).all(1)
    if size - len(sensor.state_angles) < 3 or not usable.any():
        return ()
    steps = np.flatnonzero(usable)[np.linspace(0, usable.sum() - 1, _PROBED_STEPS).astype(int)]
    likelihood = likelihood_at(sensor, data.rows, steps)
    return turns.attitudes(likelihood, data.track[steps, :size].T, usable[steps])


def _regressed(model: Model, data: Recordings) -> _Regression:
    """For the state's rate, and then for its velocity's."""
    size, steps = model.sensor.state_dim, spans.steps(model, data)
    rates, (count, inputs) = spans.rates(steps), steps.features.shape[1:]
    weights, left = np.zeros((2 * size, count + steps.in_body.shape[2], inputs)), np.ones(2 * size)
    features = rates.features.reshape(-1, count * inputs)
    found = _ridge(features, rates.change)
    weights[:size, :count] = found.T.reshape(size, count, inputs)
    left[:size] = _share_left(rates.change, features @ found, rates.time)
    accelerations = spans.accelerations(steps)
    for block in _blocks(model):
        turned = _along_body(model, block, rates)
        if turned.left.prod() < left[block].prod():
            weights[block], left[block] = turned
        pushed = _along_body(model, block, accelerations)
        has_rate = np.isin(block, list(model.rates.values())).any()
        if pushed.left.prod() < left[block].prod() and not has_rate:
            left[block], left[size + block] = 1, pushed.left
            weights[size + block] = pushed.weights / PUSH
    return _Regression(weights * (left < 1)[:, None, None], left)


def _is_attitude(model: Model) -> np.ndarray:
    selection = model.units.attitude
    return np.zeros(model.sensor.state_dim, bool) if selection is None else np.any(selection, 0)


def _blocks(model: Model) -> Iterator[np.ndarray]:
    """The components that share a vector along the body's axes: see `body_axes`."""
    if (is_attitude := _is_attitude(model)).any():
        others = np.flatnonzero(~is_attitude)
        yield np.flatnonzero(is_attitude)
        yield from others[: len(others) // 3 * 3].reshape(-1, 3)


def _along_body(model: Model, block: np.ndarray, motion: Motion) -> _Regression:
    """The components of `block` share the vector, so the law holds at attitudes that training never
    saw. Those along the world's axes also have a constant each, such as gravity.
    """
    size, (count, inputs) = len(block), motion.features.shape[1:]
    unit = np.asarray(model.scaling.state_scale * model.units.steering_speed)[block]
    relative, change = (unit.mean() / unit)[:, None, None], motion.change[:, block]
    turned = (motion.in_body[:, block] * relative).reshape(-1, size, 3 * inputs)
    constants = motion.time[:, None, None] * np.diag(~_is_attitude(model)[block])
    features = np.concatenate([constants, turned], 2)
    found = _ridge(features.reshape(-1, features.shape[2]), change.ravel())
    weights = np.zeros((size, count + 3, inputs))
    weights[:, 0, 0], weights[:, count:] = found[:size], relative * found[size:].reshape(3, -1)
    return _Regression(weights, _share_left(change, features @ found, motion.time))


def _ridge(features: np.ndarray, change: np.ndarray) -> np.ndarray:
    if len(features) <= 3 * features.shape[1]:
        return np.zeros((features.shape[1], *change.shape[1:]))
    gram = features.T @ features + _RIDGE * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ change)


def _share_left(change: np.ndarray, explained: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Of what a steady rate would leave. Too little explained counts as nothing."""
    steady = np.outer(time, time @ change) / (time @ time + 1e-30)
    left, varying = (np.sum((change - part) ** 2, 0) + 1e-30 for part in (explained, steady))
    return np.where(left < (1 - _LEAST_EXPLAINED) * varying, left / varying, 1)
