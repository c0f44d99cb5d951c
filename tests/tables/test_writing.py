import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pdanse_jax.tables import Rows, TableError, read_table, split_sequences, write_table
from pdanse_jax.tables.numbers import TEXT


def sequence(label, length):
    mean = np.random.default_rng(length).normal(size=(length, 2))
    mean[0, 0] = np.nan
    copied = {"sequence": np.full(length, label, dtype=TEXT), "time": np.arange(length) / 10}
    return Rows(copied, {"mean": mean})


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".npz", ".mat"])
@pytest.mark.parametrize("lengths", [(3,), (2, 2), (3, 2)])
def test_what_is_written_reads_back_exactly(tmp_path, suffix, lengths):
    written = [sequence(str(n), length) for n, length in enumerate(lengths)]
    write_table(tmp_path / f"out{suffix}", written)
    table = read_table(tmp_path / f"out{suffix}", measurements=["mean"])
    mean = table.numbers(table.select(["mean"]))
    for rows, original in zip(split_sequences(table, "sequence", "time"), written, strict=True):
        assert_array_equal(mean[rows], original.values["mean"])


def test_copied_text_is_never_a_formula_and_never_hides_a_result(tmp_path):
    labels = np.array(["=1+1", "@a", "-b", "-1.5", "a,b"], dtype=TEXT)
    write_table(tmp_path / "out.csv", [Rows({"+id": labels, "ess": labels}, {"ess": np.ones(5)})])
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["'+id", "input_ess", "ess"]
    assert [row[0] for row in rows] == ["'=1+1", "'@a", "'-b", "-1.5", "a,b"]


def test_an_unknown_format_writes_nothing(tmp_path):
    with pytest.raises(TableError, match="must end in"):
        write_table(tmp_path / "out.xlsx", [sequence("a", 2)])
    assert not list(tmp_path.iterdir())
