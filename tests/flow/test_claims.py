"""The paper's claims and our own findings about its method, each under its own name."""

import re
from pathlib import Path

import numpy as np
import paper_cases as cases
import paper_claims as tables
import paper_experiments as experiments
import paper_mean_field as field
import paper_spread as spread
import paper_theory as theory
import pytest
from discrete_reference import DIAGONALS, NOISE, Case
from methods import ALL, marked
from numpy.testing import assert_allclose
from reference import relative_error
from scipy.integrate import simpson
from scipy.optimize import minimize

import enkf_dae as ek

BOTH = marked("ida", "dop853")
ROOT = Path(__file__).parents[2]


def sphere(radius_of_data, members=8):
    """Observe a point directly. The optimum is its direction, where λ is its length less one."""
    optimum = np.array([0.6, 0.0, 0.8])
    rule = ek.QuadraticEquality(np.ones(3), c=-0.5)
    problem = ek.Problem(np.eye(3), radius_of_data * optimum, noise_std=1.0, constraint=rule)
    samples = optimum + 0.4 * np.random.default_rng(0).standard_normal((members, 3))
    return problem, problem.project(samples, scale=1.0), optimum


@pytest.mark.parametrize(("surface", "nonlinear"), [("ellipsoid", False), ("hyperboloid", True), ("pair", True)])
def test_each_update_solves_its_own_compromise_problem_so_they_form_a_nash_equilibrium(surface, nonlinear):
    # The problem is posed for v = (u, G(u)), whose covariance is singular: v - v̂ combines the deviations.
    case, dt = Case(surface, nonlinear=nonlinear), 0.02
    states = np.array([np.append(u, case.forward(u)) for u in case.ensemble])
    deviations = (states - states.mean(axis=0)) / np.sqrt(len(states))
    for state, new in zip(states, ek.iterate(case.problem, case.ensemble, 1, dt).ensemble[-1], strict=True):

        def moved(weights, state=state):
            return state + weights @ deviations

        best = minimize(
            lambda w: (dt * np.square((case.data - moved(w)[4:]) / NOISE).sum() + w @ w) / 2,
            np.zeros(len(states)),
            method="SLSQP",
            jac="3-point",
            constraints={"type": "eq", "fun": lambda w: case.values(moved(w)[:4])},
            tol=1e-13,
        )
        assert_allclose(new, moved(best.x)[:4], atol=1e-6)


@pytest.mark.parametrize("method", [*ALL, "filter"])
def test_linear_constraints_hold_without_multipliers(method):
    setup = ek.problems.elliptic("linear", members=6, dimension=16)
    free = ek.Problem(setup.problem.forward, setup.problem.data, noise_std=0.01)
    constrained, unconstrained = (
        ek.iterate(problem, setup.ensemble, 3)
        if method == "filter"
        else ek.solve(problem, setup.ensemble, 0.1, method=method)
        for problem in (setup.problem, free)
    )
    assert_allclose(unconstrained.ensemble, unconstrained.ensemble[:, :, ::-1], atol=1e-12)
    assert relative_error(constrained.ensemble, unconstrained.ensemble) < 1e-6
    assert not constrained.multipliers.any()


@pytest.mark.parametrize("scheme", ["filter", "nonlinear", "flow"])
def test_symmetry_is_kept_in_the_full_space_by_schemes_that_are_not_told_of_it(scheme):
    assert theory.symmetry(0, 6, 16)[scheme] < 1e-10


def test_the_unconstrained_filter_keeps_the_span_in_the_full_space_and_the_package_matches_it():
    result = theory.symmetry(0, 6, 16)
    assert result["span"] < 1e-10 and result["package"] < 1e-6


def test_the_full_space_reference_imports_nothing_of_the_package():
    source = (ROOT / "validation" / "paper_reference.py").read_text(encoding="utf-8")
    assert set(re.findall(r"^\s*(?:from|import) (\w+)", source, re.MULTILINE)) == {"dataclasses", "numpy", "scipy"}


def test_a_minimiser_of_the_compromise_obeys_the_update():
    assert theory.compromise(0)["defect"] < 1e-6


