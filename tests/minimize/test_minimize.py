"""`minimize`, against published optima and SciPy. Model runs are counted, since they are exact."""

from concurrent.futures import ThreadPoolExecutor

import nist
import numpy as np
import optima
import pytest
import simulators
from bounded import CASES, SAMPLES, fenced, nearest_to
from scipy.optimize import least_squares, nnls
from small import Counted

import enkf_dae as ek

TIMES = np.linspace(0, 4, 20)
START = np.random.default_rng(0).normal([1.5, 1.0], 0.2, (3, 2))


def decay(u):
    return u[0] * np.exp(-u[1] * TIMES)


def decay_jac(u):
    return np.column_stack([decay([1, u[1]]), -TIMES * decay(u)])


DATA = np.random.default_rng(1).normal(decay([2, 0.7]), 0.01)
BEST = least_squares(lambda u: decay(u) - DATA, [2, 0.7], decay_jac, xtol=1e-15, ftol=1e-15, gtol=1e-15)
COVARIANCE = 1e-4 * np.linalg.inv(BEST.jac.T @ BEST.jac)


def fit(model=decay, start=START, options=None, **problem):
    return ek.minimize(ek.Problem(model, DATA, noise_std=0.01, **problem), start, **options or {})


@pytest.mark.parametrize("name", CASES)
def test_a_published_optimum_is_found_without_leaving_the_bounds(name):
    case, size = CASES[name], len(CASES[name].start)
    model = Counted(fenced(case.residual, *optima.limits(case)))
    problem = optima.as_problem(case, model)
    run = ek.minimize(
        problem, problem.project(case.start + 0.1 * np.random.default_rng(0).normal(size=(size + 1, size)))
    )
    assert run.converged and optima.distances(case, run.ensemble[-1]).max() < 1e-6
    assert run.stats.forward_evaluations == len(model.seen) <= (400 if case.flat or name == "HS38" else 70)
    assert run.kkt_residual(problem)[-1].max() < 1e-5


@pytest.mark.parametrize(("jac", "most"), [(None, 50), (decay_jac, 16)])
def test_a_fit_has_scipys_estimate_and_covariance(jac, most):
    run = fit(forward_jac=jac)
    assert run.converged and not run.warnings and run.stats.forward_evaluations <= most
    assert run.estimate == pytest.approx(BEST.x, rel=1e-8)
    assert run.parameter_covariance == pytest.approx(COVARIANCE, rel=1e-6)
    assert run.standard_errors**2 == pytest.approx(COVARIANCE.diagonal(), rel=1e-6)
    assert (run.chi_square, run.degrees_of_freedom) == (pytest.approx(2e4 * BEST.cost), 18)
    assert run.prediction.mean == pytest.approx(decay(run.estimate), rel=1e-12)


def test_a_wrong_jacobian_is_refused():
    with pytest.raises(ValueError, match="forward_jac disagrees"):
        fit(forward_jac=lambda u: decay_jac(u) * [1, 1.01])


@pytest.mark.parametrize(("units", "shift"), [([1e-9, 1e7], 0.0), ([1, 1], 1e5)])
def test_units_and_offsets_do_not_matter(units, shift):
    run = fit(lambda u: decay((u - shift) / units), START * units + shift)
    assert run.converged and (run.estimate - shift) / units == pytest.approx(BEST.x, rel=1e-5)
    assert (run.standard_errors / units) ** 2 == pytest.approx(COVARIANCE.diagonal(), rel=1e-3)


@pytest.mark.parametrize("spread", [0.0, 1e-10, 1e-5])
def test_a_narrow_start_or_an_earlier_result_will_do(spread):
    run = fit(start=[1.5, 1.0] + spread * SAMPLES[:3, :2])
    assert run.converged and run.estimate == pytest.approx(BEST.x, rel=1e-6)
    assert fit(start=run.ensemble[-1]).estimate == pytest.approx(BEST.x, rel=1e-6)


@pytest.mark.parametrize("linear", [True, False])
def test_a_prior_and_correlated_noise_give_the_gaussian_posterior(linear):
    rng = np.random.default_rng(0)
    matrix, data, noise = rng.normal(size=(5, 3)), rng.normal(size=5), 0.1 * (np.eye(5) + 0.5)
    forward = matrix if linear else lambda u: matrix @ u
    run = ek.minimize(ek.Problem(forward, data, noise_cov=noise, prior_mean=[1, 2, 3], prior_std=2.0), SAMPLES)
    covariance = np.linalg.inv(matrix.T @ np.linalg.solve(noise, matrix) + np.eye(3) / 4)
    mean = covariance @ (matrix.T @ np.linalg.solve(noise, data) + np.array([1, 2, 3]) / 4)
    miss = matrix @ mean - data
    assert run.estimate == pytest.approx(mean) and run.parameter_covariance == pytest.approx(covariance)
    assert run.chi_square == pytest.approx(miss @ np.linalg.solve(noise, miss) + np.sum((mean - [1, 2, 3]) ** 2) / 4)
    assert run.degrees_of_freedom == 5


