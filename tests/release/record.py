"""How `stored/` was written. It is never written again: later code must agree with it.

With commit b9d344b first on PYTHONPATH: python tests/release/record.py
"""

import contextlib
import dataclasses
import inspect
import json
import os
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import cases
import numpy as np
import surface
from cases import STORED

import pdanse_jax as pdanse

MODULES = ("", ".sensors", ".systems", ".baselines", ".metrics", ".plots", ".losses", ".tables")


def record_surface():
    functions, tuples = {}, {}
    for module in map(import_module, ("pdanse_jax" + name for name in MODULES)):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}:{name}"
            if inspect.isclass(value) and issubclass(value, tuple):
                tuples[name] = surface.fields(value)
            elif inspect.isclass(value) and name.split(":")[1] not in ("Sensor", "System"):
                functions[name] = None  # users receive these, and do not make them
            elif callable(value):
                functions[name] = surface.parameters(value)
    methods = ["pdanse_jax:Method.named", "pdanse_jax:Sensor.measure"]
    for name, _ in inspect.getmembers(pdanse.tables.Table, inspect.isfunction):
        methods += [] if name.startswith("_") else [f"pdanse_jax.tables:Table.{name}"]
    functions |= {name: surface.parameters(surface.find(name)) for name in methods}
    described = {
        "functions": functions,
        "tuples": tuples,
        "diagnostics": surface.fields(inspect.signature(pdanse.diagnose).return_annotation),
        "methods": {
            name: dataclasses.asdict(pdanse.Method.named(name))
            for name in ("default", "paper", "paper-literal", "danse")
        },
        "commands": {name: surface.options(name) for name in surface.main.commands},
    }
    sections = []
    for section, entries in described.items():
        text = json.dumps(entries)
        if isinstance(entries, dict):
            lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in entries.items())
            text = "{\n" + ",\n".join(lines) + "\n}"
        sections.append(f'"{section}": {text}')
    (STORED / "surface.json").write_text("{" + ",\n".join(sections) + "}\n")


def record_data():
    rng = np.random.default_rng(0)
    shape = (10, 20)
    states = 1.5 * np.sin(rng.uniform(0, 7, (10, 1, 8)) + np.arange(20)[:, None] / 4)
    plane, base = states[..., :2], rng.normal(size=(*shape, 1))
    turning = np.angle(np.exp(3j * plane[..., 1:]))
    data = {
        "cubed": plane**3 + 0.3 * rng.normal(size=plane.shape),
        "rectified": states.clip(0) + 0.3 * rng.normal(size=states.shape),
        "offset": np.dstack([plane[..., :1] - base, turning]) + 0.3 * rng.normal(size=plane.shape),
        "labels": np.dstack([plane[..., :1], turning]),
        "variances": rng.uniform(0.05, 0.2, plane.shape),
        "push": np.gradient(plane[..., :1], axis=1),
        "base": base,
    }
    data["labels"][3:] = np.nan
    for name in ("cubed", "rectified", "offset"):
        data[name][0, 5, 0] = data[name][0, 9:12] = np.nan
    np.savez_compressed(STORED / "data.npz", **{k: v.astype("f4") for k, v in data.items()})
    lines = ["sequence,time,east,north,push"]
    for run in range(3):
        for step, (east, north) in enumerate(plane[run] + 0.3 * rng.normal(size=(20, 2))):
            time, push = step / 10 + step**2 / 500, data["push"][run, step, 0]
            lines.append(f"run{run},{time:.3f},{east:.3f},{north:.3f},{push:.3f}")
    (STORED / "log.csv").write_text("\n".join(lines) + "\n")


def stop_before_the_end(train, checkpoint):
    """Leave the checkpoint that a run killed before its last validation would have left."""
    written, replace = [], os.replace

    def keep(source, target):
        if Path(target).name == checkpoint.name:
            written.append(Path(source).read_bytes())
        replace(source, target)

    with mock.patch("os.replace", keep):
        train()
    checkpoint.write_bytes(written[-2])
    (STORED / checkpoint.name).write_bytes(written[-2])


def record_case(name, case):
    checkpoint = Path(f"{name}.checkpoint")
    if case.resumed:
        stop_before_the_end(lambda: cases.fit(case, checkpoint), checkpoint)
    model, history, _ = cases.fit(case, checkpoint)
    pdanse.save(STORED / f"{name}.model", model, {"case": name})
    results = cases.filtered(case, model) | history._asdict()
    if name == "default":
        results |= cases.forecast(case, model)
    if model.sensor.noise_var is not None:
        results["noise_var"] = model.sensor.noise_var
    np.savez_compressed(STORED / f"{name}.npz", **results)


def record_command():
    Path("log.csv").write_bytes((STORED / "log.csv").read_bytes())
    stop_before_the_end(lambda: cases.command(cases.FIT_COMMAND), Path("command.checkpoint"))
    cases.command(cases.FIT_COMMAND)
    (STORED / "command.model").write_bytes(Path("command.model").read_bytes())
    (STORED / "command.csv").write_text(cases.command(cases.FILTER_COMMAND))
    (STORED / "command.json").write_text(cases.command("evaluate command.model log.csv --json"))


if __name__ == "__main__":
    if any(STORED.iterdir()):
        raise SystemExit(f"{STORED} is not empty, and what the release wrote must stay")
    record_surface()
    record_data()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for item in cases.CASES.items():
            record_case(*item)
        record_command()
