"""Every ordinary way to hold numbers gives the result of a plain array, or names the cause."""

from collections import deque
from decimal import Decimal
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._arrays.arguments import checked_rows, is_ragged, single_row, split_rows
from pdanse_jax._core.reals import numbers
from pdanse_jax._core.row import Row

KEY, SENSOR = jax.random.key(0), pdanse.sensors.linear(np.eye(2), 1.0)
PLAIN = np.array([[1.0, 2.0], [np.nan, 4.0], [5.0, np.nan]])
MASKED = np.ma.masked_equal(np.nan_to_num(PLAIN, nan=-999), -999)


def frame(*dtypes):
    columns = dict(zip("ab", dtypes, strict=True))
    return pytest.importorskip("pandas").DataFrame(PLAIN, columns=["a", "b"]).astype(columns)


FORMS = {
    "big-endian float32": lambda: PLAIN.astype(">f4"),
    "big-endian float64": lambda: PLAIN.astype(">f8"),
    "big-endian rows": lambda: list(PLAIN.astype(">f4")),
    "long double": lambda: PLAIN.astype(np.longdouble),
    "masked": lambda: MASKED,
    "masked big-endian integers": lambda: MASKED.astype(">i2"),
    "masked rows": lambda: list(MASKED),
    "a queue of masked rows": lambda: deque(MASKED),
    "masked entries": lambda: [tuple(row) for row in MASKED],
    "None": lambda: [[1, 2.0], [None, Decimal(4)], [np.float32(5), None]],
    "objects": lambda: np.where(np.isnan(PLAIN), None, PLAIN),
    "nullable columns": lambda: frame("Int64", "Float64"),
    "rows of nullable columns": lambda: frame("Int64", "Float64").to_numpy().tolist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_plain_array(form, untrained):
    given, model = FORMS[form](), untrained(SENSOR, 2, "danse")
    assert not is_ragged(given) and is_ragged([given])
    assert_array_equal(jax.jit(lambda x: x)(numbers("y", given)), PLAIN)
    prior = pdanse.Gaussian(np.zeros((3, 2)), np.ones((3, 2)))
    estimate = pdanse.filter(KEY, model, PLAIN)
    calls = [
        lambda y: pdanse.filter(KEY, model, y).mean,
        lambda y: pdanse.filter(KEY, model, [y])[0].mean,
        lambda y: pdanse.condition(KEY, prior, y, SENSOR, closed_form=True).mean,
        lambda y: pdanse.losses.supervised(prior, y, SENSOR),
        lambda y: pdanse.metrics.nmse_db(y, prior.cov),
        lambda y: pdanse.metrics.smnr_db(SENSOR, y),
        lambda y: pdanse.diagnose(SENSOR, y, estimate, labelled=True).nis,
        lambda y: pdanse.diagnose(SENSOR, PLAIN, estimate, y, labelled=True).rmse,
    ]
    for call in calls:
        assert_allclose(call(given), call(PLAIN), rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    "values", [["1.5"], [None, "1.5"], [1j], np.array(["2020-01-01"], "datetime64[s]"), {"a": 1}]
)
def test_what_is_not_a_number_is_refused(values):
    with pytest.raises(TypeError, match="y must hold real numbers"):
        numbers("y", values)


def checked(**extras):
    sensor = pdanse.Sensor(lambda x, *context: x, 1, 1.0)
    row = Row(np.zeros((50, 1)), None, None, None)._replace(**extras)
    return checked_rows(sensor, row, min_ndim=2)


STEPS = np.arange(50)


@pytest.mark.parametrize("name", ["context", "inputs"])
@pytest.mark.parametrize(
    "values",
    [
        1.7e9 + STEPS,  # Unix time
        1_700_000_000_000 + STEPS,
        (2**32 + STEPS).astype(np.uint64),
        2_460_000.5 + STEPS / 24,  # Julian dates
        86_000 + STEPS / 100,  # the time of day at 100 Hz
        np.stack([STEPS, 48.137 + STEPS * 1e-6], 1),  # a latitude at walking pace
        np.full(50, 5_411_234.2),
        np.full(50, 1e300),
    ],
)
def test_values_that_32_bits_cannot_hold_are_refused(name, values):
    with pytest.raises(ValueError, match=f"{name} holds .* Subtract a nearby origin"):
        checked(**{name: values})
    with jax.enable_x64():
        assert_array_equal(getattr(checked(**{name: values}), name).ravel(), values.ravel())


@pytest.mark.parametrize(
    "values",
    [
        STEPS,
        1_700_000_000 + STEPS,
        (1.7e9 + STEPS).astype(np.float32),
        3600 + STEPS / 100,
        np.full(50, 1234.567),
        1234.567 * (np.sin(STEPS) ** 2 + np.cos(STEPS) ** 2),
        np.cos(1e-4 * STEPS),
        1e4 * np.sin(STEPS),
    ],
)
def test_harmless_rounding_passes(values):
    context = checked(context=values).context
    assert_array_equal(context, values)
    assert context.dtype == values.dtype


def test_large_integers_do_not_wrap_around():
    large = np.full((50, 1), 2**33)
    rows = jax.device_put(checked(y=large, noise_var=large))
    assert rows.y[0, 0] == rows.noise_var[0, 0] == 2.0**33


def test_a_single_row_is_read_and_checked_as_a_sequence_is():
    assert_array_equal(single_row(Row([1, None], None, None, None)).y, [1, np.nan])
    with pytest.raises(ValueError, match="context holds 1700000001"):
        single_row(Row([1.0], None, None, 1.7e9 + 1))


PAIR = np.zeros((2, 5, 2))


@pytest.mark.parametrize("y", [PAIR, list(PAIR)], ids=["array", "list"])
@pytest.mark.parametrize("noise_var", [[1.0, 2.0], (1.0, 2.0), np.array([1.0, 2.0])])
def test_noise_that_may_go_by_sequence_or_by_channel_is_refused(y, noise_var, untrained):
    model, prior = untrained(SENSOR, 2, "danse"), pdanse.Gaussian(PAIR, PAIR + 1)
    walk = pdanse.systems.System(2, None, None)
    calls = [
        partial(pdanse.fit, KEY, SENSOR, y),
        partial(pdanse.filter, KEY, model, y),
        partial(pdanse.forecast, KEY, model, y, 1),
        partial(pdanse.diagnose, SENSOR, y, None),
        partial(pdanse.baselines.particle_filter, KEY, walk, SENSOR, y),
        partial(pdanse.condition, KEY, prior, y, SENSOR),
        partial(pdanse.losses.unsupervised, KEY, prior, y, SENSOR),
        partial(pdanse.metrics.smnr_db, SENSOR, y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"ambiguous.*\(2, 1, 1\) for sequences, or \(1, 2\)"):
            call(noise_var=noise_var)


def test_noise_that_may_go_by_sequence_or_by_step_is_refused():
    with pytest.raises(ValueError, match="by sequence or by step"):
        checked_rows(SENSOR, Row(np.zeros((5, 5, 2)), np.ones((5, 1)), None, None), min_ndim=2)


@pytest.mark.parametrize("kind", [list, np.array])
@pytest.mark.parametrize(
    ("noise_var", "expected"),
    [
        ([[1, 2]], [[1, 2], [1, 2]]),
        ([[[1]], [[2]]], [[1, 1], [2, 2]]),
        ([1, 2], [[1, 2], [1, 2], [1, 2]]),
        ([1, 2, 3], [[1, 1], [2, 2], [3, 3]]),
    ],
)
def test_noise_for_a_list_is_read_the_only_way_that_fits(kind, noise_var, expected):
    rows = split_rows([PAIR[0]] * len(expected), kind(noise_var), None, None)
    for row, channels in zip(rows, expected, strict=True):
        found = checked_rows(SENSOR, row, min_ndim=2).noise_var
        assert_array_equal(np.broadcast_to(found, (5, 2)), [channels] * 5)