def test_errors_lie_within_the_active_constraints():
    problem, members = nearest_to([0.9, 1.2, -1], constraint=ek.QuadraticEquality(np.ones(3), c=-0.5), bounds=(0, 9))
    run = ek.minimize(problem, members)
    assert run.converged and run.estimate == pytest.approx([0.6, 0.8, 0], abs=1e-9)
    assert run.parameter_covariance == pytest.approx(np.outer([0.8, -0.6, 0], [0.8, -0.6, 0]), abs=1e-8)
    assert run.multipliers[-1, 0] == pytest.approx([0.5]) and run.bound_multipliers[-1, 0] == pytest.approx([0, 0, -1])
    assert run.degrees_of_freedom == 2 and run.standard_errors[2] == 0


def test_non_negative_least_squares_matches_scipy_in_a_few_steps():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((60, 40)), rng.standard_normal(60)
    problem, best = ek.Problem(matrix, data, noise_std=1.0, bounds=(0, np.inf)), nnls(matrix, data)[0]
    run = ek.minimize(problem, problem.project(rng.standard_normal((41, 40))))
    assert run.converged and run.stats.steps < 6 and run.estimate == pytest.approx(best, abs=1e-9)
    assert run.bound_multipliers[-1, 0] == pytest.approx((data - matrix @ best) @ matrix, abs=1e-8)


