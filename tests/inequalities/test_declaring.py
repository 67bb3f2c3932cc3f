"""Stating inequalities and bounds, and moving samples inside them."""

import pickle

import numpy as np
import pytest
from bounded import SAMPLES, nearest_to
from scipy import optimize, sparse

import enkf_dae as ek

INF = np.inf
TARGET = [3, -3, 2]
ROWS = np.array([[1.0, 1, 0], [1, 0, 1], [0, 1, 0]])
LOWER, UPPER = [0.2, -1, -0.5], [0.2, 1, INF]


def rows(u):
    return ROWS @ u


def ours():
    inequality = ek.LinearInequality([-ROWS[1], ROWS[1], -ROWS[2]], [1, 1, 0.5])
    return [ek.LinearEquality(ROWS[0], 0.2), inequality]


SCIPYS = {
    "linear": optimize.LinearConstraint(ROWS, LOWER, UPPER),
    "sparse": optimize.LinearConstraint(sparse.csr_array(ROWS), LOWER, UPPER),
    "function": optimize.NonlinearConstraint(rows, LOWER, UPPER),
    "function with jac": optimize.NonlinearConstraint(rows, LOWER, UPPER, jac=lambda u: ROWS),
    "dicts": [
        {"type": "eq", "fun": lambda u, level: rows(u)[0] - level, "args": (0.2,)},
        {"type": "ineq", "fun": lambda u: [rows(u)[1] + 1, 1 - rows(u)[1]], "jac": lambda u: [ROWS[1], -ROWS[1]]},
        {"type": "ineq", "fun": lambda u: rows(u)[2] + 0.5},
    ],
}


@pytest.mark.parametrize("name", SCIPYS)
def test_scipys_constraints_mean_what_they_do_in_scipy(name):
    problem, members = nearest_to(TARGET, constraint=ours())
    expected, found = (
        ek.solve(each, members, 10, method="dop853", rtol=1e-5)
        for each in (problem, nearest_to(TARGET, constraint=SCIPYS[name])[0])
    )
    assert expected.inequality_multipliers[-1, :, 1:].any(axis=0).all()
    assert np.abs(found.ensemble - expected.ensemble).max() < 1e-4
    assert np.abs(found.inequality_multipliers - expected.inequality_multipliers).max() < 1e-2


def test_a_problem_with_scipys_constraints_pickles():
    problem, members = nearest_to(TARGET, constraint=SCIPYS["function"], bounds=(-3, 3))
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).project(0.3 + 0.3 * SAMPLES), members)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, -INF, 0], [1, 1, INF]),
        optimize.Bounds([0, -INF, 0], [1, 1, INF]),
        [(0, 1), (None, 1), (0, None)],
        np.array([[0, -INF, 0], [1, 1, INF]]),
    ],
)
def test_every_form_of_bounds_is_read_alike(bounds):
    assert np.array_equal(nearest_to(TARGET, bounds=bounds)[0].bounds, [[0, -INF, 0], [1, 1, INF]])


def test_infinite_bounds_are_no_bounds():
    assert nearest_to(TARGET, bounds=(-INF, INF))[0].bounds is None


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"bounds": ([0, 2, 3], 1)}, r"u\[1\] \(lower 2, upper 1\), u\[2\]"),
        ({"bounds": (0, [1, 1])}, "bounds has 2"),
        ({"bounds": (np.nan, 1)}, "no NaN"),
        ({"bounds": (1, 1)}, "fix every unknown"),
        ({"bounds": 3}, "must be .lower, upper."),
        ({"constraint": optimize.Bounds(0, 1)}, "as bounds="),
        ({"constraint": optimize.NonlinearConstraint(rows, [0, 2, 0], 1)}, "constraint 0 for row 1"),
        ({"constraint": {"type": "inequality", "fun": rows}}, "type of constraint 0"),
        ({"constraint": {"type": "ineq"}}, "under the key 'fun'"),
        ({"constraint": ek.NonlinearInequality(lambda u: u[0] > 1)}, "True or False"),
        (
            {"constraint": ek.LinearInequality([[0, 0, 1], [1, 1, 0]], [9, -1]), "bounds": (0, INF)},
            r"meets constraint 0 \(row 1\), u\[0\] >= 0 and u\[1\] >= 0",
        ),
        (
            {"constraint": ek.QuadraticInequality(np.ones(3), c=-0.5), "bounds": ([2, -9, -9], 9)},
            r"meets constraint 0 and u\[0\] >= 2",
        ),
    ],
)
def test_bad_limits_are_refused_by_name(limits, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nearest_to(TARGET, **limits)


def test_two_pairs_for_two_unknowns_are_not_guessed_at():
    with pytest.raises(ValueError, match="could be"):
        ek.Problem(np.eye(2), [1, 1], noise_std=1, bounds=[(0, 1), (2, 3)])


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"bounds": (0, INF)}, r"u\[\d\] = -.*beyond its bound 0"),
        ({"constraint": ek.QuadraticInequality(np.ones(3), c=-0.5)}, "in an inequality"),
    ],
)
def test_an_infeasible_start_is_refused(limits, words):
    with pytest.raises(ValueError, match=words):
        ek.solve(nearest_to(TARGET, **limits)[0], SAMPLES, 1)


