"""``verify=True`` against references that share no code with the package. validation/error_bounds.py has the sweep."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import error_bounds
import numpy as np
import pytest
import random_problems
import small
from methods import ADAPTIVE, marked
from numpy.testing import assert_array_equal
from reference import Reference, for_quadratic

import enkf_dae as ek

PROBLEM, START = small.setup()
REFERENCE = for_quadratic(PROBLEM, small.NOISE)
CURVED = Reference(small.model, small.DATA, small.NOISE**2, lambda u: u)
QUICK = {"method": "dop853", "rtol": 1e-4, "verify": True}


def assert_bounded(solution, reference=REFERENCE, start=START):
    members, multipliers = reference.solve(start, solution.t)
    assert (np.abs(solution.ensemble - members).max(axis=1) <= solution.error).all()
    assert (np.abs(solution.multipliers - multipliers).max(axis=1) <= solution.multiplier_error).all()


def assert_within(solution, rtol):
    assert (solution.error <= rtol * (np.abs(solution.ensemble).max(axis=1) + solution.ensemble.std(axis=1))).all()


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_bounds_hold_at_every_output_and_meet_the_tolerance(method):
    solution = ek.solve(PROBLEM, START, 2.0, method=method, rtol=1e-3, t_eval=[0, 0.01, 0.3, 2], verify=True)
    assert (solution.error.shape, solution.multiplier_error.shape) == ((4, 4), (4, 1))
    assert_bounded(solution)
    assert_within(solution, 1e-3)
    assert solution.warnings == []
    assert solution.options["rtol"] == 1e-3


@pytest.mark.parametrize("method", marked("ida"))
@pytest.mark.parametrize(("seed", "rtol"), [(4, 1e-6), (17, 1e-9), (2, 1e-3), (3, 1e-4)])
def test_a_part_of_the_sweep(method, seed, rtol):
    case = random_problems.make(seed)
    row = error_bounds.judge(
        random_problems.as_problem(ek, case), case, error_bounds.references(random_problems, case, None), method, rtol
    )
    assert row["plain"] <= 10
    assert max(row["members"], row["multipliers"]) <= 1
    assert not row["silent"]


def test_a_plain_run_has_no_bounds():
    solution = ek.solve(PROBLEM, START, 1.0, method="dop853")
    assert (solution.error, solution.multiplier_error) == (None, None)


def test_imex_is_verified_by_halving():
    solution = ek.solve(PROBLEM, START, 2.0, method=ek.IMEX(step_fraction=0.25), t_eval=[0, 0.5, 2], verify=True)
    assert_bounded(solution)
    assert solution.error.max() < 20 * np.abs(solution.ensemble - REFERENCE.solve(START, solution.t)[0]).max()


def test_imex_is_verified_over_less_than_one_step():
    solution = ek.solve(PROBLEM, START, 1e-3, method="imex", verify=True)
    assert_bounded(solution)
    assert solution.warnings == []


def circle(count, inflation):
    """Return the README's problem, a start, and its reference."""
    problem = ek.Problem(np.eye(2), [0.9, 1.2], noise_std=0.1, constraint=ek.QuadraticEquality(np.ones(2), c=-0.5))
    start = problem.project(np.random.default_rng(0).normal([1.0, 0.5], 0.3, (count, 2)))
    return problem, start, for_quadratic(problem, 0.1, inflation)


def test_imex_runs_that_were_halved_to_the_same_steps_prove_nothing():
    problem, start, reference = circle(10, 0.1)
    solution = ek.solve(problem, start, 2, method="imex", inflation=0.1, t_eval=np.geomspace(1e-5, 2, 25), verify=True)
    assert_bounded(solution, reference, start)


@pytest.mark.parametrize("method", ["dop853", "lsoda"])
def test_runs_that_a_loose_atol_made_alike_prove_nothing(method):
    problem, start, reference = circle(5, 0.0)
    with warnings.catch_warnings(action="ignore"):
        solution = ek.solve(problem, start, 2, method=method, atol=0.1, verify=True)
    if solution.error is None:
        assert "not verified" in solution.message
    else:
        assert_bounded(solution, reference, start)


def test_a_tolerance_below_rounding_is_said_to_be_unverified():
    with pytest.warns(UserWarning, match="could not be verified"):
        solution = ek.solve(PROBLEM, START, 1.0, method="dop853", rtol=1e-13, verify=True)
    assert solution.error.max() < 1e-11


@pytest.mark.parametrize("by_misfit", [True, False])
def test_the_bound_is_for_the_time_at_which_a_rule_stopped(by_misfit):
    level = ek.solve(PROBLEM, START, 0.37, method="dop853").misfit[-1]
    rule = ek.Discrepancy(level) if by_misfit else ek.Event(lambda t, members: t - 0.37)
    solution = ek.solve(PROBLEM, START, 100.0, stop=rule, **QUICK)
    assert solution.t[-1] == pytest.approx(0.37, rel=1e-3)
    assert_bounded(solution)


@pytest.mark.parametrize("method", ["imex", "dop853"])
def test_the_check_goes_on_past_its_own_crossing_of_the_weighted_level(method):
    circle = ek.problems.circle()
    problem = ek.Problem(np.eye(2), circle.truth, noise_std=0.1, constraint=circle.problem.constraints)
    options = {"method": method, "t_eval": np.geomspace(1e-3, 10, 100), "verify": True}
    weighted, plain = (
        ek.solve(problem, circle.ensemble, 10.0, stop=ek.Discrepancy(level), **options) for level in (None, 2 * 0.1**2)
    )
    assert weighted.status == "discrepancy"
    np.testing.assert_allclose(weighted.error, plain.error, rtol=1e-3)
    assert_bounded(weighted, Reference(np.eye(2), circle.truth, 0.1**2, lambda u: u), circle.ensemble)


