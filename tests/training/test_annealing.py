from dataclasses import replace

import jax
import numpy as np
import pytest

import pdanse_jax as pdanse
from pdanse_jax._core.row import Row
from pdanse_jax._training import annealing, choices, objective
from pdanse_jax._training.windows import Recordings

pytestmark = pytest.mark.filterwarnings("ignore::pdanse_jax.FilterWarning")
KEY = jax.random.key(0)


def measured(size, *, labelled, signal=1.0):
    """Of a state with that variance, in unit noise."""
    rng = np.random.default_rng(0)
    states = 3 + np.sqrt(signal) * rng.normal(size=(4000, size))
    y = states + rng.normal(size=states.shape)
    return Recordings(
        Row(y, np.ones_like(y), None, None), states if labelled else None, np.array([len(y)])
    )


@pytest.mark.parametrize(("signal", "warmup"), [(1, 0.1), (100, 10), (1e5, 100)])
def test_a_large_states_labels_are_weighed_against_the_measurements_precision(signal, warmup):
    data, paper = measured(7, labelled=True, signal=signal), pdanse.Method.named("paper")
    found = annealing.resolved(paper, data)
    assert found.schedule == "annealed" and found.label_warmup == pytest.approx(warmup, rel=0.05)
    assert annealing.resolved(replace(paper, label_warmup=2), data).label_warmup == 2
    assert annealing.resolved(replace(paper, supervised_only=True), data).schedule == "cosine"


def test_only_the_papers_runs_of_open_length_are_annealed():
    paper, unlabelled = pdanse.Method.named("paper"), measured(3, labelled=False)
    assert annealing.resolved(paper, unlabelled).schedule == "annealed"
    assert annealing.resolved(paper, measured(6, labelled=True)) == paper
    others = [pdanse.Method.named(name) for name in ("default", "danse", "paper-literal")]
    others += [pdanse.Method.named("paper", steps=10), pdanse.Method.named("paper", feedback=True)]
    others += [choices.for_format(paper, 1)]  # a format 1 checkpoint
    for method in others:
        assert annealing.resolved(method, unlabelled) == method
    with pytest.raises(ValueError, match="annealed schedule takes feedback=False"):
        pdanse.Method(schedule="annealed")


def test_the_start_is_at_zero_unless_that_is_far_from_the_data(untrained):
    model = untrained(pdanse.Sensor(lambda x: x, 2, 1.0), 2, "paper")
    model.params["network"]["readout"]["kernel"][:] = 0
    model.scaling.state_centre[:] = model.scaling.y_centre[:] = [3, 500]
    data = Recordings(Row(None, np.ones((1, 1)), None, None), None, np.array([1]))
    model = annealing.started(model, data)
    prior = pdanse.filter(KEY, model, np.zeros((1, 2))).prior
    np.testing.assert_allclose(prior.mean[0], [0, 500], atol=1e-3)
    np.testing.assert_array_equal(model.scaling.y_centre, [0, 500])


def test_a_scale_far_wider_than_the_measurements_allow_is_cut(untrained):
    model = untrained(pdanse.Sensor(lambda x: x, 2, 1.0), 2, "paper")
    model.scaling.state_scale[:] = [1, 100]
    data = Recordings(Row(None, np.ones((1, 1)), None, None), None, np.array([1]))
    found = annealing.started(model, data).scaling.state_scale
    np.testing.assert_allclose(found, [1, 2 * model.scaling.y_scale[1]], rtol=0.03)


def test_the_spread_adds_its_variance_to_the_loss_but_not_in_the_dark_or_at_the_end(untrained):
    model = untrained(pdanse.Sensor(lambda x: x, 2, 0.5), 2, "paper", schedule="annealed")
    zeros, draws = np.zeros((1, 2, 1), np.float32), np.array([[[1.0, 1], [-1, -1]]], np.float32)
    rows = Row(zeros + 3, zeros + 0.5, None, None)
    batch = objective.Batch(rows, None, np.ones((1, 1), np.float32), None)

    def loss(batch):
        return objective.weighted_loss(model, batch, pdanse.Gaussian(zeros, zeros + 1), None, draws)

    first, last = (annealing.with_spread(batch, model.method, step) for step in (0, 10))
    added = np.sum((0.2 * model.scaling.state_scale) ** 2) / (2 * 0.5)
    assert loss(first) - loss(batch) == pytest.approx(added, rel=1e-4)
    assert loss(last) == loss(batch)
    dark = batch._replace(rows=rows._replace(y=zeros + 0.5))
    assert loss(annealing.with_spread(dark, model.method, 0)) == loss(dark)


def test_an_annealed_run_learns_in_any_units(tmp_path):
    rng, units = np.random.default_rng(0), np.array([1e-3, 1e3])
    phase = rng.uniform(0, 2 * np.pi, (40, 1)) + 0.3 * np.arange(25)
    states = np.stack([np.sin(phase), 2 + np.cos(phase)], -1)
    y = units * (states + 0.2 * rng.standard_normal(states.shape))
    sensor = pdanse.Sensor(lambda x: x, 2, (0.2 * units) ** 2)
    method = pdanse.Method.named("paper", hidden_size=16, head_size=32, num_layers=1)
    model = pdanse.fit(KEY, sensor, y, method=method, state_range=(-units, 3 * units)).model
    error = pdanse.filter(KEY, model, y).mean / units - states
    assert np.sqrt(np.mean(error[:, 10:] ** 2)) < 0.1

    pdanse.save(tmp_path / "annealed.model", model)
    assert pdanse.load(tmp_path / "annealed.model", sensor=sensor).method.schedule == "annealed"
