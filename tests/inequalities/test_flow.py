"""The flow with inequalities, against a solution that shares no code with it, and against known optima."""

import inequality_problems as random
import numpy as np
import optima
import pytest
from bounded import CASES, SAMPLES, fenced, nearest_to, settle, solved
from methods import ADAPTIVE, marked
from scipy.optimize import nnls

import enkf_dae as ek

MAIN = marked("ida", "dop853")


def every_multiplier(run):
    return np.hstack([run.multipliers[-1], run.inequality_multipliers[-1], run.bound_multipliers[-1]])


def relative_error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("seed", [2, 6])
@pytest.mark.parametrize("method", MAIN)
def test_the_error_is_within_ten_rtol(method, seed, rtol):
    draw, members, multipliers = solved(seed)
    run = ek.solve(
        random.as_problem(ek, draw), draw.U0, draw.t_final, method=method, rtol=rtol, inflation=draw.inflation
    )
    together = (multipliers[:, 1] > 0) & multipliers[:, 3:].any(axis=1)
    assert together.any()
    assert relative_error(run.ensemble[-1], members) < 10 * rtol
    assert relative_error(every_multiplier(run), multipliers) < 1e3 * rtol


@pytest.mark.parametrize("method", ADAPTIVE)
def test_every_method_follows_the_same_flow(method):
    draw = solved(2)[0]
    early = random.replace(draw, t_final=2 * draw.tau)
    run = ek.solve(
        random.as_problem(ek, draw), draw.U0, early.t_final, method=method, rtol=1e-4, inflation=draw.inflation
    )
    assert run.history.active_inequalities.max() > 0
    assert relative_error(run.ensemble[-1], random.reference(early, 1e-8)[0]) < 1e-3


@pytest.mark.ida
@pytest.mark.parametrize("options", [{"formulation": "complementarity"}, {"log_time": False}])
def test_neither_the_formulation_nor_the_clock_changes_the_flow(options):
    draw, members, _ = solved(2)
    run = ek.solve(
        random.as_problem(ek, draw), draw.U0, draw.t_final, method=ek.IDA(**options), inflation=draw.inflation
    )
    assert relative_error(run.ensemble[-1], members) < 1e-5


@pytest.mark.parametrize("method", MAIN)
def test_every_output_is_feasible_even_at_a_loose_tolerance(method):
    draw = solved(6)[0]
    problem = random.as_problem(ek, draw, fenced(draw.model, draw.lower, draw.upper))
    times = draw.tau * np.geomspace(0.1, 1e4, 12)
    run = ek.solve(problem, draw.U0, times[-1], method=method, rtol=1e-3, t_eval=times, dense_output=True)
    members = run.ensemble.reshape(-1, draw.U0.shape[1])
    values, between = draw.rows(members)[0], run.at(times[1:] * 0.7)
    assert values[:, 3:].max() <= 0 and values[:, 1:3].max() < 1e-10 and np.abs(values[:, 0]).max() < 1e-10
    assert ((draw.lower <= between) & (between <= draw.upper)).all()
    assert run.inequality_multipliers.min() >= 0


def test_a_member_nears_a_bound_no_faster_than_the_third_power_of_time():
    problem, members = nearest_to([-50, 1, 1], bounds=(0, np.inf))
    tau = ek.EnsembleDAE(problem, members).tau
    run = ek.solve(problem, members, 3 * tau, method="dop853", rtol=1e-9)
    shares = run.ensemble[-1, :, 0] / members[:, 0] * 4**3
    assert shares.min() == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("method", MAIN)
def test_bounds_that_never_act_change_nothing(method):
    sphere = ek.QuadraticEquality(np.ones(3), c=-0.5)
    free, members = nearest_to([1, 2, 1], constraint=sphere)
    plain, boxed = (
        ek.solve(problem, members, 20, method=method, rtol=1e-9)
        for problem in (free, nearest_to([1, 2, 1], constraint=sphere, bounds=(-50, 50))[0])
    )
    assert np.abs(boxed.ensemble - plain.ensemble).max() < 1e-8
    assert not boxed.bound_multipliers.any() and not plain.bound_multipliers.any()
    assert plain.inequality_multipliers.shape == (2, 9, 0)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("width", [1.0, 1e-3])
