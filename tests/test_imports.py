"""Imports point one way: a part of the package may use only the layers before its own."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pdanse_jax"
# Parts of one layer may use each other, but not in a circle.
LAYERS = [
    "_core",
    "_update",
    "_recurrent _motion _law _grid",
    "_arrays",
    "_inference",
    "_storage",
    "_diagnostics _training _runtime baselines tables losses metrics plots sensors systems",
    "__init__",
    "cli",
]
LEVEL = {part: level for level, layer in enumerate(LAYERS) for part in layer.split()}


def imported_parts(source, package):
    """The parts that `source` imports, at any depth. The package's own names are `__init__`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = [f"{name}.".split(".") for name in names]
    return {
        path[1] if path[1] in LEVEL else "__init__" for path in paths if path[0] == PACKAGE.name
    }


@pytest.fixture(scope="module")
def uses():
    """For each file, its part and the other parts that it imports."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        steps = path.relative_to(PACKAGE.parent).with_suffix("").parts
        imported = imported_parts(path.read_text(encoding="utf-8"), ".".join(steps[:-1]))
        found[".".join(steps)] = steps[1], imported - {steps[1]}
    return found


def test_every_part_has_a_layer(uses):
    assert {part for part, _ in uses.values()} <= LEVEL.keys()


def test_no_import_points_to_a_later_layer(uses):
    wrong = [
        f"{module} imports {other}"
        for module, (part, others) in uses.items()
        for other in others
        if LEVEL[other] > LEVEL[part]
    ]
    assert wrong == []


def test_no_parts_import_each_other(uses):
    graph = TopologicalSorter()
    for part, others in uses.values():
        graph.add(part, *others)
    order = list(graph.static_order())  # raises on a circle
    assert order.index("_core") < order.index("cli")


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from .._training.fit import fit", "_training"),
        ("def late():\n    from .. import metrics", "metrics"),
        ("import pdanse_jax.cli.fit", "cli"),
        ("from pdanse_jax import fit", "__init__"),
        ("import numpy, pdanse_jax as pdanse", "__init__"),
    ],
)
def test_each_way_to_import_is_seen(source, part):
    assert imported_parts(source, "pdanse_jax._core") == {part}
