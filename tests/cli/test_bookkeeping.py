import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdanse_jax.cli.columns import Columns
from pdanse_jax.cli.loading import read_recordings
from pdanse_jax.cli.options import DataOptions
from pdanse_jax.tables import TableError, TableWarning

pytestmark = pytest.mark.filterwarnings("error::pdanse_jax.tables.TableWarning")

STEPS = np.arange(20)
Y = np.random.default_rng(0).normal([10, 0], 1, (20, 2)).round(3)


@pytest.fixture
def read(tmp_path):
    def read(header, *extra, y=Y, **options):
        rows = [",".join(map(str, row)) for row in zip(*extra, *y.T, strict=True)]
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
        chosen = DataOptions(**options)
        return read_recordings(
            [tmp_path / "a.csv"], chosen, Columns(), needs_noise=False, time_step=False
        ).get("y")

    return read


@pytest.mark.parametrize(
    "name",
    ["", "Unnamed: 0", "index", "Time (ms)", "#timestamp [ns]", "t_s", "elapsed", "%time", "t [s]"],
)
def test_a_column_named_like_an_index_or_a_stamp_is_no_channel(read, name):
    assert_array_equal(read(f"{name},a,b", STEPS**2), [Y])


@pytest.mark.parametrize("name", ["T", "T (K)", "time_of_flight"])
def test_a_column_with_a_similar_name_is_a_channel(read, name):
    assert_array_equal(read(f"{name},b"), [Y])


@pytest.mark.parametrize(
    "column", [STEPS, STEPS / 10, STEPS % 16, 1.7e12 + STEPS**2, 1.7e9 + STEPS // 5]
)
@pytest.mark.parametrize("header", ["Nr,a,b", ""])
def test_a_column_that_counts_is_left_out_with_a_warning(read, header, column):
    with pytest.warns(TableWarning, match="rises like an index or a time stamp, and is left out"):
        assert_array_equal(read(header, column), [Y])


def test_a_first_column_that_only_rises_is_kept_with_a_warning(read):
    with pytest.warns(TableWarning, match="is kept"):
        assert read("east,a,b", STEPS**2).shape == (1, 20, 3)


def test_remarks_are_left_out_but_numbers_with_units_are_refused(read):
    with pytest.warns(TableWarning, match="'note' holds words"):
        assert_array_equal(read("note,a,b", ["checked"] * 20), [Y])
    with pytest.raises(TableError, match="'3 m' is not a number"):
        read("depth,a,b", ["3 m"] * 20)


def test_numbered_names_are_all_channels(read):
    with pytest.warns(TableWarning, match="as column names"):
        assert_array_equal(read("0,1"), [Y])
        assert_array_equal(read(",0,1", STEPS), [Y])


def test_the_parts_of_a_date_and_row_names_are_no_channels(read):
    assert_array_equal(read("Day,Hour,a,b", STEPS // 9, STEPS % 9), [Y])
    assert_array_equal(read("h.stamp.sec,h.stamp.nanosec,a,b", STEPS // 2, STEPS % 2), [Y])
    assert_array_equal(read("a,b", STEPS + 1), [Y])


def test_a_scalar_beside_the_arrays_is_no_channel(tmp_path):
    np.savez(path := tmp_path / "a.npz", a=Y[:, 0], b=Y[:, 1], rate=10.0)
    found = read_recordings([path], DataOptions(), Columns(), needs_noise=False, time_step=False)
    assert_array_equal(found.get("y"), [Y])


@pytest.mark.parametrize("counter", [STEPS % 8, STEPS // 2, (STEPS + STEPS // 5) % 8])
def test_a_packet_counter_is_not_taken_for_sequences(read, counter):
    with pytest.raises(TableError, match="counts up like a packet number"):
        read("time,sequence,a,b", STEPS, counter)
    assert_array_equal(read("time,sequence,a,b", STEPS, counter, sequence=""), [Y])


def test_recordings_are_not_taken_for_packets(read):
    assert read("time,sequence,a,b", STEPS, STEPS // 10).shape == (2, 10, 2)
    assert read("time,sequence,a,b", STEPS // 4, STEPS % 4).shape == (4, 5, 2)
    assert read("time,sequence,a,b", STEPS, STEPS % 4, sequence="sequence").shape == (4, 5, 2)


def test_a_total_with_no_label_is_left_out(read):
    with pytest.warns(TableWarning, match="line 22: the sum of the rows above"):
        assert_array_equal(read("a,b", y=np.r_[Y, [Y.sum(axis=0).round(3)]]), [Y])


def test_bare_text_with_more_columns_than_rows_is_refused(read):
    with pytest.raises(TableError, match="--time-along"):
        read("", y=Y.T)
    assert_array_equal(read("", y=Y.T, time_along="columns"), [Y])
