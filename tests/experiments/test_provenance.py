import pytest

from experiments.all import CELLS
from experiments.harness import provenance
from experiments.harness.cells import Cell

KINDS = {name: Cell("lorenz63", name, "cubic", 0) for name in ("default", "paper", "particle")}
SOURCE = "def twice(x):\n    return 2 * x\n"


def changed_kinds(tmp_path, edited, text):
    digests = []
    for root, edits in ((tmp_path / "before", {}), (tmp_path / "after", {edited: text})):
        files = [f"experiments/harness/{name}.py" for name in ("scoring", "learned", "simulated")]
        for name in [*files, edited]:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(edits.get(name, SOURCE))
        digests.append({kind: provenance.digest(cell, root) for kind, cell in KINDS.items()})
    return [kind for kind in KINDS if digests[0][kind] != digests[1][kind]]


@pytest.mark.parametrize(
    ("edited", "kinds"),
    [
        ("metrics.py", ["default", "paper", "particle"]),
        ("_new/layer.py", ["default", "paper"]),
        ("_motion/kalman.py", ["default"]),
        ("baselines/particle.py", ["particle"]),
        ("cli/fit.py", []),
    ],
)
def test_an_edit_reaches_the_kinds_of_cell_that_it_bears_on(tmp_path, edited, kinds):
    assert changed_kinds(tmp_path, f"pdanse_jax/{edited}", SOURCE.replace("2", "0")) == kinds


@pytest.mark.parametrize(
    ("name", "kinds"), [("Noise", ["default"]), ("Scaling", ["default", "paper"])]
)
def test_what_describes_a_motion_models_noise_bears_on_no_other_cell(tmp_path, name, kinds):
    text = f"{SOURCE}class {name}: size = 1"
    assert changed_kinds(tmp_path, "pdanse_jax/_core/model.py", text) == kinds


def test_words_and_layout_change_no_digest(tmp_path):
    text = '"""Doc."""\ndef twice(\n  x: int,\n) -> int:\n  "Doubles."\n  return (2*x)  # why\n'
    assert changed_kinds(tmp_path, "pdanse_jax/metrics.py", text) == []


def test_an_import_counts_only_if_the_code_uses_it(tmp_path):
    typed = "from numbers import Real\n" + SOURCE.replace("(x)", "(x: Real)")
    assert changed_kinds(tmp_path / "typed", "pdanse_jax/metrics.py", typed) == []
    shadowed = "from math import pi as x\n" + SOURCE
    assert changed_kinds(tmp_path / "used", "pdanse_jax/metrics.py", shadowed) == list(KINDS)


def test_every_source_that_is_named_exists():
    assert all(path.is_file() for path in {p for cell in CELLS for p in provenance.sources(cell)})
    for pattern in provenance._SCORING + provenance._MODEL_DRIVEN:
        assert any((provenance.ROOT / "pdanse_jax").glob(pattern)), pattern
