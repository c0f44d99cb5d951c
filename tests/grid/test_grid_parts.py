import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import pdanse_jax as pdanse
from pdanse_jax._core.grid import Layout
from pdanse_jax._core.row import Row
from pdanse_jax._grid import dynamics, passes, update
from pdanse_jax._grid.climate import match_climate
from pdanse_jax._grid.survey import survey


def surveyed(h, grid):
    size = grid.sites * grid.variables
    working = np.ones(jax.eval_shape(h, jnp.zeros(size)).shape, bool)
    sensor, rng = pdanse.Sensor(h, size), np.random.default_rng(0)
    return survey(rng, sensor, grid, np.zeros(size), np.ones(size), None, working)


def test_probing_finds_the_middle_of_each_channel_across_the_seam():
    def h(state):
        field = state.reshape(6, 8, 2)
        return jnp.stack([field[2, 7, 0] * field[2, 1, 0], jnp.maximum(field[5, 3, 1], 0), 1.0])

    layout, seen = surveyed(h, pdanse.Grid((6, 8), (False, True), variables=2))
    assert layout.homes == (2 * 8, 5 * 8 + 3, -1)
    assert np.argwhere(seen).tolist() == [[17, 0], [23, 0], [43, 1]]


def test_a_sensor_that_is_not_local_is_refused():
    with pytest.raises(ValueError, match="not local: channel 1 depends on sites 39 apart"):
        surveyed(lambda x: jnp.stack([x[3], x[0] - x[-1]]), pdanse.Grid((40,)))


def test_each_variable_is_found_in_its_own_units():
    rng, centre, scale = np.random.default_rng(0), np.array([280, 0.002]), np.array([5, 0.001])
    y = rng.normal(centre, scale, (300, 10, 2)).reshape(300, 20) ** 3
    rows = Row(y.astype(np.float32), np.tile(y.var(0) / 1e4, (300, 1)), None, None)
    found = match_climate(rng, pdanse.sensors.cubic(20), pdanse.Grid((10,), variables=2), rows)
    np.testing.assert_allclose((found[0] - centre) / scale, 0, atol=0.2)
    np.testing.assert_allclose(found[1], scale, rtol=0.2)


@pytest.mark.parametrize("grid", [pdanse.Grid((47,), True), pdanse.Grid((15, 9), (True, False))])
def test_each_channel_reaches_exactly_the_sites_within_the_radius(grid):
    homes = (*range(grid.sites), 3, 3, -1)
    plan = passes.plan(Layout(grid, homes))
    found = np.full((len(homes), grid.sites), np.inf)
    for index, site in np.argwhere(plan.heard):
        found[plan.channels[index, plan.slot[index, site]], site] = plan.distance[index, site]
    places = np.argwhere(np.ones(grid.shape))
    apart = np.abs(places[list(homes[:-1]), None] - places)
    apart = np.where(grid.periodic, np.minimum(apart, grid.shape - apart), apart)
    expected = np.where(apart.max(-1) <= grid.radius, np.linalg.norm(apart, axis=-1), np.inf)
    np.testing.assert_allclose(found[:-1], expected, rtol=1e-6)
    assert sorted(plan.channels[plan.filled]) == list(range(len(homes) - 1))


def test_the_passes_do_not_multiply_with_the_sites():
    plans = [passes.plan(Layout(pdanse.Grid((n,), True), tuple(range(n)))) for n in (100, 1000)]
    assert [len(plan.slot) for plan in plans] == [20, 20]


def assimilated(members, matrix, y, noise_var, dof=None):
    plan = passes.plan(Layout(pdanse.Grid((len(members),)), tuple(np.abs(matrix).argmax(1))))
    return update.assimilate(
        jnp.asarray(members)[:, None, None],
        lambda x: jnp.einsum("nm,mbk->nbk", matrix, x[:, 0]),
        pdanse.Sensor(jnp.sin, len(members), dof=dof),
        jnp.asarray(y)[:, None],
        jnp.asarray(noise_var)[:, None],
        plan,
        plan.heard.astype(np.float32),
    )


def test_without_a_taper_the_update_is_kalman_s():
    rng = np.random.default_rng(0)
    members, matrix = rng.normal(size=(5, 5)) @ rng.normal(size=(5, 12)), rng.normal(size=(4, 5))
    y, noise_var = np.array([1.0, np.nan, -2.0, 0.5]), np.array([0.5, 1.0, 2.0, 0.1])
    result = assimilated(members, matrix, y, noise_var)

    matrix, y, noise_var = (part[[0, 2, 3]] for part in (matrix, y, noise_var))
    mean, cov = members.mean(1), np.cov(members)
    total = matrix @ cov @ matrix.T + np.diag(noise_var)
    gain = cov @ matrix.T @ np.linalg.inv(total)
    after = np.asarray(result.members)[:, 0, 0]
    np.testing.assert_allclose(after.mean(1), mean + gain @ (y - matrix @ mean), atol=1e-4)
    np.testing.assert_allclose(np.cov(after), cov - gain @ matrix @ cov, atol=1e-4)
    expected = stats.multivariate_normal(matrix @ mean, total).logpdf(y)
    np.testing.assert_allclose(result.log_likelihood, expected, rtol=1e-4)


def test_heavy_tails_pass_over_an_outlier():
    members = np.random.default_rng(0).normal(size=(2, 12))
    result = assimilated(members, np.eye(2)[:1], np.array([100.0]), np.ones(1), dof=4)
    assert np.abs(result.members[:, 0, 0] - members).max() < 0.1


@pytest.mark.parametrize("dof", [None, 4])
def test_an_ensemble_that_predicts_nothing_scores_worse_than_a_poor_one(dof):
    members, measured = np.random.default_rng(0).normal(size=(2, 12)), np.array([10.0])
    poor, broken = (
        assimilated(members, factor * np.eye(2)[:1], measured, np.ones(1), dof)
        for factor in (1, np.nan)
    )
    assert -np.inf < broken.score < poor.score and broken.log_likelihood < poor.log_likelihood


def test_the_law_can_be_lorenz_96():
    # One unit is the advection, whose gate is kept far from saturating. The columns are the
    # five neighbours and a constant.
    grid, step = pdanse.Grid((9,), periodic=True), 0.05
    weights = dynamics.initial_weights(jax.random.key(0), grid, 1, 0) | {
        "value": jnp.array([[-1.0, 0, 0, 1, 0, 0]]),
        "gate": jnp.array([[0, 1e-3, 0, 0, 0, 0]]),
        "rate": jnp.array([[1e4 * step]]),
        "linear": 10 * step * jnp.array([[0, 0, -1.0, 0, 0, 8]]),
    }
    start = np.random.default_rng(0).normal(2, 3, 9)
    moved = dynamics.move(weights, grid, jnp.asarray(start)[:, None, None, None], None)[0]
    exact = solve_ivp(
        lambda _, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
        (0, step),
        start,
        rtol=1e-9,
    )
    np.testing.assert_allclose(moved.ravel(), exact.y[:, -1], atol=2e-3)