def test_members_stay_in_the_initial_span():
    # The solver works in the span, so the claim is tested on the full-space reference, which it must match.
    case = Case("wave", nonlinear=True)
    start = case.ensemble[:4]
    outside = np.linalg.svd(start - start.mean(axis=0))[2][-1]
    exact = case.flow().solve(start, [0.1], tol=1e-11)[0][-1]
    assert np.abs(exact - start).max() > 0.1
    assert_allclose((exact - start) @ outside, 0, atol=1e-10)
    assert relative_error(ek.solve(case.problem, start, 0.1, method="dop853", rtol=1e-9).ensemble[-1], exact) < 1e-8
    for run in ek.iterate(case.problem, start, 2, 0.01), ek.solve(case.problem, start, 0.1, method="imex"):
        assert_allclose((run.ensemble[-1] - start) @ outside, 0, atol=1e-12)


def order(case, scheme, method):
    end = case.paper_step(case.ensemble) / 8
    exact = ek.solve(case.problem, case.ensemble, end, method=method, rtol=1e-8).ensemble[-1]
    coarse, fine = (relative_error(scheme(steps, end / steps).ensemble[-1], exact) for steps in (40, 80))
    return np.log2(coarse / fine)


CASES = [
    pytest.param(Case("ellipsoid"), "dop853"),
    pytest.param(Case("pair", nonlinear=True), "ida", marks=pytest.mark.ida),
]


@pytest.mark.parametrize(("case", "method"), CASES)
def test_imex_converges_to_the_dae_with_order_one(case, method):
    def scheme(steps, dt):
        return ek.solve(case.problem, case.ensemble, steps * dt, method=ek.IMEX(dt=dt))

    assert order(case, scheme, method) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("case", "method"), CASES)
def test_scaled_filter_converges_to_the_dae_with_order_one(case, method):
    def scheme(steps, dt):
        return ek.iterate(case.problem, case.ensemble, steps, dt, keep_every=steps)

    assert order(case, scheme, method) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", BOTH)
def test_moment_equations_hold_along_a_run_once_symmetrised(method):
    case = Case("hyperboloid")
    times = np.linspace(0, case.paper_step(case.ensemble), 101)
    run = ek.solve(case.problem, case.ensemble, times[-1], method=method, t_eval=times, rtol=1e-9)
    curvature, pull = case.matrix.T @ case.matrix / NOISE**2, case.data @ case.matrix / NOISE**2
    forces = run.multipliers * np.apply_along_axis(lambda u: case.normals(u)[0], 2, run.ensemble)
    first = -run.covariance @ (run.mean @ curvature - pull + forces.mean(axis=1))[:, :, None]
    moment = curvature @ run.second_moment - pull[:, None] * run.mean[:, None] + forces.mT @ run.ensemble / 6
    printed, change = simpson(-2 * run.covariance @ moment, x=times, axis=0), np.diff(run.second_moment[::100], axis=0)
    assert relative_error(simpson(first[:, :, 0], x=times, axis=0), run.mean[-1] - run.mean[0]) < 1e-6
    assert relative_error((printed + printed.T) / 2, change) < 1e-6
    assert relative_error(printed, change) > 0.1


def test_the_equation_for_the_spread_holds_along_a_run():
    assert theory.moment_defects(0, 6, 16, "dop853")["spread"] < 1e-4


def test_the_moments_do_not_close_for_the_dae_or_the_kinetic_equation():
    assert theory.closure(0) > 0.01 and field.closure(0) > 0.01


def test_the_longest_step_allowed_is_stable_and_grows_so_that_adapting_saves_steps():
    assert max(theory.step_rule(0, 12, 16).values()) < 1


def test_some_steady_state_with_a_definite_covariance_is_a_kkt_point():
    result = theory.spread_steady_state(0)
    assert result["members"] < 1e-6 and result["definite"] > 0.01


def test_some_steady_mean_meets_its_kkt_condition_without_being_feasible():
    result = theory.spread_steady_state(0)
    assert result["mean"] < 1e-6 and result["violation"] > 0.01


@pytest.mark.parametrize("method", marked("ida", "dop853", "imex"))
def test_a_steady_state_with_a_definite_covariance_is_a_kkt_point(method):
    problem, members, optimum = sphere(2.0)
    method, options = (ek.IMEX(step_fraction=0.5), {}) if method == "imex" else (method, {"rtol": 1e-9})
    run = ek.solve(problem, members, 1500.0, method=method, inflation=1.0, **options)
    assert_allclose(run.ensemble[-1], np.tile(optimum, (8, 1)), atol=1e-8)
    assert_allclose(run.multipliers[-1], 1.0, atol=1e-7)
    assert run.kkt_residual(problem, refit=False)[-1].max() < 1e-7
    assert run.kkt_residual_of_mean(problem, refit=False)[-1] < 1e-7