def test_probes_fit_into_the_corner_of_a_simplex():
    def model(u):
        assert abs(u.sum() - 1) < 1e-12 and u.min() >= 0
        return u + u**3

    problem = ek.Problem(model, [3, -1, -1], noise_std=1, constraint=ek.LinearEquality([1, 1, 1], 1), bounds=(0, 1))
    run = ek.minimize(problem, problem.project(0.3 + 0.3 * SAMPLES[:3]))
    assert run.converged and run.estimate == pytest.approx([1, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("model", "free"),
    [
        (lambda u: decay(u[:2]), [False, False, True]),
        (lambda u: decay([u[0] * u[2], u[1]]), [True, False, True]),
        (lambda u: decay([u[0], u[1] + u[2]]), [False, True, True]),
    ],
)
def test_unknowns_that_the_data_do_not_determine_are_named(model, free):
    run, known = fit(model, [1.5, 0.5, 0.8] + 0.1 * SAMPLES), free.index(False)
    assert np.isinf(run.standard_errors).tolist() == free and run.degrees_of_freedom == 18
    assert (
        run.converged and f"do not determine {', '.join(f'u[{i}]' for i in np.flatnonzero(free))}," in run.warnings[0]
    )
    assert run.standard_errors[known] ** 2 == pytest.approx(COVARIANCE[known, known], rel=1e-4)
    assert np.isnan(run.parameter_covariance[known, 2]) and run.parameter_covariance[2, 2] == np.inf


def test_a_plateau_is_not_convergence():
    run = ek.minimize(ek.Problem(lambda u: [min(u[0], 1.0), u[1]], [2, 1], noise_std=1), 0.1 * SAMPLES[:3, :2])
    assert not run.converged and "plateau" in run.warnings[0]


def test_few_members_keep_to_their_span_and_say_so():
    run = ek.minimize(ek.Problem(lambda u: u, [1, 2, 3], noise_std=1), SAMPLES[:3])
    axes = (SAMPLES[1:3] - SAMPLES[0]).T
    assert run.estimate == pytest.approx(SAMPLES[0] + axes @ np.linalg.lstsq(axes, [1, 2, 3] - SAMPLES[0])[0])
    assert not run.converged and "span" in run.warnings[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spoil", ["in_float32", "through_text", "with_noise", "failing"])
def test_a_spoiled_model_ends_near_the_clean_optimum(spoil, seed):
    data, members, best = simulators.predator_fit(seed)
    problem = ek.Problem(getattr(simulators, spoil)(simulators.predator_prey), data, noise_std=0.1)
    run = ek.minimize(problem, members, failed="resample")
    assert run.converged and run.stats.forward_evaluations <= 1000
    assert np.linalg.norm(best.jac @ (run.estimate - best.x)) < 0.3
    assert run.standard_errors**2 == pytest.approx(np.linalg.inv(best.jac.T @ best.jac).diagonal(), rel=0.2)
    assert ("were replaced" in run.message) == (spoil == "failing") == (run.stats.failed_runs > 0)
    assert "noise" in run.message or spoil != "with_noise"


def test_noise_that_hides_the_optimum_is_not_convergence():
    run = fit(simulators.with_noise(decay, 0.3))
    assert not run.converged and "noise" in run.message


@pytest.mark.long
def test_the_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        run = ek.minimize(ek.Problem(decay, rng.normal(decay([2, 0.7]), 0.05), noise_std=0.05), START)
        covered.append(np.abs(run.estimate - [2, 0.7]) < 1.96 * run.standard_errors)
    # That is three standard deviations of the binomial.
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.046)


def test_failures_stop_a_search_unless_they_are_forgiven_and_few():
    def dying(after):
        return lambda u: decay(u) if len(model.seen) <= after else 1 / 0

    model = Counted(dying(12))
    with pytest.raises(ZeroDivisionError):
        fit(model)
    model = Counted(dying(12))
    run = fit(model, options={"failed": "resample", "on_failure": "return"})
    assert run.status == "too_many_failures" and "ZeroDivisionError" in run.message and run.standard_errors is None


def test_a_step_into_a_region_without_values_is_shortened():
    run = ek.minimize(ek.Problem(np.log, [-4.0], noise_std=1), [[1.0], [1.2]])
    assert run.converged and run.estimate == pytest.approx(np.exp(-4))


def test_an_executor_gives_the_same_numbers_in_few_rounds():
    with ThreadPoolExecutor(2) as pool:
        run = fit(options={"executor": pool})
    assert np.array_equal(run.estimate, fit().estimate) and run.stats.rounds < 0.6 * run.stats.forward_evaluations


@pytest.mark.parametrize("random", [False, True])
def test_a_search_resumes_from_its_checkpoint_and_is_saved_whole(random, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "run.npz"
    model = Counted(lambda u: decay(u) * rng.normal(1, 1e-5 * random, 20))
    first = fit(model, options={"checkpoint": path, "stop": ek.Budget(forward_evaluations=14)})
    assert first.status == "budget" and len(model.seen) <= 14 and not first.converged and first.standard_errors is None
    run = fit(model, options={"checkpoint": path})
    assert run.converged and run.estimate == pytest.approx(BEST.x, rel=1e-4 if random else 1e-8)
    assert np.array_equal(run.history.t, np.arange(run.stats.steps + 1))
    again = fit(model, options={"checkpoint": path})
    assert np.array_equal(again.parameter_covariance, run.parameter_covariance) and again.converged
    assert (again.chi_square, again.degrees_of_freedom) == (run.chi_square, 18)
    with pytest.raises(ValueError, match="forward model"):
        fit(lambda u: 1.01 * model(u), options={"checkpoint": path})


def test_rules_and_limits_end_a_search_without_convergence():
    assert fit(options={"stop": ek.Discrepancy(1.0)}).status == "discrepancy"
    assert not fit(options={"callback": lambda info: info.steps == 2}).converged
    with pytest.raises(ek.IntegrationError, match="raise max_steps"):
        fit(options={"max_steps": 2})


def test_a_maximum_along_a_boundary_is_left():
    below = ek.QuadraticInequality([-2, 0], [0, 1])
    run = ek.minimize(ek.Problem(np.eye(2), [0, 2], noise_std=1, constraint=below), [[0, 0], [0.5, -0.5], [-1, -0.5]])
    assert run.converged and np.abs(run.estimate) == pytest.approx([np.sqrt(1.5), 1.5])


@pytest.mark.parametrize("spoil", [lambda model: lambda u: model(u).round(3), simulators.with_noise])
def test_probes_outgrow_a_narrow_start_on_a_noisy_model(spoil):
    run = fit(spoil(decay), 1 + 1e-5 * SAMPLES[:4, :2])
    assert (np.abs(run.estimate - BEST.x) < 0.3 * np.sqrt(COVARIANCE.diagonal())).all()
    assert run.standard_errors**2 == pytest.approx(COVARIANCE.diagonal(), rel=0.1)


def test_a_root_at_a_bound_is_not_noise():
    problem = ek.Problem(lambda u: np.sqrt(u) * [1, 2], [0.01, 0.02], noise_std=1e-3, bounds=(0, np.inf))
    run = ek.minimize(problem, problem.project(1 + 10 * SAMPLES[:3, :1]))
    assert run.converged and not run.warnings and run.estimate == pytest.approx(1e-4)


def test_a_kink_or_a_cusp_is_not_convergence():
    ridge = ek.Problem(lambda u: [1 + 10 * abs(u[0] - u[1]), u.sum()], [0, 4], noise_std=0.1)
    cusp = ek.NonlinearInequality(lambda u: u[1] - (1 - u[0]) ** 3)
    pointed = ek.Problem(np.eye(2), [2, 0], noise_std=0.1, constraint=cusp, bounds=(0, 5))
    for problem, best in ((ridge, [2, 2]), (pointed, [1, 0])):
        run = ek.minimize(problem, problem.project([0.2, 0.3] + 0.05 * SAMPLES[:4, :2]))
        assert not run.converged or run.estimate == pytest.approx(best, abs=1e-6)


def test_a_fit_to_rounding_error_has_the_right_chi_square():
    data = decay([2, 0.7]) + 1e-12 * np.sin(7 * TIMES)
    run, slopes = ek.minimize(ek.Problem(decay, data, noise_std=1), START), decay_jac([2, 0.7])
    assert run.chi_square == pytest.approx(np.linalg.lstsq(slopes, data - decay([2, 0.7]))[1][0], rel=1e-2, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_an_unknown_that_ends_far_below_its_start_hides_no_other(seed):
    rng, heat = np.random.default_rng(seed), np.linspace(180, 275, 40)
    model, truth = (lambda u: u[0] - 30 * u[1] * np.exp(-u[2] * heat)), np.array([2.6, 5.6e-9, -0.058])
    product = ek.NonlinearEquality(lambda u: u[0] * u[1] - u[3])
    b = [2, 1e-4, -0.01] * rng.normal(1, 0.01, (10, 3))
    run = ek.minimize(ek.Problem(model, model(truth), noise_std=1, constraint=product), np.c_[b, b[:, 0] * b[:, 1]])
    assert run.estimate[:3] == pytest.approx(truth, rel=1e-6, abs=0) and np.isfinite(run.standard_errors).all()


@pytest.mark.parametrize("seed", range(5))
def test_an_optimum_where_squared_slacks_vanish_is_recognised(seed):
    slacks = ek.NonlinearEquality(lambda x: [x[0] * x[1] - x[2] ** 2 - 1, x[0] + x[3] ** 2 - 0.5])
    problem = ek.Problem(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [0, 0], noise_std=1, constraint=slacks)
    run = ek.minimize(problem, problem.project(np.random.default_rng(seed).normal([0.4, 3, 0.4, 0.3], 0.1, (10, 4))))
    assert run.converged and run.estimate == pytest.approx([0.5, 2, 0, 0], abs=1e-6)


def test_a_poor_fit_in_a_valley_too_gentle_to_resolve_is_not_convergence():
    x = np.arange(50.0, 130, 5)
    model, product = (lambda u: u[0] * np.exp(u[1] / (x + u[2]))), ek.NonlinearEquality(lambda u: u[0] * u[1] - u[3])
    b = np.array([4.3e-9, 1.07554e7, 374731]) + np.vstack([np.zeros(3), np.diag([0.02, 4000, 250]), np.ones(3)])
    problem = ek.Problem(model, model([0.0056, 6181, 345]), noise_std=1, constraint=product)
    run = ek.minimize(problem, np.c_[b, b[:, 0] * b[:, 1]], max_steps=60, on_failure="return")
    assert run.converged == (run.misfit[-1] < 1e-6)


@pytest.mark.long
def test_a_long_search_resumes_if_the_judges_axes_lead_nowhere():
    """Kowalik and Osborne's enzyme data, from the far start of NIST's MGH09, with its certified values."""
    x = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    tie = ek.NonlinearEquality(lambda u: u[4] - u[0] * u[1])
    problem = ek.Problem(lambda u: u[0] * (x**2 + x * u[1]) / (x**2 + x * u[2] + u[3]), y, noise_std=1, constraint=tie)
    for seed in range(5):
        best = ek.minimize(problem, nist.samples_around(np.array([25, 39, 41.5, 39]), seed))
        assert best.converged
        np.testing.assert_allclose(
            best.estimate[:4], [0.19280693458, 0.19128232873, 0.12305650693, 0.13606233068], 1e-5
        )
