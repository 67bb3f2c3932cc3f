"""Every released name, parameter and flag still means what it did. Additions are allowed."""

import json

import pytest
from released.surface import PINNED, surface

import enkf_dae as ek

RELEASED = json.loads(PINNED.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def now():
    return surface()


def positional(parameters):
    return [parameter for parameter in parameters if ":positional" in parameter]


def accepts_the_same_calls(old, new):
    # A parameter that was required may gain a default.
    new = [bare if (bare := parameter.partition("=")[0]) in old else parameter for parameter in new]
    added = [parameter for parameter in new if parameter not in old]
    optional = all("=" in parameter or ":var_" in parameter for parameter in added)
    return set(old) <= set(new) and positional(new)[: len(positional(old))] == positional(old) and optional


def test_every_released_name_exists(now):
    assert not RELEASED["names"].keys() - now["names"].keys()


def test_every_released_call_is_accepted_with_the_same_defaults(now):
    calls = {name: old for name, old in RELEASED["names"].items() if old is not None}
    assert len(calls) > 60
    assert not [name for name, old in calls.items() if not accepts_the_same_calls(old, now["names"][name])]


def test_every_released_flag_takes_the_same_values(now):
    for flag, old in RELEASED["flags"].items():
        new = now["flags"][flag]
        assert (new["values"], new["repeats"], new["required"]) == (old["values"], old["repeats"], old["required"]), (
            flag
        )
        assert not new["choices"] or (old["choices"] and set(old["choices"]) <= set(new["choices"])), flag
    commands = {flag.split()[0] for flag in RELEASED["flags"]}
    added = [flag for flag in now["flags"].keys() - RELEASED["flags"].keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now["flags"][flag]["required"]]


def test_the_attributes_that_constructors_set():
    setup = ek.problems.circle()
    dae = ek.EnsembleDAE(setup.problem, setup.ensemble)
    expected = [
        (setup.problem, "data constraints dimension is_linear forward forward_jac vectorized"),
        (dae, "z0 zp0 size n_differential algebraic_idx rank active_rows tau"),
        (ek.LinearEquality([1, 1], 0), "A b"),
        (ek.QuadraticEquality([1, 1]), "A b c"),
        (ek.NonlinearEquality(sum), "fun jac hess vectorized"),
        (ek.studies.Table([{"a": 1}]), "rows columns"),
    ]
    assert not [(thing, name) for thing, listed in expected for name in listed.split() if not hasattr(thing, name)]