def test_a_steady_state_with_a_singular_covariance_need_not_be_a_kkt_point():
    problem, members, _ = sphere(2.0, members=3)
    run = ek.solve(problem, members, 1e8, method="dop853")
    assert run.spread[-1] < 1e-7
    assert run.kkt_residual(problem)[-1].min() > 0.01
    assert run.kkt_residual_of_mean(problem)[-1] > 0.01


@pytest.mark.parametrize("method", ALL)
def test_two_members_in_one_dimension_do_not_collapse(method):
    problem = ek.Problem([[1.5]], [1.0], noise_std=1.0, constraint=ek.QuadraticEquality([2.0], [1.0]))
    roots = np.array([[0.0], [-1.0]])
    with pytest.warns(UserWarning, match="Nothing can move"):
        run = ek.solve(problem, roots, 1e3, method=method)
    assert_allclose(run.spread, 0.25)
    assert_allclose(run.multipliers[-1], 1.5 * (1 - 1.5 * roots) / (2 * roots + 1))
    assert_allclose(run.kkt_residual(problem, refit=False), 0, atol=1e-12)
    assert_allclose(run.constraint_at_mean, -0.25)


def test_two_members_do_not_collapse_in_the_full_space_and_rest_where_the_paper_says():
    result, (case, roots) = theory.counterexample(0), cases.line(0)
    assert result["spread"] == pytest.approx(1) and result["formulas"] < 1e-6
    with pytest.warns(UserWarning, match="Nothing can move"):
        run = ek.solve(cases.as_problem(case), roots, 1.0, method="dop853")
    assert_allclose(run.multipliers[-1], result["multipliers"], rtol=1e-6)


@pytest.mark.parametrize("case", [spread.plane, spread.cylinder])
def test_spread_falls_while_the_members_own_multipliers_are_all_zero(case):
    result = spread.follow(case, 0)
    assert_allclose([result["least"], result["largest"]], 0, atol=1e-10)
    assert result["growth"] < 0


def test_spread_falls_at_an_instant_when_the_members_own_multipliers_are_equal_and_positive():
    result = spread.follow(spread.parabola, 0)
    assert result["first least"] == pytest.approx(1) and result["first gap"] < 1e-10
    assert result["first growth"] < 0
    assert result["gap"] > 0.01


def test_spread_can_grow_when_the_members_own_multipliers_are_equal_and_negative():
    result = spread.follow(spread.ellipse, 0)
    assert result["gap"] < 1e-10 and result["largest"] < 0
    assert result["growth"] > 0.01


def test_spread_can_fall_or_grow_when_the_multipliers_differ():
    near, far = spread.follow(spread.near_side, 0), spread.follow(spread.far_side, 0)
    assert min(near["gap"], far["gap"]) > 0.01
    assert near["growth"] < 0 < far["growth"]


def test_residual_vanishes_on_a_convex_feasible_set_only_if_the_members_span_it():
    assert spread.residual(spread.plane, 0) < 1e-6 < spread.residual(spread.thin_plane, 0)


def test_the_moments_of_the_multipliers_change_along_the_dae_unlike_in_the_kinetic_equation():
    assert field.multiplier_change(0) > 0.01


def test_a_dirac_is_steady_at_any_feasible_point_and_to_a_higher_order_at_a_kkt_point():
    result = field.dirac(0)
    assert (result["feasible"], result["kkt"]) == pytest.approx((2, 3), abs=0.1)


def test_a_dirac_at_an_infeasible_point_is_no_solution():
    assert field.dirac(0)["defect"] == pytest.approx((2**2 - 1) / 2)


def test_not_every_steady_state_of_the_kinetic_equation_is_a_dirac():
    assert field.mixture(0) < 1e-6


def test_the_one_dimensional_moment_bound_holds_only_with_two_signs_changed():
    excess = field.moment_bound(0)
    assert excess["constraint"] < 1e-10
    assert excess["corrected rate"] < 0 < excess["printed rate"] and excess["reversed rate"] < 0
    assert excess["corrected mean"] < 0 < excess["printed mean"]


def test_the_printed_modulus_bounds_the_mean_once_epsilon_is_small():
    assert field.moment_bound(0, field.SHARES[-1:])["printed modulus"] < 0


