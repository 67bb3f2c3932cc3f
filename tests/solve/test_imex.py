"""The paper's IMEX scheme against its formula, solved independently."""

import numpy as np
import pytest
from discrete_reference import NOISE, SURFACES, Case
from numpy.testing import assert_allclose

import enkf_dae as ek


def first_step(case, method, **options):
    return ek.solve(case.problem, case.ensemble, 1e6, method=method, callback=lambda step: True, **options)


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize(
    ("nonlinear", "inflation", "closure"),
    [
        (False, 0.0, "member"),
        (True, 0.0, "member"),
        (False, 0.5, "member"),
        (True, 0.5, "shared"),
        (False, 0, "shared"),
    ],
)
def test_steps_solve_the_papers_formula(surface, nonlinear, inflation, closure):
    case = Case(surface, nonlinear=nonlinear)
    members, dt = case.ensemble, case.paper_step(case.ensemble) / 20
    run = ek.solve(case.problem, members, 2 * dt, method=ek.IMEX(dt=dt), inflation=inflation, multipliers=closure)
    for _ in range(2):
        members, multipliers = case.imex(members, dt, inflation, closure == "shared", stages=1)
    assert (run.stats.steps, run.stats.halvings) == (2, 0)
    assert_allclose(run.ensemble[-1], members, atol=1e-10)
    assert_allclose(run.multipliers[-1], multipliers, rtol=1e-7)


@pytest.mark.parametrize("kind", ["convex", "nonconvex"])
def test_closed_form_needs_the_constraints_matrix(kind):
    setup = ek.problems.elliptic(kind, members=40, dimension=48)
    problem, (rule,), old, dt = setup.problem, setup.problem.constraints, setup.ensemble, 1e-5
    run, covariance = ek.solve(problem, old, dt, method=ek.IMEX(dt=dt)), np.cov(old.T, bias=True)
    impulses = dt * run.multipliers[-1]
    right = (
        old - (dt * (old @ problem.forward.T - problem.data) @ problem.forward / 1e-4 + impulses * rule.b) @ covariance
    )

    def closed_form(matrix):
        return np.linalg.solve(np.eye(48) + impulses[:, :, None] * matrix, right[:, :, None])[:, :, 0]

    assert_allclose(run.ensemble[-1], closed_form(covariance * rule.A), atol=1e-11)
    assert np.allclose(run.ensemble[-1], closed_form(covariance), atol=1e-5) == (kind == "convex")


@pytest.mark.parametrize("surface", ["ellipsoid", "hyperboloid"])
@pytest.mark.parametrize("options", [{}, {"inflation": 0.1}, {"multipliers": "shared"}])
def test_fast_path_agrees_with_the_general_path(surface, options):
    fast, general = (
        ek.solve(case.problem, case.ensemble, 0.2, method=ek.IMEX(step_fraction=0.1), **options)
        for case in (Case(surface), Case(surface, general=True))
    )
    assert_allclose(fast.history.t, general.history.t, rtol=1e-9)
    assert_allclose(fast.ensemble, general.ensemble, atol=1e-9)
    assert_allclose(fast.multipliers, general.multipliers, rtol=1e-6)


def test_a_constraint_without_derivatives_gives_the_same_steps():
    case = Case("pair")
    rough = ek.Problem(case.matrix, case.data, noise_std=NOISE, constraint=ek.NonlinearEquality(case.values))
    exact, differenced = (ek.solve(p, case.ensemble, 0.05, method="imex") for p in (case.problem, rough))
    assert_allclose(differenced.ensemble, exact.ensemble, atol=1e-8)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_step_is_a_fraction_of_the_inverse_spectral_radius(nonlinear):
    case = Case("ellipsoid", nonlinear=nonlinear)
    states = [case.ensemble]
    method = ek.IMEX(step_fraction=0.1)
    run = ek.solve(case.problem, case.ensemble, 1.0, method=method, callback=lambda step: states.append(step.ensemble))
    assert run.stats.halvings == 0
    assert_allclose(np.diff(run.history.t)[:-1], [0.1 * case.paper_step(u) for u in states[:-2]], rtol=1e-9)
    assert run.t[-1] == 1.0


def test_step_rule_counts_inflation():
    case = Case("ellipsoid")
    run = first_step(case, ek.IMEX(step_fraction=0.1), inflation=3.0)
    assert run.t[-1] == pytest.approx(0.1 * case.paper_step(case.ensemble) / 4)


def test_default_step_annihilates_the_leading_direction():
    members = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 0.5], [0.0, -0.5]])
    run = ek.solve(ek.Problem(np.eye(2), [0.0, 0.0], noise_std=1.0), members, 2.0, method="imex")
    assert run.stats.steps == 1
    assert_allclose(run.ensemble[-1], members * [0.0, 0.75], atol=1e-14)