@pytest.mark.parametrize("shift", [0.0, -3.0, 30.0])
@pytest.mark.parametrize("curved", [False, True])
def test_project_moves_samples_inside_and_keeps_their_spread(curved, shift):
    ball = [ek.QuadraticInequality(np.ones(3), c=-8)] * curved
    problem = nearest_to(TARGET, constraint=[*ball, ek.LinearInequality([1, 1, 0], 4)], bounds=(0, 3))[0]
    members = problem.project(SAMPLES + shift)
    assert members.min() > 0 and members.max() < 3 and members[:, :2].sum(axis=1).max() < 4
    assert not curved or np.linalg.norm(members, axis=1).max() < 4
    assert np.linalg.svd(members - members.mean(axis=0), compute_uv=False)[-1] / 3 > 0.02
    assert np.array_equal(problem.project(members), members)


def test_one_sample_goes_to_the_boundary():
    problem = nearest_to(TARGET, constraint=ek.QuadraticInequality(np.ones(3), c=-0.5), bounds=(0, INF))[0]
    assert problem.project([3.0, -1, 4], scale=1) == pytest.approx([0.6, 0, 0.8], abs=1e-5)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda p, u: ek.solve(p, u, 1, multipliers="shared"), "multipliers='shared'"),
        (lambda p, u: ek.solve(p, u, 1, multipliers="frozen"), "multipliers='frozen'"),
        (lambda p, u: ek.solve(p, u, 1, method=ek.IDA(formulation="ggl")), "'ggl'"),
        (lambda p, u: ek.EnsembleDAE(p, u, formulation="index2"), "'index2'"),
        (lambda p, u: ek.studies.moment_equations(p, u, 1), "moment_equations"),
        (lambda p, u: ek.studies.kinetic_equation(p, u, 1), "kinetic_equation"),
        (lambda p, u: ek.studies.perturbation_index(p, u, 1), "perturbation study"),
        (lambda p, u: ek.studies.step_conditioning(p, u), "step_conditioning"),
    ],
)
def test_what_cannot_support_inequalities_says_so(call, name):
    with pytest.raises(ValueError, match=f"{name} does not support inequalities"):
        call(*nearest_to(TARGET, constraint=ek.QuadraticEquality(np.ones(3), c=-0.5), bounds=(0, INF)))


def test_samples_beyond_a_corner_stay_apart_on_a_curved_equality():
    problem = nearest_to(TARGET, constraint=ek.QuadraticEquality(np.ones(3), -np.ones(3), 1.0), bounds=(0, INF))[0]
    members = problem.project(SAMPLES - 20)
    assert members.min() > 0 and np.linalg.svd(members - members.mean(axis=0), compute_uv=False)[1] > 0.02


def test_a_function_is_differenced_beside_a_fixed_unknown():
    ball = ek.NonlinearInequality(lambda u: u @ u - 1)
    members = nearest_to(TARGET, constraint=ball, bounds=([0.8, -9, -9], [0.8, 9, 9]))[0].project(SAMPLES)
    assert (members[:, 0] == 0.8).all() and np.linalg.norm(members, axis=1).max() < 1
