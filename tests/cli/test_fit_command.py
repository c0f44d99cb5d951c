from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.release.cases import STORED


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("time,r,b\n0,1.5,0.1\n0.5,0,0.2\n2,2.5,0.3\n")


def test_options_reach_the_library_and_an_interrupted_model_is_saved(run, fits):
    result = run(
        "fit a.csv --sensor identity -o model --noise-var 1,2 --learn-noise --dof 4 --angles B "
        "--state-angles 1 --missing 0 --time-step --state-range -1 2,3 --checkpoint run",
        status=130,
    )
    (call,) = fits
    sensor = call["sensor"]
    assert (sensor.state_dim, sensor.angles, sensor.state_angles, sensor.dof) == (2, (1,), (1,), 4)
    assert_array_equal(sensor.noise_var, [1, 2])
    assert_array_equal(call["y"], [[[1.5, 0.1], [np.nan, 0.2], [2.5, 0.3]]])
    assert_array_equal(call["inputs"], [[[1.0], [0.5], [1.5]]])
    assert [bound.tolist() for bound in call["state_range"]] == [-1, [2, 3]]
    assert call["learn_noise"] and call["checkpoint"] == Path("run")
    assert "resume" in result.stderr and Path("model").read_text() == "best so far"


@pytest.mark.parametrize(
    ("options", "learn_noise", "dt"),
    [
        ("", None, [[1.0, 0.5, 1.5]]),
        ("--method kalman --noise-parts none", False, [[1.0, 0.5, 1.5]]),
        ("--noise-parts slow --learn-noise --time '' -y r,b", ["slow", "white"], None),
        ("--method paper --learn-noise", True, None),
        (f"--checkpoint {STORED}/command.checkpoint", None, None),
    ],
)
def test_only_a_motion_model_gets_dt_and_the_noise_is_left_to_it(
    run, fits, options, learn_noise, dt
):
    run(f"fit a.csv --sensor identity -o model --noise-var 1 {options}", status=130)
    assert fits[0]["learn_noise"] == learn_noise and fits[0]["inputs"] is None
    assert_array_equal(fits[0]["dt"], dt)


@pytest.mark.parametrize(
    ("rows", "dt", "message"),
    [
        ("0,1, 0,,2 2,3, 2,,4", [[2, 0, 2, 0]], "dt from time"),
        ("0,1,5 0,3,2 2,3,1 2,1,4", None, "67% of the time stamps repeat"),
        ("7,1,5 7,3,2 7,3,1", None, "100% of the time stamps repeat"),
        ("dawn,1,5 noon,3,2 dusk,3,1", None, "cannot be read"),
        ("01/02/2024,1,5 02/02/2024,3,2", None, "may be day/month"),
    ],
)
def test_stamps_give_dt_only_if_they_tell_the_rows_apart(run, fits, rows, dt, message):
    Path("a.csv").write_text("\n".join(["time,r,b", *rows.split()]))
    assert message in run("fit a.csv --sensor identity -o model --noise-var 1", status=130).stderr
    assert_array_equal(fits[0]["dt"], dt)


@pytest.mark.parametrize(
    ("name", "stamps", "dt"),
    [
        ("time", [45365.375, 45365.3756944444, 45365.3770833333], [90, 60, 120]),
        ("Date", [45365, 45366, 45368], [129_600, 86_400, 172_800]),
        ("time", [45365.375, 45365.5, 45365.75], [0.1875, 0.125, 0.25]),  # seconds since midnight
        ("date [s]", [45365, 45366, 45368], [1.5, 1, 2]),
    ],
)
def test_a_spreadsheets_numbers_for_dates_are_read_as_dates(run, fits, name, stamps, dt):
    Path("a.csv").write_text(f"{name},r\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    said = run("fit a.csv --sensor identity -o model --noise-var 1", status=130).stderr
    assert_allclose(fits[0]["dt"], [dt])
    assert ("spreadsheet's dates" in said) == (dt[0] > 10)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,time,r 45717,23:59:00,1 45718,00:00:00,2 45718,00:02:00,1", ""),
        ("date,time,r 45717,23:59:00,1 45718,00:00:00,2 45718,00:02:00,1", "--time date"),
        ("r,#timestamp[s] 1,0 2,60 1,180", ""),
    ],
)
def test_stamps_in_disguise_give_dt(run, fits, text, options):
    Path("a.csv").write_text("\n".join(text.split()))
    run(f"fit a.csv --sensor identity -o model --noise-var 1 {options}", status=130)
    assert_allclose(fits[0]["y"], [[[1], [2], [1]]])
    assert_allclose(fits[0]["dt"], [[90, 60, 120]])


