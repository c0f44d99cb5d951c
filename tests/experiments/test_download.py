"""Every test here serves its own small files on the loopback address."""

import csv
import hashlib
import io
import threading
from datetime import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pytest
from click.testing import CliRunner
from openpyxl import Workbook

from experiments.download import command
from experiments.harness import recordings

START = 1_700_000_000 * 10**9


def workbook(rows):
    book, file = Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def original(path):
    """A small file in the layout of the original at `path`."""
    name = path.split("/")[-1]
    if name.endswith(".mat"):
        return name.encode()
    if name in ("bias.xlsx", "slope.xlsx"):
        return workbook([[0.01 * k] for k in range(24)])
    if name.startswith("UWB_"):
        return workbook([[stamp, *range(1, 25)] for stamp in (0.5, time(12, 0, 0, 10_000))])
    if name.startswith("motion_"):
        return workbook([[0, 1, 2, 83], [0, 3, 4, 263]])
    if name.endswith(".txt"):
        kinds = "range2 {0} 1.5 0.01 2.385 2.36 7", "odom2diff {0} 0.1 0.2 0 9", "gt2 {0} {0} 4"
        lines = [kind.format(k) for kind in kinds for k in range(5010)]
    elif name == "trajectory.csv":
        path = [(0.05, 0, 0), (0.25, 2, 0), (0.35, 2, 2)]
        lines = ["timestamp,x,y,z,heading_degrees"]
        lines += [f"{START + int(t * 1e9)},{x},7,{z},0" for t, x, z in path]
    elif name.startswith("A"):
        anchor = int(name[1:-4])
        lines = ["%time,field.stamp,field.id,field.x,field.y,field.z,field.distanceFromTag,a,b"]
        stamps = (0, 290) if anchor == 3 else (110, 210)
        lines += [f"0,{START + ms * 10**6},1,{anchor},0,2,{anchor + ms},-80,-80" for ms in stamps]
    else:
        lines = [f"100,200,0,0,{100 + 590.2},{200 + 590.2 * frame / 4}" for frame in range(8)]
    return "\n".join(lines).encode()


@pytest.fixture
def site(tmp_path, monkeypatch):
    with command.SOURCES.open(newline="") as file:
        sources = list(csv.DictReader(file))
    files, asked, cut_short = {}, [], set()
    for source in sources:
        content = original(source["path"])
        files["/{repository}/{commit}/{path}".format(**source)] = content
        source["sha256"] = hashlib.sha256(content).hexdigest()
    monkeypatch.setattr(command, "SOURCES", tmp_path / "sources.csv")
    with command.SOURCES.open("w", newline="") as file:
        csv.writer(file).writerows([sources[0], *(source.values() for source in sources)])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(path := unquote(self.path))
            if path not in files:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(files[path])))
            self.end_headers()
            self.wfile.write(files[path][: 5 if path in cut_short else None])

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("UWB_GEOMETRY", "")  # the loader sets it
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        folder, mirror = tmp_path / "data", f"http://127.0.0.1:{server.server_port}"

        def download(*names):
            return CliRunner().invoke(command.main, [str(folder), *names, "--mirror", mirror])

        yield SimpleNamespace(
            download=download, folder=folder, files=files, asked=asked, cut_short=cut_short
        )
        server.shutdown()


def test_every_recording_is_fetched_converted_and_credited(site):
    result = site.download()
    assert result.exit_code == 0, result.output
    assert result.output.count("Licence: ") == 6 and "Tim Pfeifer" in result.output
    assert (site.folder / "starry_night" / "dataset3.mat").read_bytes() == b"dataset3.mat"

    labyrinth = recordings.load("labyrinth", site.folder)
    (run,) = labyrinth.test
    assert len(labyrinth.train[0].y) == 3500 and run.states[[0, -1], 0].tolist() == [3500, 4999]
    np.testing.assert_equal([*run.y[0], *run.inputs[0]], [np.nan] * 3 + [1.5, 0.1, 0.2])

    trolley = recordings.load("uwb", site.folder)
    assert trolley.test[0].time.tolist() == [0, 0.01]
    assert trolley.test[0].y[1].tolist() == list(range(1, 25))
    assert trolley.test[0].states.tolist() == [[1, 2, 1.5708], [3, 4, -1.5708]]

    outdoor = recordings.load("outdoor", site.folder)
    names = [run.name for run in outdoor.train + outdoor.test]
    assert names == ["los1", "los2", "los3", "nlos1", "nlos2", "nlos3"]
    run = outdoor.test[0]
    np.testing.assert_equal(run.y[:, 0], [3, np.nan, np.nan, 293])
    np.testing.assert_equal(run.y[:, 3], [np.nan, 122, 222, np.nan])
    np.testing.assert_equal(run.states[:, 0], [np.nan, 0.5, 1.5, np.nan])
    assert run.context[3, ::3].tolist() == [3, 5, 9, 12]

    pendulum = recordings.load("pendulum", site.folder)
    assert (len(pendulum.train), len(pendulum.test)) == (15, 3)
    assert pendulum.test[0].states.tolist() == [[0, -1], [1, -1]]
    noise = np.random.default_rng(15).normal(size=(2, 2)).T * [0.1, 0.03]
    clean = [[2, 0], [np.sqrt(5), np.arctan(0.5)]]
    np.testing.assert_allclose(pendulum.test[0].y - noise, clean, atol=1e-4)


@pytest.mark.parametrize(
    ("fault", "message"), [("altered", "SHA256"), ("cut short", "broken"), ("absent", "404")]
)
def test_a_broken_download_leaves_nothing_and_a_second_run_repairs_it(site, fault, message):
    (path,) = [path for path in site.files if path.endswith("dataset2.mat")]
    if fault == "altered":
        site.files[path] = b"something else"
    elif fault == "absent":
        del site.files[path]
    else:
        site.cut_short.add(path)
    result = site.download("woods", "starry")
    assert result.exit_code == 1 and "woods: could not fetch" in result.output
    assert message in result.output and not list(site.folder.rglob("dataset2.mat"))
    assert not (site.folder / "lost_in_the_woods").exists()

    site.files[path] = original(path)
    site.cut_short.clear()
    site.asked.clear()
    assert site.download("woods", "starry").exit_code == 0 and site.asked == [path]
    assert (site.folder / "lost_in_the_woods" / "dataset2.mat").read_bytes() == b"dataset2.mat"
