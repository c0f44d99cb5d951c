"""From each recording's original files to those that the experiments and examples read."""

import json
import shutil
from collections.abc import Sequence
from datetime import date, time, timedelta
from pathlib import Path

import numpy as np
from openpyxl import load_workbook
from openpyxl.utils.datetime import to_excel

# The positions of the trolley's tags, in its own frame, and of the anchors, in metres.
_TAGS = [[-0.0689, -0.1423], [-0.075, 0.1402], [0.2034, 0.1451]]
_ANCHORS = [
    [-3.4203, 3.0053],
    [0.0016, 3.011],
    [3.6056, 2.9795],
    [3.6011, -0.0008],
    [3.5674, -3.0087],
    [-0.0072, -2.9652],
    [-3.4673, -2.9587],
    [-3.4858, -0.0098],
]
_HEADING_CORRECTION_DEGREES = 7.0
_UPPER_ARM_PIXELS = 590.2
_PENDULUM_TRAINING_RUNS = 15
_OUTDOOR_TESTS = ("nlos2", "nlos3")
_LABYRINTH_PARTS = {"train": slice(3500), "test": slice(3500, 5000)}


def unchanged(originals: Path, output: Path) -> None:
    shutil.copytree(originals, output, dirs_exist_ok=True)


def labyrinth(originals: Path, output: Path) -> None:
    text = (originals / "datasets" / "Indoor UWB" / "Data_Indoor_UWB.txt").read_text()
    lines = [line.split() for line in text.splitlines()]
    fields = {"range2": (1, 2, 4, 5), "odom2diff": (2, 3), "gt2": (2, 3)}
    rows = np.hstack(
        [
            [[float(line[place]) for place in places] for line in lines if line[:1] == [kind]]
            for kind, places in fields.items()
        ]
    )
    names = ["time", "range", "beacon_x", "beacon_y", "right", "left", "x", "y"]
    for part, steps in _LABYRINTH_PARTS.items():
        _write(output / f"{part}.csv", names, rows[steps])


def trolley(originals: Path, output: Path) -> None:
    folder = originals / "Dynamic_Experiment"
    calibration = {
        name: _sheet(folder / "1_Calibration" / f"{name}.xlsx").ravel().round(5).tolist()
        for name in ("bias", "slope")
    }
    geometry = {"tags": _TAGS, "anchors": _ANCHORS} | calibration
    (output / "geometry.json").write_text(json.dumps(geometry))
    channels = [f"tag{tag}_anchor{anchor}" for tag in range(3) for anchor in range(8)]
    for pace in ("slow", "fast"):
        ranges, truth = (
            _sheet(folder / "3_Alignment" / f"{kind}_dynamic_exp_{pace}.xlsx")
            for kind in ("UWB", "motion_capture")
        )
        seconds = (ranges[:, 0] - ranges[0, 0]) * 86_400
        yaw = np.angle(np.exp(1j * np.radians(truth[:, 3] + _HEADING_CORRECTION_DEGREES)))
        rows = np.column_stack([seconds, ranges[:, 1:25], truth[:, 1:3], yaw])
        _write(output / f"{pace}.csv", ["time", *channels, "x", "y", "yaw"], rows)


def outdoor(originals: Path, output: Path) -> None:
    names = ["time", *(f"range{anchor}" for anchor in range(4))]
    names += [*(f"anchor{anchor}_{axis}" for anchor in range(4) for axis in "xyz"), "x", "y"]
    for case in originals.glob("Dynamic_measurements/*/Trajectory_*/Case_*"):
        # Each log's columns: the stamp in nanoseconds, the anchor's x, y and z, and the range.
        logs = [_columns(case / f"A{anchor}.csv", (1, 3, 4, 5, 6)) for anchor in (3, 5, 9, 12)]
        start = min(log[:, 0].min() for log in logs)
        steps = [np.rint((log[:, 0] - start) / 1e8).astype(int) for log in logs]
        ranges = np.full((max(map(max, steps)) + 1, 4), np.nan)
        for anchor, log in enumerate(logs):
            ranges[steps[anchor], anchor] = log[:, 4]
        seconds = np.arange(len(ranges)) / 10
        stamps, *path = _columns(case / "trajectory.csv", range(4)).T
        x, y, z = (
            np.interp(seconds, (stamps - start) / 1e9, axis, np.nan, np.nan) for axis in path
        )
        truth = np.where(np.abs(z) < 0.5, [x, y], np.nan).T
        anchors = np.tile(np.concatenate([log[0, 1:4] for log in logs]), (len(ranges), 1))
        run = case.parts[-3].lower() + case.name.removeprefix("Case_")
        part = "test" if run in _OUTDOOR_TESTS else "train"
        _write(
            output / part / f"{run}.csv", names, np.column_stack([seconds, ranges, anchors, truth])
        )


def pendulum(originals: Path, output: Path) -> None:
    for path in originals.glob("data/ibm-double-pendulum/original/dpc_dataset_csv/*.csv"):
        run, pixels = int(path.stem), np.loadtxt(path, delimiter=",")[::4]
        down, x = (pixels[:, 4:6] - np.median(pixels[:, :2], axis=0)).T / _UPPER_ARM_PIXELS
        noise = np.random.default_rng(run).normal(size=(2, len(x))) * [[0.1], [0.03]]
        radar = noise + np.array([np.hypot(x, 3 - down), np.arctan2(x, 3 - down)])
        rows = np.column_stack([np.arange(len(x)) / 100, *radar, x, -down])
        part = "train" if run < _PENDULUM_TRAINING_RUNS else "test"
        _write(output / part / f"run{run:02}.csv", ["time", "range", "bearing", "x", "y"], rows)


def _columns(path: Path, places: Sequence[int]) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=places, ndmin=2)


def _sheet(path: Path) -> np.ndarray:
    """The numbers of a workbook's sheet. A cell that is shown as a time is read in days."""
    book = load_workbook(path, read_only=True, data_only=True)
    try:
        rows = [row for row in book.worksheets[0].values if any(v is not None for v in row)]
    finally:
        book.close()
    return np.array(
        [
            [to_excel(v) if isinstance(v, date | time | timedelta) else v for v in row]
            for row in rows
        ],
        dtype=float,
    )


def _write(path: Path, names: Sequence[str], rows: np.ndarray) -> None:
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, rows, fmt="%.4f", delimiter=",", header=",".join(names), comments="")