@pytest.mark.parametrize(
    ("header", "options", "doubted"),
    [("r,a,b", "", True), ("r,a,b", "-y r,b,a", False), ("y_2,y_0,y_1", "", False)],
)
def test_channels_in_the_files_order_are_doubted(run, fits, header, options, doubted):
    Path("a.csv").write_text(f"{header}\n1,2,3\n3,1,2\n2,3,1\n")
    said = run(f"fit a.csv --sensor spherical -o m --noise-var 1 -q {options}", status=130).stderr
    assert ("in the file's order: r, a, b" in said) == doubted


@pytest.mark.parametrize("variances", ["1,1", "1,4"])
def test_fit_says_which_column_is_which_channel(run, fits, variances):
    Path("a.csv").write_text("b,r\n1,2\n3,1\n2,3\n")
    said = run(f"fit a.csv --sensor identity -o m --noise-var {variances}", status=130).stderr
    assert_allclose(fits[0]["y"], [[[1, 2], [3, 1], [2, 3]]])
    assert "measurements b, r" in said
    assert ("in the file's order: b, r" in said) == (variances == "1,4")


def test_the_sensor_shows_which_way_time_runs(run, fits):
    y = np.random.default_rng(0).normal(size=(9, 3))
    np.save("a.npy", y.T)
    command, content = "fit - -o model --noise-var 1 --sensor", Path("a.npy").read_bytes()
    assert "--time-along" in run(f"{command} identity", status=1, stdin=content).stderr
    run(f"{command} spherical", status=130, stdin=content)
    run(f"{command} identity --time-along columns", status=130, stdin=content)
    assert_array_equal([call["y"] for call in fits], [[y], [y]])


def test_simulated_files_need_no_column_options_and_labels_are_opt_in(run, fits):
    for name in ("s.csv", "s.npz", "s.mat"):
        run(f"simulate -o {name} --sequences 4 --length 4 --labelled 0.25")
        run(f"fit {name} --sensor cubic -o model", status=130)
    run("fit s.csv --sensor cubic -o model --states x", status=130)
    for call in fits[:3]:
        assert call["states"] is None
        assert call["y"].shape == (4, 4, 3)
        assert_allclose(call["y"], fits[1]["y"], rtol=1e-6)
        assert_allclose(call["noise_var"], fits[1]["noise_var"], rtol=1e-6)
    assert np.isfinite(fits[3]["states"]).all(axis=(1, 2)).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--sensor cubic", 2, "give --noise-var or --learn-noise"),
        ("--sensor cubic --noise-var 0", 2, "must be positive"),
        ("--sensor cubic --noise-var 1,2,3", 1, "3 values for 2 channels"),
        ("--sensor spherical --noise-var 1", 1, "h returns shape (3,), but y has 2 channels"),
        ("--sensor cubic --noise-var 1 -y r,q", 1, "no column 'q': it has time, r, b"),
        ("--sensor cubic --noise-var 1 -y r,b -x r", 1, "2 states, but --states gives 1"),
        ("--sensor cubic --noise-var 1 -y r --time '' --time-step", 1, "no time column"),
        ("--sensor cubic --noise-parts pink", 2, "any of white, slow, offset, gain, delay"),
        ("--sensor cubic --start-sensor cubic", 2, "the model in --start"),
        ("--sensor cubic --noise-var 1 --method paper --smoother", 1, "needs the method"),
        ("--sensor cube", 2, "neither FILE.py:NAME nor one of"),
        ("--sensor none.py:sensor", 1, "none.py does not exist"),
        ("--sensor cubic -o ./a.csv", 1, "it is also an input"),
        ("--sensor cubic -o nowhere/model", 1, "its folder does not exist"),
        ("--sensor cubic --checkpoint model", 1, "it is also another output"),
    ],
)
def test_a_mistake_gets_one_message_and_no_output(run, options, status, message):
    result = run(f"fit a.csv -o model {options}", status=status)
    assert message in result.stderr.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("\nsensor = (", "s.py, line 2: '(' was never closed"),
        ("\nimport absent", "s.py, line 2: ModuleNotFoundError"),
        ("sensor = 3", "no Sensor named 'sensor'"),
        (
            "from pdanse_jax import Sensor\nsensor = Sensor(lambda x: typo, 2, 1.0)",
            "s.py, line 2: NameError",
        ),
    ],
)
def test_a_fault_in_a_sensor_file_is_given_its_line(run, code, message):
    Path("s.py").write_text(code)
    assert message in run("fit a.csv -o model --sensor s.py:sensor", status=1).stderr
