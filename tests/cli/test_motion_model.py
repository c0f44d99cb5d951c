"""What the commands do with a motion model. One state and few shapes keep the compiling short."""

import io
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdanse_jax as pdanse
from pdanse_jax._motion import noise
from pdanse_jax.cli import long_files
from pdanse_jax.cli.learned import learned_lines
from pdanse_jax.cli.trained import read_notes

RNG = np.random.default_rng(0)
DT = RNG.integers(5, 30, 150) / 100
TIME = np.cumsum(DT).round(2)
TRUTH, RATE = 3 * np.sin(TIME / 2), 1.5 * np.cos(TIME / 2)
Y = (2 * TRUTH + RNG.normal(0, 0.1, 150)).round(3)
BELIEFS = "--velocity --initial 0.4,1.5 --initial-std 0.02"
MOMENTS = ("mean_0", "velocity_0", "std_0", "velocity_std_0")


def log(stamps=TIME, y=Y):
    return "time,reading,true\n" + "".join(map("{},{},{}\n".format, stamps, y, TRUTH))


def columns(text, names=MOMENTS):
    table = np.genfromtxt(io.StringIO(text), delimiter=",", names=True)
    return np.column_stack([table[name] for name in names])


@pytest.fixture(scope="module")
def kalman(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kalman")
    (folder / "log.csv").write_text(log())
    (folder / "doubling.py").write_text("def h(x):\n    return 2 * x")
    (folder / "s.py").write_text(
        "import doubling, pdanse_jax\nsensor = pdanse_jax.Sensor(doubling.h, 1, 0.03)"
    )
    data, path, sensor = folder / "log.csv", folder / "model", f"--sensor {folder}/s.py:sensor"
    said = run(
        f"fit {data} {sensor} -o {path} -y reading --method kalman --smoother --noise-parts white"
    ).stderr
    options = f"{path} {sensor} {BELIEFS}"
    return SimpleNamespace(
        data=data,
        path=path,
        sensor=sensor,
        said=said,
        options=options,
        model=pdanse.load(path, sensor=runpy.run_path(str(folder / "s.py"))["sensor"]),
        filtered=run(f"filter {options} {data}"),
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_the_library(function, model, dt):
    initial = pdanse.Gaussian(np.array([0.4, 1.5]), np.full(2, 0.02**2))
    y = Y[None, :, None]
    found = function(jax.random.key(0), model, y, dt=dt[None], velocity=True, initial=initial)
    return np.c_[found.mean[0], np.sqrt(np.diagonal(found.cov[0], axis1=1, axis2=2))]


def test_fit_tells_the_time_step_and_the_noise(kalman):
    assert f"dt from time, usually {np.median(DT[1:]):.4g}" in kalman.said
    variance = float(kalman.said.split("Learned noise variance: ")[1].split()[0])
    assert variance == pytest.approx(0.01, rel=0.4)


def test_equal_steps_put_the_learned_times_in_the_unit_of_the_stamps(run, kalman, monkeypatch):
    in_steps = kalman.model.with_units(time_step=1, slow_time=20, delay=0.5)

    def fit(*data, dt, **options):
        assert dt is None
        return pdanse.FitResult(in_steps, None, False)

    monkeypatch.setattr(pdanse, "fit", fit)
    Path("even.csv").write_text(log(stamps=np.arange(150) / 4))
    run(f"fit even.csv {kalman.sensor} -y reading -o even.model")
    found = pdanse.load("even.model", sensor=kalman.model.sensor).noise
    assert (found.time_constant, found.delay) == (5, 0.125)


def test_every_learned_part_is_told(kalman):
    design = kalman.model.design._replace(learned=("offset", "gain"), slow=True, network=True)
    model = replace(kalman.model.with_units(network_gain=0.25), design=design)
    params = noise.initial_params(model) | {"offset": np.array([2.0]), "gain": np.ones(1)}
    model = model.with_params(model.params | {"noise": params, "lead": 2.0})
    _, slow, gains, offset, lead, gain = learned_lines(model, timed=True)
    assert gains == f"Learned gains: {model.noise.gain[0]:.4g}" and model.noise.gain[0] > 1
    assert f"ahead of the measurements by {2 * np.median(DT[1:]):.3g}" in lead
    assert f"{model.noise.slow_var[0]:.4g}" in slow and f"{model.noise.time_constant:.3g}" in slow
    assert offset == f"Learned offsets: {model.noise.offset[0]:.4g}" and "adds 0.25" in gain


def test_filter_takes_dt_from_the_stamps_and_is_quiet(kalman):
    found = columns(kalman.filtered.stdout)
    assert_allclose(found, from_the_library(pdanse.filter, kalman.model, DT), atol=1e-4)
    assert np.abs(found[:, 1] - RATE).mean() < 0.3
    assert found[0, 2] < 0.02
    assert kalman.filtered.stderr == ""


def test_smooth_improves_on_filter_and_draws_both(run, kalman):
    found = columns(run(f"smooth {kalman.options} {kalman.data} --plot a.svg -x true").stdout)
    assert_allclose(found, from_the_library(pdanse.smooth, kalman.model, DT), atol=1e-4)
    filtered = columns(kalman.filtered.stdout)
    assert np.std(found[:, 0] - TRUTH) < 0.8 * np.std(filtered[:, 0] - TRUTH)
    drawn = Path("a.svg").read_text()
    assert all(f"<!-- {word} -->" in drawn for word in ("filter", "smoother", "rate of true"))


def test_standard_input_and_chunks_give_the_same(run, kalman, monkeypatch):
    whole = columns(kalman.filtered.stdout)
    streamed = run(f"filter {kalman.options} -", stdin=log())
    assert_allclose(columns(streamed.stdout), whole, atol=1e-3)
    for name, size in (("LONG_BYTES", 0), ("BATCH_STEPS", 64), ("CHUNK_STEPS", 64)):
        monkeypatch.setattr(long_files, name, size)
    chunked = run(f"filter {kalman.options} {kalman.data}")
    assert_allclose(columns(chunked.stdout), whole, atol=1e-3)
    assert streamed.stderr == chunked.stderr == ""


@pytest.mark.parametrize(
    ("stamps", "message"),
    [(TIME // 2, "stamps repeat the one before"), (["soon"] * 150, "cannot be read")],
)
def test_useless_stamps_give_usual_steps_and_a_warning(run, kalman, monkeypatch, stamps, message):
    steps, filter = [], pdanse.filter

    def spy(*arguments, dt, **options):
        steps.append(dt)
        return filter(*arguments, dt=DT[None], **options)  # which is already compiled

    monkeypatch.setattr(pdanse, "filter", spy)
    Path("a.csv").write_text(log(stamps))
    assert message in run(f"filter {kalman.options} a.csv").stderr
    assert steps == [None]


def test_stamps_in_another_unit_are_doubted(run, kalman):
    Path("a.csv").write_text(log(1000 * TIME))
    assert "same unit" in run(f"filter {kalman.options} a.csv").stderr


@pytest.fixture
def refit(run, kalman, monkeypatch):
    """`pdanse fit` on a log with these stamps, as if training gave `model`. Returns `dt`."""

    def refit(stamps, model):
        calls, result = [], pdanse.FitResult(model, None, interrupted=False)
        monkeypatch.setattr(pdanse, "fit", lambda *_, dt, **__: calls.append(dt) or result)
        Path("a.csv").write_text(log(stamps))
        run(f"fit a.csv {kalman.sensor} -o model -y reading")
        return calls[0]

    return refit


def test_equal_steps_leave_the_choice_of_model_to_the_library(refit, kalman, untrained):
    stamps = (1.7e9 + np.arange(150) / 100).round(2)
    assert refit(stamps, kalman.model.with_units(time_step=1)) is None
    saved = pdanse.load("model", sensor=kalman.model.sensor)
    assert saved.units.time_step == pytest.approx(0.01, rel=1e-4)
    assert read_notes(Path("model")).columns.dt == pytest.approx(0.01, rel=1e-4)
    refit(stamps, untrained(kalman.model.sensor, 1))
    assert read_notes(Path("model")).columns.dt is None


def test_a_model_trained_on_dates_takes_a_spreadsheets_numbers_for_them(run, refit, kalman):
    refit(np.datetime64("2024-03-14") + (1000 * TIME).round().astype("m8[ms]"), kalman.model)
    serials = log(45365 + TIME / 86_400)
    Path("a.csv").write_text(serials)
    for data in ("a.csv", "-"):
        result = run(f"filter model {kalman.sensor} {BELIEFS} {data}", stdin=serials)
        assert_allclose(columns(result.stdout), columns(kalman.filtered.stdout), atol=1e-3)
        assert "spreadsheet's dates" in result.stderr
    assert "same unit" in run(f"filter {kalman.options} a.csv").stderr


def test_a_model_from_python_takes_the_stamps_too(run, kalman):
    pdanse.save("model", kalman.model)
    result = run(f"filter model {kalman.sensor} {BELIEFS} {kalman.data} -y reading")
    assert result.stdout == kalman.filtered.stdout


def test_one_outlier_is_no_cause_for_alarm_but_a_lost_track_is(run, kalman):
    Path("a.csv").write_text(log(y=Y + 50 * (np.arange(150) == 70)))
    result = run(f"filter {kalman.options} a.csv")
    assert_array_equal(np.flatnonzero(columns(result.stdout, ["rejected"])), [70])
    assert result.stderr == ""
    broken = log(y=np.where(np.arange(150) < 110, Y, 1e30))
    Path("a.csv").write_text(broken)
    for command in ("filter {} a.csv", "smooth {} a.csv", "filter {} -"):
        said = run(command.format(kalman.options), stdin=broken).stderr
        assert "loses the track, first at step 110" in said


def test_the_exported_step_gives_what_filter_does(run, kalman):
    said = run(f"export {kalman.options} -o a.step").stderr
    assert "for cpu, cuda, tpu: call(carry, y: [1], dt: [])" in said
    program = jax.export.deserialize(bytearray(Path("a.step").read_bytes()))
    step, carry = (
        jax.jit(program.call),
        tuple(np.zeros(a.shape, a.dtype) for a in program.in_avals[:2]),
    )
    for y, dt, expected in zip(Y, DT, columns(kalman.filtered.stdout), strict=True):
        carry, estimate = step(carry, y[None], dt=dt)
        assert_allclose(estimate["mean"], expected[:2], atol=1e-3)


def test_start_passes_on_the_model_its_columns_and_its_unit_of_time(run, kalman, fits):
    command = f"fit {kalman.data} -o new --start {kalman.path}"
    run(f"{command} {kalman.sensor}", status=130)
    other = f"{command} --sensor identity --noise-var 1 --time ''"
    assert "not the function" in run(other, status=1).stderr
    run(f"{other} {kalman.sensor.replace('--', '--start-')}", status=130)
    for call in fits:
        assert_array_equal(call["y"], Y[None, :, None])
        assert_array_equal(call["start"].noise.white_var, kalman.model.noise.white_var)
    assert_allclose(fits[0]["dt"][0, 1:], DT[1:])
    assert fits[1]["dt"] == pytest.approx(np.median(DT[1:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--initial 1", "go together"),
        ("--initial 1,2,3 --initial-std 1", "--initial must be 1 finite"),
        ("--initial 1 --initial-std -1", "not negative"),
        ("--initial 1 --initial-std 1 --horizon 2", "cannot start from --initial"),
    ],
)
def test_a_bad_initial_state_is_named(run, kalman, options, message):
    command = f"filter {kalman.path} {kalman.sensor} {kalman.data} {options}"
    assert message in run(command, status=2).stderr


@pytest.mark.parametrize("command", ["smooth", "filter --velocity"])
def test_a_model_with_no_motion_model_says_so(run, trained, command):
    result = run(f"{command} {trained.options} {trained.data}", status=1)
    assert "needs a motion model" in result.stderr
