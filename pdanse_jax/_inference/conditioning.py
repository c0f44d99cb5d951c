"""The measurement update, for a prior that comes from a model of the user's own."""

import jax.numpy as jnp
from jax import Array

from .._arrays import axes
from .._arrays.arguments import check_count
from .._core.gaussian import Estimate, Gaussian
from .._core.measurement import Sensor, wrap
from .._core.reals import Numbers
from .._core.row import Row
from .._update.draws import draw
from .._update.likelihood import observe
from .._update.particles import Update, linear_update, particle_update, propose


def condition(
    key: Array,
    prior: Gaussian,
    y: Numbers,
    sensor: Sensor,
    *,
    num_particles: int | None = None,
    proposal_iterations: int = 2,
    closed_form: bool = False,
    noise_var: Numbers | None = None,
    context: Numbers | None = None,
) -> Estimate:
    """The posterior of each `prior` given its measurement. Shapes are as in `losses`.

    With `proposal_iterations=0` the particles come from the prior, as in the paper.
    `closed_form` uses no particles but DANSE's Kalman update, which is exact for a linear sensor.
    """
    check_count("num_particles", num_particles)
    rows, leading = axes.checked_measurements(sensor, y, noise_var, context)
    prior = axes.checked_prior(prior, sensor, leading)
    size = sensor.state_dim
    count = num_particles or max(32, 8 * size)
    draws = draw(key[None], count, size, prior.mean.dtype, balanced=proposal_iterations > 0)[..., 0]

    def measure(prior: Gaussian, row: Row) -> Update:
        likelihood = observe(sensor, row.y, row.noise_var, row.context)
        if closed_form:
            return linear_update(prior, likelihood)
        proposal = propose(prior, likelihood, proposal_iterations)
        return particle_update(prior, likelihood, draws, proposal)

    update = axes.in_blocks(measure, prior, rows)
    estimate = Estimate(
        wrap(update.mean, sensor.state_angles, axis=0),
        update.cov,
        prior,
        update.ess,
        update.log_likelihood,
        jnp.isinf(rows.y).sum(0),
    )
    return axes.batch_first(axes.with_full_covariances(estimate), leading)
