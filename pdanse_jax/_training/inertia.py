"""A second start for motion that is slow beside the noise, as in a log that was sampled fast.

From a short-lived velocity the descent ends on a random walk, which lags: no small change shows
the worth of a velocity that outlasts the filter's memory.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .._core.model import Model
from .descent import Fitted, scores
from .objective import Batch
from .validation import supported_gain

_LONG_MEMORY = 5.0  # steps
# In memories: how long the new velocity lasts, and the windows that show it change.
_LIFETIME, _WINDOW = 10, 100
_MOST_STRETCH = 8


def if_supported(
    key: Array,
    found: Fitted,
    batch: Batch,
    descend: Callable[[Model, Batch], Fitted],
    stretched: Callable[[int], tuple[Batch, np.ndarray]],
) -> tuple[Fitted, Batch]:
    """`found` and its `batch`, or a fit with inertia that predicts better, and its longer one."""
    variance = found.usual_variance(batch)[: found.model.sensor.state_dim]
    if not (memory := _memories(found.model, variance)).any():
        return found, batch
    stretch = min(round(_WINDOW * memory.max() / len(batch.weight)), _MOST_STRETCH)
    longer = stretched(stretch)[0] if stretch > 1 else batch
    steady = descend(_start(found.model, variance, memory), longer)
    gain = supported_gain(scores(key, found.model, longer), steady.scores, longer.weight > 0)
    return (steady, longer) if gain > 0 else (found, batch)


def _memories(fitted: Model, variance: np.ndarray) -> np.ndarray:
    """(m,): over how many steps the filter merely averages each component; zero if it does more.

    `variance` is the usual one of its estimates, in standard units.
    """
    motion = jax.device_get(fitted.params["motion"])
    walk, shove, damping = (np.exp(motion[name]) for name in ("state", "velocity", "damping"))
    # A random walk's filter settles where its variance is that of so many steps.
    memory = variance / (walk**2 + (shove / damping) ** 2)
    return memory * ((memory > _LONG_MEMORY) & (damping * memory > 1) & (variance < 1))


def _start(fitted: Model, variance: np.ndarray, memory: np.ndarray) -> Model:
    """`fitted`, with a lasting velocity for each component that has a `memory`."""
    params, speeds = jax.tree.map(np.array, (fitted.params, fitted.units.velocity_scale))
    (index,) = np.nonzero(memory)
    variance, memory = variance[index], memory[index]
    speeds[index], damping = np.sqrt(variance) / memory, 1 / (_LIFETIME * memory)
    walk, shove = np.sqrt(variance / memory) / 10, speeds[index] * np.sqrt(2 * damping)
    for name, value in {"state": walk, "velocity": shove, "damping": damping}.items():
        params["motion"][name][index] = np.log(value)
    params["start"]["width"][len(speeds) + index] = 0
    return fitted.with_params(params).with_units(velocity_scale=speeds)
