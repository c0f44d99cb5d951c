"""Descend a motion model's loss on one batch, in all of its few parameters at once."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import jit_small_matrices
from .._core.model import Model, Params
from .._motion import noise, recursion
from .objective import Batch, motion_objective, start_memory
from .rough_track import without_particles

_ITERATIONS = 50
_SETTLED = 2e-4  # nats per step, over ten iterations
_LOGARITHMS = ("motion", "white", "white_each", "outliers", "width", "label_error")
_LEAST_LOGARITHM = -16


class Fitted(NamedTuple):
    """A model, its loss, and what it found at each step (T, ..., B)."""

    model: Model
    loss: float
    scores: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    correction: np.ndarray  # of the state by the update, in the prior's deviations

    def usual_variance(self, batch: Batch) -> np.ndarray:
        """(2m,): of the state and its velocity, in standard units."""
        return np.median(np.moveaxis(self.variance, 1, -1)[batch.weight > 0], 0)

    def memory(self, batch: Batch) -> np.ndarray:
        """(m,): the steps in which the measurements renew a component's estimate, once settled."""
        real = batch.weight > 0
        settled = real & (4 * np.arange(len(real))[:, None] >= real.sum(0) - 1)
        return 1 / (np.mean(np.moveaxis(self.correction, 1, -1)[settled] ** 2, 0) + 1e-12)


def descend(
    key: Array,
    model: Model,
    batch: Batch,
    held: Collection[str],
    iterations: int = _ITERATIONS,
    lifetime: np.ndarray | float = 1.0,
    adds_profile: bool = False,
) -> Fitted:
    """The parameters with the least loss. Those named in `held` stay, and a velocity lasts for at
    least `lifetime` steps. The noise's profile stays too, until a last descent `adds_profile` to
    parameters that have settled.

    Resilient backpropagation follows the gradient's signs with a step size for each parameter,
    so a variance can fall by many powers of ten in a few iterations.
    """

    def named(*names: str) -> np.ndarray:
        leaves = jax.tree.leaves_with_path(model.params)
        found = [any(part.key in names for part in path) for path, _ in leaves]
        return np.repeat(found, [leaf.size for _, leaf in leaves])

    pace = np.where(named("motion", "white", "outliers"), 0.4, 0.1) * ~named(*held)
    powers = named(*noise.PROFILE)
    pace = np.where(powers, 0.2, pace / 10) if adds_profile else pace * ~powers
    lowest = np.where(named(*_LOGARITHMS), _LEAST_LOGARITHM, -np.inf)
    highest = np.full_like(_flat(model), np.inf)
    highest[named("damping")] = -np.log(lifetime)
    values, previous = np.minimum(_flat(model), highest), np.zeros_like(pace)
    best: Fitted | None = None
    losses: list[float] = []
    # Many channels make the loss large, and its changes with it.
    redundancy = max(np.isfinite(batch.rows.y).sum(1).mean() / model.sensor.state_dim, 1)
    for iteration in range(iterations):
        found, gradient = _evaluated(key, _with_flat(model, values), batch)
        if not (np.isfinite(found.loss) and np.isfinite(gradient).all()):
            if best is None:
                raise FloatingPointError(
                    "the likelihood is not finite. Most likely h or its derivative is not finite "
                    "near the state (a square root, logarithm, norm or division at zero)"
                )
            values, pace, previous = (values + _flat(best.model)) / 2, pace / 2, 0 * previous
            continue
        if best is None or found.loss < best.loss:
            best = found
        losses.append(best.loss)
        enough = _SETTLED * redundancy**2 * (1 + iteration / 10)
        if len(losses) > 15 and losses[-11] - losses[-1] < enough:
            break
        agreement = np.sign(gradient) * previous
        pace = np.minimum(pace * np.where(agreement > 0, 1.2, np.where(agreement < 0, 0.5, 1)), 1)
        previous = np.where(agreement < 0, 0, np.sign(gradient))
        values = np.clip(values - pace * previous, lowest, highest).astype(values.dtype)
    assert best is not None
    return best


def restarted(fitted: Model, unfitted: Model, part: str, noise: Params) -> Model:
    """`fitted` with another `part` and this `noise`, less the motion that stood in for the part."""
    params = fitted.params | {"motion": unfitted.params["motion"], "noise": noise}
    design = fitted.design._replace(learned=(*fitted.design.learned, part))
    return replace(fitted, params=params, design=design)


def _flat(model: Model) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.params)])


def _with_flat(model: Model, values: np.ndarray) -> Model:
    leaves, structure = jax.tree.flatten(model.params)
    parts = np.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return model.with_params(jax.tree.unflatten(structure, shaped))


def scores(key: Array, model: Model, batch: Batch) -> np.ndarray:
    return _evaluated(key, model, batch)[0].scores


def _evaluated(key: Array, model: Model, batch: Batch) -> tuple[Fitted, np.ndarray]:
    """With the loss's gradient, flattened."""
    lined = jax.device_get(without_particles(model))
    (loss, found), gradient = jax.device_get(_loss_and_gradient(key, lined, batch))
    return Fitted(model, float(loss), *found), _flat(model.with_params(gradient))


@jit_small_matrices
def _loss_and_gradient(
    key: Array, model: Model, batch: Batch
) -> tuple[tuple[Array, tuple[Array, ...]], Params]:
    assert model.method.num_particles is not None
    times = jnp.arange(len(batch.weight))
    draws = recursion.draws_at(key, times, model, model.method.num_particles)

    def objective(params: Params) -> tuple[Array, tuple[Array, ...]]:
        current = model.with_params(params)
        value, _, found = motion_objective(current, start_memory(current, batch), batch, draws)
        return value, found

    return jax.value_and_grad(objective, has_aux=True)(model.params)