def test_the_one_dimensional_mean_is_bounded_by_the_constraint_alone():
    assert 0.01 < field.mean_between_roots(0) <= 1


@pytest.mark.parametrize("prior", ["white", "bridge"])
def test_far_from_feasible_is_measured_against_draws_that_ignore_the_constraint(prior):
    setup = ek.problems.elliptic("nonconvex", members=2, dimension=16)
    draws = np.random.default_rng(0).standard_normal((40_000, 17))
    walks = np.sqrt(np.pi / 17) * draws.cumsum(axis=1)
    samples = draws[:, :-1] if prior == "white" else walks[:, :-1] - walks[:, -1:] * setup.grid / np.pi
    sampled = np.sqrt(np.square(setup.problem.constraint_values(samples)).mean())
    # The sample's own standard error is below 1%.
    assert experiments.free_violation(setup, prior) == pytest.approx(sampled, rel=0.03)


@pytest.mark.ida
def test_the_non_convex_ensemble_is_wider_and_its_mean_infeasible_but_near_the_constraint():
    convex, other = (experiments.summary(kind, 40, "white", 0) for kind in ("convex", "nonconvex"))
    assert other["final spread"] > convex["final spread"]
    assert other["violation"] > 1e-6 and other["offset"] < 0.1


@pytest.mark.ida
def test_spread_rises_for_a_while_in_the_convex_experiment_with_white_noise():
    result = experiments.summary("convex", 40, "white", 0)
    assert result["rise"] > 1e-4 and result["least"] < 0


def test_a_rerun_replaces_one_table_of_the_page_and_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("### A\n\nNo table.\n\n### B\n\nText.\n\n| old |\n| --- |\n\nMore.\n", encoding="utf-8")
    tables.replace_table(page, "B", "| new |\n")
    assert page.read_text(encoding="utf-8") == "### A\n\nNo table.\n\n### B\n\nText.\n\n| new |\n\nMore.\n"
    with pytest.raises(SystemExit, match="no table"):
        tables.replace_table(page, "A", "| new |\n")


@pytest.mark.parametrize("method", ALL)
def test_spread_decreases_under_a_shared_nonnegative_multiplier(method):
    problem, members, _ = sphere(3.0)
    method = ek.IMEX(step_fraction=0.1) if method == "imex" else method
    history = ek.solve(problem, members, 1e3, method=method, multipliers="shared").history
    assert history.multiplier_min.min() > 0
    assert (np.diff(history.spread) < 0).all()


def test_spread_can_grow_under_a_shared_negative_multiplier():
    problem, members, _ = sphere(-3.0)
    history = ek.solve(problem, members, 0.1, method="dop853", multipliers="shared").history
    assert history.multiplier_max.max() < 0
    assert (np.diff(history.spread) > 0).all()


def test_residual_vanishes_under_a_shared_nonnegative_multiplier():
    problem, members, optimum = sphere(3.0)
    assert ek.solve(problem, members, 1e8, method="dop853", multipliers="shared").residual(optimum)[-1] < 1e-7


def test_moments_converge_like_one_over_the_root_of_the_ensemble_size():
    setup = ek.problems.circle(members=5000)
    options = {"sizes": (25, 2500), "repeats": 48, "method": "dop853", "rtol": 1e-4}
    summary = ek.studies.large_ensemble_limit(setup.problem, setup.ensemble, 0.1, **options).summary
    assert summary["mean_rate"] == pytest.approx(-0.5, abs=0.1)
    assert summary["covariance_rate"] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("method", BOTH)
def test_shared_multiplier_run_matches_its_exact_covariance(method):
    case, times = Case("hyperboloid"), np.linspace(0, 1, 201) ** 3
    run = ek.solve(case.problem, case.ensemble, 1.0, method=method, multipliers="shared", t_eval=times, rtol=1e-9)
    impulse = simpson(run.multipliers[:, 0, 0] * 3 * np.cbrt(times) ** 2, x=np.cbrt(times))
    gained = case.matrix.T @ case.matrix / NOISE**2 + impulse * np.diag(DIAGONALS["hyperboloid"])
    exact = np.linalg.inv(np.linalg.inv(np.cov(case.ensemble.T, bias=True)) + 2 * gained)
    assert relative_error(run.covariance[-1], exact) < 1e-6
