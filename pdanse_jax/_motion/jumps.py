"""Motion that is mostly calm but now and then abrupt: a sharp turn, a bounce, a switch.

A measurement that the calm motion cannot explain may then be a sign of a jump, and no outlier.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .belief import Prediction
from .update import Outcome

# In nats: for taking a jump's size from the measurement, and for its rarity.
_HINDSIGHT, _RARITY = 2.0, 4.0
_LARGEST = 16.0  # a variance in standard units: across the state's whole range


def allowed_for(
    updated: Callable[[Prediction], Outcome], calm: Prediction, dt: Array, suspected: Array
) -> tuple[Prediction, Outcome]:
    """The likelier of the `calm` prior and one with room for a jump, and its update.

    The state may have jumped or its velocity, and only the next measurement can tell which.
    Where a jump is `suspected`, since the last measurement was refused, it is no longer rare.
    """
    outcome = updated(calm)
    price = _HINDSIGHT + _RARITY * ~suspected
    # A wider prior can win back no more than the misfit, so most steps need no second update.
    price = jnp.where(outcome.misfit > 2 * price, price, jnp.inf)
    return jax.lax.cond(
        jnp.isfinite(price).any(),
        lambda: _likelier(updated, calm, outcome, dt, price),
        lambda: (calm, outcome),
    )


def _likelier(
    updated: Callable[[Prediction], Outcome],
    calm: Prediction,
    outcome: Outcome,
    dt: Array,
    price: Array,
) -> tuple[Prediction, Outcome]:
    room = jax.lax.stop_gradient(jnp.minimum(outcome.news.distance, _LARGEST))
    abrupt = calm._replace(
        state_noise=calm.state_noise + room,
        velocity_noise=calm.velocity_noise + room / jnp.maximum(dt, 1)[None] ** 2,
    )
    rival = updated(abrupt)
    rival = rival._replace(log_likelihood=rival.log_likelihood - price)
    jumped = rival.log_likelihood > outcome.log_likelihood
    return jax.tree.map(partial(linalg.choose, jumped), (abrupt, rival), (calm, outcome))
