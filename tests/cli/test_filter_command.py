import csv
import gzip
import json
import runpy

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse


def columns(text, *names):
    rows = list(csv.DictReader(text.splitlines()))
    return np.array([[float(row[name] or "nan") for name in names] for row in rows])


def saved(path, rows, delimiter=","):
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    return path


def test_the_library_gets_the_columns_and_the_output_is_its_estimate(trained, recording):
    sensor = runpy.run_path(str(trained.sensor).rpartition(":")[0])["sensor"]
    table = np.genfromtxt(trained.data, delimiter=",", skip_header=1)
    runs = np.split(table, [24])
    usual = np.median(np.concatenate([np.diff(run[:, 1]) for run in runs]))
    arguments = {
        "y": [run[:, 2:4] for run in runs],
        "noise_var": [run[:, 4:5] for run in runs],
        "inputs": [np.c_[run[:, 5], np.diff(run[:, 1], prepend=-usual)] for run in runs],
        "context": [run[:, 6:7] for run in runs],
    }
    labels = {"states": [run[:, 7:] * [1, np.nan] for run in runs], "steps": 2, "batch_size": 3}
    expected = arguments | labels
    jax.tree.map(assert_allclose, {name: trained.given[name] for name in expected}, expected)
    estimates = pdanse.filter(
        jax.random.key(0), pdanse.load(trained.model, sensor=sensor), **arguments
    )
    mean = np.concatenate([estimate.mean for estimate in estimates])
    variance = np.concatenate([estimate.cov[:, 1, 1] for estimate in estimates])
    assert_allclose(columns(trained.output, "mean_0", "mean_1"), mean, rtol=1e-6)
    assert_allclose(columns(trained.output, "std_1")[:, 0] ** 2, variance, rtol=1e-5)
    copied = [row[:2] for row in csv.reader(trained.output.splitlines())]
    assert copied == [[row[0].replace("=", "'="), row[1]] for row in recording]


def test_columns_are_matched_by_name_in_any_dialect(run, trained, recording, tmp_path):
    rows = [[cell.replace(".", ",") for cell in row[::-1]] for row in recording]
    rows[0] = [name if name in ("time", "sequence") else name.upper() for name in rows[0]]
    data = saved(tmp_path / "a.csv", rows, ";")
    assert run(f"filter {trained.options} {data}").stdout == trained.output
    assert run(f"filter {trained.options} {data} -y north,east").stdout == trained.output
    backwards = saved(tmp_path / "b.csv", [row[::-1] for row in recording])
    scores = [
        run(f"evaluate {trained.options} {path} --json") for path in (backwards, trained.data)
    ]
    assert json.loads(scores[0].stdout) == json.loads(scores[1].stdout)


def test_a_model_that_names_no_channels_doubts_their_order(run, trained, tmp_path):
    sensor = runpy.run_path(str(trained.sensor).rpartition(":")[0])["sensor"]
    pdanse.save(tmp_path / "model", pdanse.load(trained.model, sensor=sensor))
    others = "--noise-var var --inputs push,time --context base -x true_east,_"
    said = run(f"filter {tmp_path}/model {trained.data} --sensor {trained.sensor} {others}").stderr
    assert "in the file's order: east, north" in said


def test_a_file_with_no_header_is_read_like_the_training_file(run, trained, recording, tmp_path):
    result = run(f"filter {trained.options} {saved(tmp_path / 'a.csv', recording[1:])}")
    assert result.stdout == trained.output
    assert "has no header" in result.stderr


def test_a_folder_gives_one_labelled_sequence_for_each_file(run, trained, recording, tmp_path):
    header, *rows = (row[1:] for row in recording)
    saved(tmp_path / "one.csv", [header, *rows[:24]])
    saved(tmp_path / "two.csv", [row[::-1] for row in (header, *rows[24:])])
    run(f"filter {trained.options} {tmp_path} -o {tmp_path}/out.npz --covariance")
    with np.load(tmp_path / "out.npz") as output:
        assert output["sequence"].tolist() == ["one.csv"] * 24 + ["two.csv"] * 17
        assert output["cov"].shape == (41, 2, 2)
        assert_allclose(output["mean"], columns(trained.output, "mean_0", "mean_1"), rtol=1e-6)


