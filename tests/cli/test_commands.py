import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdanse_jax as pdanse
from pdanse_jax.cli import demo, main

ROOT = Path(__file__).parents[2]


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from pdanse_jax.cli import main\n"
        "for name in [[], *([name] for name in main.commands)]:\n"
        "    main([*name, '--help'], standalone_mode=False)\n"
        "print(sorted({'jax', 'numpy', 'scipy', 'matplotlib', 'rich'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert result.stdout.splitlines()[-1] == "[]"


def test_the_manual_has_every_option():
    manual = (ROOT / "docs" / "command-line.md").read_text()
    options = {o for command in main.commands.values() for p in command.params for o in p.opts}
    assert {o for o in options if o.startswith("--")} <= set(re.findall(r"--[a-z-]+", manual))


def test_the_demo_compares_two_filters_and_draws(run, tmp_path, monkeypatch):
    for sizes in ("TRAINING", "TESTING"):
        monkeypatch.setattr(demo, sizes, {"num_sequences": 4, "length": 20})
    # Training is tested elsewhere, and compiling it would take most of this folder's time.
    trained = pdanse.FitResult(None, None, interrupted=False)
    monkeypatch.setattr(pdanse, "fit", lambda key, sensor, y, *, noise_var, method, steps: trained)

    system, sensor = pdanse.systems.lorenz63(), pdanse.sensors.cubic()
    monkeypatch.setattr(pdanse.systems, "lorenz63", lambda: system)
    monkeypatch.setattr(pdanse.sensors, "cubic", lambda: sensor)

    def filter(key, model, y, noise_var):  # the demo's baseline, so that one program serves both
        options = {"noise_var": noise_var, "num_particles": demo.BASELINE_PARTICLES}
        return pdanse.baselines.particle_filter(key, system, sensor, y, **options)

    monkeypatch.setattr(pdanse, "filter", filter)
    result = run(f"demo --figure {tmp_path}/demo.png")
    assert re.search(r"pDANSE +no +-?\d.*\n Particle filter +yes +-\d", result.stdout)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_sensors_measure_known_states(tmp_path, monkeypatch):
    radar = runpy.run_path(str(ROOT / "examples" / "pendulum.py"))["sensor"]
    assert_allclose(radar.h(np.array([2.0, -1.0])), [8**0.5, np.pi / 4], rtol=1e-6)

    geometry = {"tags": [[0, 0], [1, 0]], "anchors": [[1, 5], [4, 2]]}
    geometry |= {"bias": [0, 0, 0, 0.5], "slope": [1, 0, 0, 0]}
    (tmp_path / "geometry.json").write_text(json.dumps(geometry))
    monkeypatch.setenv("UWB_GEOMETRY", str(tmp_path / "geometry.json"))
    uwb = runpy.run_path(str(ROOT / "examples" / "uwb.py"))["sensor"]
    assert_allclose(uwb.h(np.array([1, 1, np.pi / 2])), [8, 10**0.5, 3, 3.5], rtol=1e-6)
    monkeypatch.delenv("UWB_GEOMETRY")
    with pytest.raises(ValueError, match="UWB_GEOMETRY"):
        runpy.run_path(str(ROOT / "examples" / "uwb.py"))
