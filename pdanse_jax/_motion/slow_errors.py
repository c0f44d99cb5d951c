"""What errors that are correlated in time add to the estimate's covariance.

The update takes all noise as white. Real errors are no Gauss-Markov process, and a filter that
relies on their smoothness reads them as news of the velocity, and mistakes its own lag for one of
them. So they are not estimated, and only their effect is followed.
"""

import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._core.model import Model
from .._update.likelihood import student_scale
from .belief import SlowErrors
from .update import Outcome

# An error that the channels share looks like the state. It is taken to be as large as their own.
MARGIN = 2.0


def blank(model: Model, batch_size: int) -> SlowErrors | None:
    if not model.design.slow:
        return None
    size, channels = 2 * model.sensor.state_dim, len(model.scaling.y_scale)
    dtype = model.scaling.state_scale.dtype
    return SlowErrors(*(jnp.zeros((size, k, batch_size), dtype) for k in (size, channels)))


def follow(model: Model, slow: SlowErrors, outcome: Outcome, dt: Array) -> SlowErrors:
    """After one more update, `dt` usual steps later."""
    units, dof = model.units, model.sensor.dof
    kept = jnp.exp(-dt * units.time_step / units.slow_time)
    size = jnp.sqrt(MARGIN * units.slow_share) / (1 if dof is None else student_scale(dof))
    taken = outcome.gain * size[None, :, None]
    carried = linalg.transpose(outcome.backward.gain)
    earlier = linalg.matmul(carried, slow.cross) * kept[None, None]
    cross = earlier + jnp.pad(taken, [(0, len(taken)), (0, 0), (0, 0)])
    cov = linalg.sandwich(carried, slow.cov) + linalg.gram(cross) - linalg.gram(earlier)
    return SlowErrors(cov, cross)