def test_standard_input_gives_the_files_answers_for_interleaved_runs(run, trained, recording):
    order = np.argsort([float(row[1]) for row in recording[1:]], kind="stable")
    text = "".join(",".join(recording[n]) + "\n" for n in [0, *order + 1])
    streamed = run(f"filter {trained.options} -", stdin=text).stdout
    names = ("time", "mean_0", "mean_1", "std_0", "log_likelihood")
    assert_allclose(columns(streamed, *names), columns(trained.output, *names)[order], atol=1e-3)


def test_standard_input_takes_whatever_a_file_holds(run, trained):
    packed = gzip.compress(trained.data.read_bytes())
    assert run(f"filter {trained.options} -", stdin=packed).stdout == trained.output


def test_forecasts_stop_where_the_inputs_do(run, trained):
    output = run(f"filter {trained.options} {trained.data} --horizon 2").stdout
    unknown = np.isnan(columns(output, "forecast_mean_0")[:, 0])
    assert_array_equal(np.flatnonzero(unknown), [22, 23, 39, 40])


def test_an_absurd_value_is_reported_and_a_marker_is_missing(run, trained, recording, tmp_path):
    rows = [[cell.replace("NA", "-1e30") for cell in row] for row in recording]
    command = f"filter {trained.options} {saved(tmp_path / 'a.csv', rows)}"
    result = run(command)
    assert "1 infinite or absurd value" in result.stderr
    assert_array_equal(np.flatnonzero(columns(result.stdout, "rejected")), [4])
    assert run(f"{command} --missing -1e30").stdout == trained.output


def test_evaluate_scores_against_the_columns_that_were_labels(run, trained, tmp_path):
    command = f"evaluate {trained.options} {trained.data}"
    scores = json.loads(run(f"{command} --json --horizon 2").stdout)
    error = columns(trained.output, "mean_0") - columns(trained.data.read_text(), "true_east")
    rmse = np.sqrt(np.nanmean(error**2))
    assert scores["components"]["true_east"]["rmse"] == pytest.approx(rmse, rel=1e-4)
    assert scores["forecast_rmse"] > 0
    blind = run(f"{command} --states '' --figure {tmp_path}/a.svg").stdout
    assert "innovation" in blind and "RMSE" not in blind
    assert "<svg" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (2, "x", "line 4, column 'east': 'x' is not a number"),
        (4, "0", "line 4, column 'var': a noise variance must be positive"),
        (5, "", "line 4, column 'push': an input must be known"),
        (6, "", "line 4, column 'base': the context must be known"),
        (1, "-1", "line 4, column 'time': time runs backwards"),
    ],
)
def test_a_bad_cell_is_named_and_the_old_output_kept(
    run, trained, recording, tmp_path, column, cell, message
):
    rows = [list(row) for row in recording]
    rows[3][column] = cell
    data, output = saved(tmp_path / "a.csv", rows), saved(tmp_path / "out.csv", [["old"]])
    assert message in run(f"filter {trained.options} {data} -o {output}", status=1).stderr
    assert output.read_text() == "old\n"


def test_a_model_never_runs_a_sensor_file_by_itself(run, trained):
    assert "--sensor" in run(f"filter {trained.model} {trained.data}", status=2).stderr
    assert b"sensor.py" not in trained.model.read_bytes()


def test_a_damaged_model_is_named(run, trained, tmp_path):
    (tmp_path / "cut").write_bytes(trained.model.read_bytes()[:-10])
    result = run(f"filter {tmp_path}/cut {trained.data} --sensor {trained.sensor}", status=1)
    assert "cut" in result.stderr and len(result.stderr.splitlines()) == 1