def test_a_tolerance_that_is_not_verified_names_its_unknown():
    problem = ek.Problem(np.eye(2), [0.0, 1.0], noise_std=0.5, names=["offset", "gain"])
    start = np.random.default_rng(0).normal(size=(4, 2))
    with pytest.warns(UserWarning, match="the error of offset may reach"):
        ek.solve(problem, start, 100.0, inflation=1.0, **QUICK)


@pytest.mark.ida
def test_a_run_to_rest_is_verified_and_an_unknown_at_zero_needs_atol():
    problem = ek.Problem(np.eye(4), [2, 0, 4, 5**0.5], noise_std=0.5, constraint=small.SPHERE)
    options = {"inflation": 0.1, "stop": ek.SteadyState(), "verify": True}
    with pytest.warns(UserWarning, match=r"u\[1\].* ends at zero needs an atol"):
        ek.solve(problem, START, 1e8, **options)
    solution = ek.solve(problem, START, 1e8, atol=1e-7, **options)
    assert (solution.status, solution.converged, solution.warnings) == ("steady", True, [])
    assert (np.abs(solution.estimate - np.sqrt(2 / 25) * problem.data) <= solution.error[-1]).all()


def test_the_work_of_all_runs_is_counted_with_an_executor_too():
    model = small.Counted(small.model)
    with ThreadPoolExecutor(2) as pool:
        solution = ek.solve(small.setup(model)[0], START, 1.0, executor=pool, **QUICK)
    assert solution.stats.forward_evaluations == len(model.seen)
    assert_bounded(solution, CURVED)


@pytest.mark.parametrize("allowed", [300, 1500, 2500])
def test_a_budget_covers_the_check(allowed):
    model = small.Counted(small.model)
    with warnings.catch_warnings(action="ignore"):
        solution = ek.solve(small.setup(model)[0], START, 1e3, stop=ek.Budget(forward_evaluations=allowed), **QUICK)
    assert solution.status == "budget"
    assert len(model.seen) <= allowed
    if solution.error is None:
        assert "not verified" in solution.message
    else:
        assert_bounded(solution, CURVED)


def test_the_bounds_are_saved(tmp_path):
    solution = ek.solve(PROBLEM, START, 1.0, **QUICK)
    solution.save(tmp_path / "run.npz")
    again = ek.load(tmp_path / "run.npz")
    for name in ("error", "multiplier_error", "estimate", "converged", "warnings"):
        assert_array_equal(getattr(again, name), getattr(solution, name))


@pytest.mark.parametrize("share", [0.3, 0.85])
def test_an_interrupt_in_either_run_is_resumed(tmp_path, share):
    whole = ek.solve(small.setup(small.model)[0], START, 5.0, **QUICK).stats.forward_evaluations

    def model(u):
        if len(counted.seen) == int(share * whole):
            raise KeyboardInterrupt
        return small.model(u)

    counted = small.Counted(model)
    problem, options = small.setup(counted)[0], QUICK | {"checkpoint": tmp_path / "run.npz", "t_eval": [0, 1, 5]}
    with pytest.raises(KeyboardInterrupt) as stopped:
        ek.solve(problem, START, 5.0, **options)
    assert stopped.value.solution.error is None
    assert not stopped.value.solution.success
    solution = ek.solve(problem, START, 5.0, **options)
    assert_bounded(solution, CURVED)
    assert len(counted.seen) < 1.25 * whole
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]
    assert_array_equal(ek.solve(problem, START, 5.0, **options).error, solution.error)


def test_a_verified_checkpoint_can_be_extended(tmp_path):
    ek.solve(PROBLEM, START, 1.0, checkpoint=tmp_path / "run.npz", **QUICK)
    longer = ek.solve(PROBLEM, START, 3.0, checkpoint=tmp_path / "run.npz", **QUICK)
    assert longer.t[-1] == 3
    assert_bounded(longer)


def test_a_plain_checkpoint_is_not_passed_off_as_verified(tmp_path):
    ek.solve(PROBLEM, START, 1.0, method="dop853", rtol=1e-4, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="verify"):
        ek.solve(PROBLEM, START, 1.0, checkpoint=tmp_path / "run.npz", **QUICK)


def test_a_failed_run_has_no_bounds():
    solution = ek.solve(PROBLEM, START, 1e3, method=ek.DOP853(max_steps=3), verify=True, on_failure="return")
    assert (solution.status, solution.error, solution.converged) == ("step_limit", None, False)


def test_verify_must_be_a_bool():
    with pytest.raises(TypeError, match="verify"):
        ek.solve(PROBLEM, START, 1.0, verify="no")


def test_a_bound_exceeds_the_tolerance_of_the_finer_run_even_if_both_took_the_same_steps():
    method = ek.SciPy("DOP853", max_step=0.01)
    solution = ek.solve(PROBLEM, START, 0.1, method=method, rtol=1e-3, verify=True)
    assert (solution.error[-1] >= 3e-5 * START.std(axis=0)).all()


@pytest.mark.parametrize("t_final", [0.04, 0.05, 0.06, 0.07])
def test_the_bound_follows_the_gain_of_a_stiff_flow_on_the_multipliers(t_final):
    """Stability sets the steps here, so the two runs are about as wrong as each other."""
    problem = ek.Problem(small.MATRIX, small.MATRIX @ START.mean(axis=0), noise_std=0.005, constraint=small.SPHERE)
    solution = ek.solve(problem, START, t_final, inflation=0.1, **QUICK)
    assert_bounded(solution, for_quadratic(problem, 0.005, 0.1))