def test_no_function_is_run_outside_the_bounds(width, given):
    lower, upper = np.zeros(3), np.array([1.0, width, 1.0])

    def fence(function, wanted=True):
        return fenced(function, lower, upper) if wanted else None

    problem = ek.Problem(
        fence(lambda u: u + u**3),
        [-1, 3, 2],
        noise_std=1.0,
        forward_jac=fence(lambda u: np.diag(1 + 3 * u**2), given),
        vectorized=True,
        constraint=ek.NonlinearInequality(
            fence(lambda u: u[..., 2] ** 2 + u[..., 0] - 0.25),
            fence(lambda u: [1, 0, 2 * u[2]], given),
            vectorized=True,
        ),
        bounds=(lower, upper),
    )
    members = problem.project(0.3 + 0.3 * SAMPLES[:5])
    run = settle(problem, members, rtol=1e-4, inflation_std=0.3)
    assert run.converged and run.estimate == pytest.approx([0, width, 0.5], abs=1e-5)
    assert run.kkt_residual(problem)[-1].max() < 1e-3
    assert ek.studies.index_diagnostics(problem, run).summary["active_inequalities"] == 3
    assert ek.iterate(problem, members, 3).success


@pytest.mark.long
@pytest.mark.ida
@pytest.mark.parametrize("name", ["HS11", "HS22", "HS32", "HS53"])
def test_all_members_reach_a_published_optimum(name):
    run = optima.follow(CASES[name], seed=0)
    assert run.converged and optima.distances(CASES[name], run.ensemble[-1]).max() < 1e-6


@pytest.mark.long
@pytest.mark.ida
def test_non_negative_least_squares_matches_scipy():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((9, 6)), rng.standard_normal(9)
    problem, best = ek.Problem(matrix, data, noise_std=0.5, bounds=(0, np.inf)), nnls(matrix, data)[0]
    run = settle(problem, problem.project(rng.standard_normal((12, 6))))
    assert 0 < np.count_nonzero(best) < 6
    assert run.converged and np.abs(run.ensemble[-1] - best).max() < 1e-6
    assert np.abs(run.bound_multipliers[-1] - (data - matrix @ best) @ matrix / 0.25).max() < 1e-5
    assert run.kkt_residual(problem, refit=False)[-1].max() < 1e-5 < run.kkt_residual(problem)[0].min()


CORNER = ek.LinearInequality([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [1, 1, 0]], [1, 1, 1, 3, 2])
DEGENERATE = {
    "repeated rows": ([2, 0, 0], {"constraint": ek.LinearInequality([[1, 0, 0], [2, 0, 0]], [1, 2])}, [1, 0, 0]),
    "a row that repeats a bound": (
        [2, 0, 0],
        {"constraint": ek.LinearInequality([1, 0, 0], 1), "bounds": (-5, 1)},
        [1, 0, 0],
    ),
    "more rows than directions": ([2, 3, 4], {"constraint": CORNER}, [1, 1, 1]),
    "a zero multiplier": ([1, 2, 0], {"bounds": (-5, 1)}, [1, 1, 0]),
    "a fixed unknown": ([2, 2, 0], {"bounds": ([0.5, -5, -5], [0.5, 1, 5])}, [0.5, 1, 0]),
    "opposite rows": (
        [2, 0, 0],
        {"constraint": ek.LinearInequality([[1, 1, 0], [-1, -1, 0]], [1, -1])},
        [1.5, -0.5, 0],
    ),
    "a simplex": ([1, 0.5, -1], {"constraint": ek.LinearEquality([1, 1, 1], 1), "bounds": (0, 1)}, [0.75, 0.25, 0]),
    "the outside of a ball": ([0.1, 0, 0], {"constraint": ek.QuadraticInequality(-np.ones(3), c=0.5)}, [1, 0, 0]),
}


