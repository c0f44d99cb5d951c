"""Every name, argument, field and option of release 0.1.0 is still there."""

import dataclasses
import inspect
import json

import numpy as np
import pytest

import pdanse_jax as pdanse
from tests.release import surface
from tests.release.cases import STORED

RELEASED = json.loads((STORED / "surface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_released_call_still_binds(name):
    function, released = surface.find(name), RELEASED["functions"][name]
    if released is None:
        assert inspect.isclass(function)
        return
    now = surface.parameters(function)
    for position, (argument, (kind, default)) in enumerate(released.items()):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert list(now)[position] == argument and now[argument][0] == kind
        assert argument in now
        # The default filter now learns the noise unless told not to; False still holds it fixed.
        if argument != "learn_noise":
            assert default is None or now[argument][1] == default, argument
    for argument in now.keys() - released.keys():
        kind, default = now[argument]
        assert default is not None or kind.startswith("VAR"), f"{argument} is new and required"


@pytest.mark.parametrize("name", RELEASED["tuples"])
def test_a_tuple_that_users_unpack_keeps_its_fields(name):
    kind = surface.find(name)
    assert issubclass(kind, tuple) and surface.fields(kind) == RELEASED["tuples"][name]


def test_diagnostics_keep_their_fields():
    y = np.random.default_rng(0).normal(size=(9, 1))
    prior, ones = pdanse.Gaussian(0 * y, np.ones((9, 1, 1))), np.ones(9)
    estimate = pdanse.Estimate(y / 2, prior.cov / 2, prior, ones, ones, np.zeros(9, int))
    found = pdanse.diagnose(sensor=pdanse.sensors.linear([[1]], 1.0), y=y, estimate=estimate)
    assert all(hasattr(found, name) for name in RELEASED["diagnostics"])
    assert issubclass(pdanse.FilterWarning, UserWarning)


@pytest.mark.parametrize("name", RELEASED["methods"])
def test_every_method_field_is_accepted_and_the_papers_methods_are_unchanged(name):
    released = RELEASED["methods"][name]
    methods = [pdanse.Method(**released), pdanse.Method.named(name, **released)]
    methods += [dataclasses.replace(pdanse.Method(), **released)]
    for method in methods + ([] if name == "default" else [pdanse.Method.named(name)]):
        assert {field: getattr(method, field) for field in released} == released


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_line_still_parses(command):
    released, now = RELEASED["commands"][command], surface.options(command)
    for name, option in released.items():
        assert now[name]["values"] == option["values"], name
        assert option["default"] is None or now[name]["default"] == option["default"], name
        assert set(option["choices"]) <= set(now[name]["choices"]), name
    for name, option in now.items():
        assert not option["required"] or released[name]["required"], name
