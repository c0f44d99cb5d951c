import shlex
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import pdanse_jax as pdanse
from pdanse_jax.cli import main

# The sensor file is run anew by each command. Imported from beside it, h is compiled only once.
NEIGHBOUR = """
import jax.numpy as jnp

def h(x, context):
    return jnp.stack([x[0] - context[0], 2 * x[1]])
"""
SENSOR = """
import pdanse_jax as pdanse
from moving_base import h

sensor = pdanse.Sensor(h, state_dim=2)
"""


@pytest.fixture(scope="session")
def run():
    """Runs `pdanse` in this process, without changing JAX's settings under other tests."""

    def run(command, *, status=0, stdin=None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pdanse, "configure", lambda: None)
            result = CliRunner().invoke(main, shlex.split(command), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session")
def recording():
    """Two runs of unequal length, with a gap, some labels, and every kind of column."""
    rng = np.random.default_rng(0)
    rows = [["sequence", "time", "east", "north", "var", "push", "base", "true_east"]]
    for label, length in (("=a", 24), ("b", 17)):
        for step in range(length):
            east, north, push, base = rng.normal(size=4)
            cells = [step / 10 + step**2 / 1000, east - base, north, 0.1 + step / 100, push, base]
            rows.append([label, *(f"{cell:.3f}" for cell in cells), f"{east:.3f}" * (step % 2)])
    rows[5][3] = "NA"
    return rows


@pytest.fixture(scope="session")
def trained(run, recording, untrained, tmp_path_factory):
    """A model file from `fit`, whose weights are random. `test_motion_model` trains a real one."""

    def fit(key, sensor, y, states, *, inputs, context, method, **options):
        given.update(options, y=y, states=states, inputs=inputs, context=context)
        model = untrained(sensor, 2, method, inputs=inputs[0].shape[1], context=context[0][0])
        return pdanse.FitResult(model, None, interrupted=False)

    given = {}
    folder = tmp_path_factory.mktemp("trained")
    (folder / "data.csv").write_text("".join(",".join(row) + "\n" for row in recording))
    (folder / "sensor.py").write_text(SENSOR)
    (folder / "moving_base.py").write_text(NEIGHBOUR)
    data, model, sensor = (folder / name for name in ("data.csv", "model", "sensor.py:sensor"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pdanse, "fit", fit)
        run(
            f"fit {data} --sensor {sensor} -o {model} -y east,north -x true_east,_ --noise-var var "
            "--inputs push --time-step --context base --method paper --steps 2 --batch-size 3"
        )
    options = f"{model} --sensor {sensor}"
    output = run(f"filter {options} {data}").stdout
    return SimpleNamespace(
        data=data, model=model, sensor=sensor, options=options, output=output, given=given
    )


@pytest.fixture
def fits(monkeypatch):
    """The arguments of each call to `fit`, which then acts as if Ctrl-C had been pressed."""
    calls = []

    def fit(key, sensor, y, states, **options):
        calls.append({"sensor": sensor, "y": y, "states": states, **options})
        model = SimpleNamespace(method=pdanse.Method(motion=False))
        return pdanse.FitResult(model, None, interrupted=True)

    monkeypatch.setattr(pdanse, "fit", fit)
    monkeypatch.setattr(pdanse, "save", lambda path, *_, **__: path.write_text("best so far"))
    return calls