@pytest.mark.parametrize(("t_final", "steps"), [(0.01, 10), (0.0105, 11)])
def test_fixed_steps_land_on_the_final_time(t_final, steps):
    case = Case("ellipsoid")
    run = ek.solve(case.problem, case.ensemble, t_final, method=ek.IMEX(dt=1e-3))
    assert_allclose(run.history.t, np.minimum(1e-3 * np.arange(steps + 1), t_final), rtol=1e-12)


@pytest.mark.parametrize("surface", SURFACES)
def test_every_step_and_every_output_between_steps_is_feasible(surface):
    case = Case(surface)
    run = ek.solve(case.problem, case.ensemble, 1.0, method=ek.IMEX(step_fraction=0.5), t_eval=np.linspace(0, 1, 8))
    assert run.history.drift.max() < 1e-12
    assert max(np.abs(case.values(u)).max() for u in run.ensemble.reshape(-1, 4)) < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("surface", "general"), [*((name, True) for name in SURFACES), ("ellipsoid", 0), ("hyperboloid", 0)]
)
def test_long_steps_stay_on_the_continuous_branch_and_halvings_are_counted(surface, general, seed):
    case = Case(surface, general=general, seed=seed)
    run = first_step(case, ek.IMEX(step_fraction=2.0))
    assert run.t[-1] == pytest.approx(2 * case.paper_step(case.ensemble) / 2**run.stats.halvings)
    assert_allclose(run.ensemble[-1], case.imex(case.ensemble, run.t[-1], stages=10)[0], atol=1e-8)


def test_a_step_that_would_jump_across_a_circle_is_halved():
    # Every point of the circle is steady, with λ = -1. Past dt = 1 / cos²(0.3) the nearest root is the mirror image.
    members = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [np.cos(0.3), np.sin(0.3)]
    problem = ek.Problem(np.eye(2), [0.0, 0.0], noise_std=1.0, constraint=ek.QuadraticEquality([1, 1], c=-0.5))
    run = ek.solve(problem, members, 2.0, method=ek.IMEX(dt=2.0))
    assert (run.stats.halvings, list(run.history.t)) == (1, [0.0, 1.0, 2.0])
    assert_allclose(run.ensemble[-1], members, atol=1e-12)
    assert_allclose(run.multipliers, -1.0)


def test_general_path_finds_its_roots_in_a_collapsed_ensemble():
    case = Case("ellipsoid", general=True)
    run = ek.solve(case.problem, case.ensemble, 1e3, method="imex")
    assert np.linalg.svd(run.ensemble[-1] - run.mean[-1])[1][-1] < 1e-6
    assert run.history.drift.max() < 1e-12


def test_a_step_out_of_the_models_domain_is_halved():
    problem = ek.Problem(np.log, [np.log(0.01)], noise_std=1.0)
    run = ek.solve(problem, [[1.0], [2.0], [3.0]], 100.0, method="imex")
    assert run.stats.halvings > 0
    assert (run.ensemble > 0).all()


def test_linear_rows_beside_a_quadric_hold_without_multipliers():
    case = Case("ellipsoid")
    rules = [ek.LinearEquality([1, -1, 0, 0], 0.1), *case.problem.constraints]
    problem = ek.Problem(case.matrix, case.data, noise_std=NOISE, constraint=rules)
    run = ek.solve(problem, problem.project(case.ensemble), 1.0, method="imex")
    assert np.abs(problem.constraint_values(run.ensemble[-1])).max() < 1e-12
    assert not run.multipliers[:, :, 0].any()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"dt": 0.1, "step_fraction": 0.1}, ValueError, "not both"),
        ({"dt": 0}, ValueError, "dt"),
        ({"step_fraction": -1}, ValueError, "step_fraction"),
        ({"dt": "small"}, TypeError, "dt"),
    ],
)
def test_bad_steps_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ek.IMEX(**options)


@pytest.mark.parametrize(
    ("options", "words"), [({"rtol": 1e-6}, "error control"), ({"multipliers": "frozen"}, "frozen")]
)
def test_options_that_it_cannot_honour_are_refused(options, words):
    case = Case("ellipsoid")
    with pytest.raises(ValueError, match=words):
        ek.solve(case.problem, case.ensemble, 1.0, method="imex", **options)


def test_an_unstable_fixed_step_is_not_a_success():
    problem = ek.Problem(np.eye(1), [0.0], noise_std=1.0)
    run = ek.solve(problem, [[-1.0], [1.0]], 10.0, method=ek.IMEX(dt=5.0), on_failure="return")
    assert (run.status, run.t[-1]) == ("step_failed", 0.0)
    assert "stability limit 2," in run.message