@pytest.mark.long
@pytest.mark.ida
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_rows_do_no_harm(name):
    target, limits, best = DEGENERATE[name]
    problem, members = nearest_to(target, **limits)
    run = settle(problem, members)
    assert run.converged and np.abs(run.ensemble[-1] - best).max() < 1e-5
    assert run.kkt_residual(problem)[-1].max() < 1e-5


@pytest.mark.ida
def test_members_that_start_on_a_bound_stay_there_or_leave():
    problem = nearest_to([-1, 2, 1], bounds=(0, np.inf))[0]
    run = settle(problem, np.maximum(SAMPLES, 0))
    assert run.converged and np.abs(run.ensemble[-1] - [0, 2, 1]).max() < 1e-6
    assert run.bound_multipliers[-1] == pytest.approx(np.tile([-1, 0, 0], (9, 1)), abs=1e-5)


@pytest.mark.ida
def test_merging_on_a_bound_that_pulls_is_not_convergence():
    problem = nearest_to([1, 2, 1], bounds=(0, np.inf))[0]
    run = settle(problem, np.abs(SAMPLES) * [0, 1, 1])
    assert not run.converged and "u[0]" in run.message


def dae_near_its_start(seed, **options):
    draw = solved(seed)[0]
    dae = ek.EnsembleDAE(random.as_problem(ek, draw), draw.U0, inflation=draw.inflation, **options)
    return draw, dae, dae.z0 + 1e-4 * np.sin(np.arange(dae.size)) * np.abs(dae.z0)


def test_the_residual_holds_the_multipliers_of_the_reference():
    draw, dae, _ = dae_near_its_start(2)
    active = np.zeros(draw.rows(draw.U0)[0].shape, bool)
    active[:, 0] = True
    exact = random.velocity(draw, 0.0, draw.U0, active)[1]
    assert dae.size - dae.n_differential == exact.size and exact[:, 3:].any()
    assert np.abs(dae.residual(0, dae.z0, dae.zp0)).max() < 1e-10 * np.abs(dae.zp0).max()
    for state in (dae.z0, dae.z0[: dae.n_differential]):
        rows, bounds = dae.unpack_inequalities(state, 0.0)
        assert relative_error(np.hstack([dae.unpack(state, 0.0)[1], rows]), exact[:, :3]) < 1e-8
        assert relative_error(bounds, exact[:, 3:] @ draw.rows(draw.U0)[1][0, 3:]) < 1e-8
    with pytest.raises(ValueError, match="depend on the time"):
        dae.unpack(dae.z0[: dae.n_differential])


@pytest.mark.parametrize("seed", [0, 2, 6])
def test_the_jacobians_match_differences(seed):
    _, dae, z = dae_near_its_start(seed, log_time=True)
    v, h, cj, n = np.cos(np.arange(dae.size) ** 2), 1e-6, 3.0, dae.n_differential
    ahead, behind = (dae.residual(0.01, z + step * v, dae.zp0 + step * cj * v) for step in (h, -h))
    matrix = dae.jacobian(0.01, z, cj)
    assert relative_error(matrix @ v, (ahead - behind) / (2 * h)) < 1e-6
    assert relative_error(dae.jacobian_product(0.01, z, cj, v), matrix @ v) < 1e-10
    ahead, behind = (dae.rhs(0.01, z[:n] + step * v[:n]) for step in (h, -h))
    assert relative_error(dae.rhs_jacobian(0.01, z[:n]) @ v[:n], (ahead - behind) / (2 * h)) < 1e-6
    guess = dae.precondition(0.01, z, 1e5, dae.jacobian_product(0.01, z, 1e5, v))
    assert relative_error(guess[:n], v[:n]) < 1e-2


@pytest.mark.long
@pytest.mark.ida
def test_rows_that_touch_at_the_optimum_do_not_stall_the_run():
    outside = ek.QuadraticInequality([-2, -2, 0], c=1)
    problem = nearest_to([0, 0, 0], constraint=outside, bounds=([1, -9, -9], 9))[0]
    with pytest.warns(UserWarning, match="could not be honoured"):
        run = settle(problem, problem.project(1 + 0.3 * SAMPLES))
    assert run.status == "steady" and np.abs(run.ensemble[-1] - [1, 0, 0]).max() < 1e-6
