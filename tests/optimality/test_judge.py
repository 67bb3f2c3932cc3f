"""Fits that are badly stated get the right answer, or say that they have none. References are closed forms."""

import zlib

import numpy as np
import pytest
from scipy.optimize import least_squares

import enkf_dae as ek
from enkf_dae._optimality.judge import judge
from enkf_dae._problem.model.forward import bind_model

TIMES = np.linspace(0.1, 5, 24)


def cloud(mean, spread, count=6, seed=0):
    return np.random.default_rng(seed).normal(mean, spread, (count, len(mean)))


def rise(u):
    return u[0] * (1 - np.exp(-u[1] * TIMES))


def rise_slopes(u):
    return np.column_stack([rise([1, u[1]]), u[0] * TIMES * np.exp(-u[1] * TIMES)])


DATA = np.random.default_rng(0).normal(rise([4, 0.9]), 0.03)
BEST = least_squares(lambda u: rise(u) - DATA, [4, 1], rise_slopes, xtol=1e-15, ftol=1e-15).x
ERRORS = 0.03 * np.linalg.norm(np.linalg.pinv(rise_slopes(BEST)), axis=1)


def assert_agrees(run, estimate, errors, rel=1e-3):
    assert run.converged, run.message
    assert (np.abs(run.estimate - estimate) <= 0.02 * errors).all()
    assert run.standard_errors == pytest.approx(errors, rel=rel, abs=0)


@pytest.mark.parametrize("callable_", [False, True])
@pytest.mark.parametrize(("first", "step", "degree"), [(1.75e9, 5.0, 1), (2.461e6, 0.002, 1), (1990.0, 1.0, 3)])
def test_a_polynomial_in_clock_time_has_its_least_squares_fit(first, step, degree, callable_):
    x, rng = first + step * np.arange(35), np.random.default_rng(1)
    # The reference is fitted on [-1, 1], and then expanded.
    scaled = np.polynomial.Polynomial([-x.mean(), 1]) * (2 / np.ptp(x))
    expansion = np.array([np.pad((scaled**k).coef, (0, degree - k)) for k in range(degree + 1)]).T
    inverse, data = np.linalg.pinv(np.vander(scaled(x), degree + 1, True)), rng.normal(7 + scaled(x), 0.1)
    matrix = np.vander(x, degree + 1, True)
    problem = ek.Problem((lambda u: matrix @ u) if callable_ else matrix, data, noise_std=0.1)
    run = ek.minimize(problem, cloud(np.zeros(degree + 1), 1.0))
    assert_agrees(run, expansion @ inverse @ data, 0.1 * np.linalg.norm(expansion @ inverse, axis=1))
    assert not run.warnings


@pytest.mark.parametrize("width", [1e-7, 0.1])
@pytest.mark.parametrize("unit", [1e-17, 1e-14, 1e15])
def test_the_unit_of_an_amplitude_does_not_reach_the_error_bars(unit, width):
    units = np.array([unit, 1])
    run = ek.minimize(ek.Problem(rise, unit * DATA, noise_std=0.03 * unit), units * cloud([3, 1.2], width))
    assert_agrees(run, BEST * units, ERRORS * units)


def test_a_sphere_that_looks_flat_at_the_start_still_holds():
    radius = 1737e3
    data = np.array([25, radius + 12, -18])
    sphere = ek.NonlinearEquality(lambda u: np.hypot.reduce(u) - radius)
    problem = ek.Problem(np.eye(3), data, noise_std=2, constraint=sphere)
    members = problem.project(cloud([0, radius, 0], 0.5))
    run = ek.minimize(problem, members)
    assert run.converged and run.estimate == pytest.approx(radius * data / np.linalg.norm(data), abs=1e-3, rel=0)
    assert run.standard_errors[[0, 2]] == pytest.approx(2, rel=1e-3)


def test_a_row_that_is_idle_at_the_start_comes_back():
    # Beyond u[0] = 1, it ties u[1] to u[2].
    late = ek.NonlinearEquality(lambda u: max(u[0] - 1, 0) ** 2 * (u[1] - u[2]))
    run = ek.minimize(ek.Problem(np.eye(3), [5, 1, 2], noise_std=0.1, constraint=late), cloud([0, 1.5, 1.5], 0.1))
    assert run.converged and run.estimate == pytest.approx([5, 1.5, 1.5], abs=1e-6)


def test_a_row_whose_gradient_vanishes_holds_nothing_and_is_named():
    squared = ek.NonlinearEquality(lambda u: (u[0] - 2 * u[1]) ** 2)
    problem = ek.Problem(np.eye(2), [3, 0], noise_std=0.1, constraint=squared)
    run = ek.minimize(problem, np.outer([0.1, 0.2, 0.4], [2, 1]))
    assert not run.converged and "gradient of constraint 0 vanishes" in run.message
    assert abs(run.estimate[0] - 2 * run.estimate[1]) < 1e-6


def test_a_slope_that_vanishes_at_the_optimum_is_no_lack_of_data():
    run = ek.minimize(ek.Problem(lambda u: [u[0] ** 2, u[1]], [-1, 2], noise_std=1), cloud([1, 1], 0.2))
    assert run.converged and run.estimate == pytest.approx([0, 2], abs=1e-4)
    assert run.standard_errors[1] == pytest.approx(1) and "second order" in run.message
    assert "do not determine" not in run.message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("digits", [3, 4, 6])
def test_a_model_that_prints_few_digits_has_right_errors_or_a_warning(digits, seed):
    def printed(u):
        return np.array([float(f"{value:.{digits}g}") for value in rise(u)])

    run = ek.minimize(ek.Problem(printed, DATA, noise_std=0.03), cloud([3, 1.2], 0.2, seed=seed))
    assert run.converged or digits == 3
    assert run.standard_errors == pytest.approx(ERRORS, rel=0.1) or "uncertain by" in " ".join(run.warnings)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decimals", [3, 4, 5])
@pytest.mark.parametrize("prior_std", [1.0, 300.0])
def test_a_weak_prior_does_not_hide_an_input_that_the_model_rounds(prior_std, decimals, seed):
    problem = ek.Problem(
        lambda u: rise([u[0], round(u[1], decimals)]), DATA, noise_std=0.03, prior_mean=[4, 0.9], prior_std=prior_std
    )
    run = ek.minimize(problem, cloud([3, 1.2], 0.2, seed=seed))
    assert run.converged and (np.abs(run.estimate - BEST) < 0.3 * ERRORS).all()
    assert run.standard_errors == pytest.approx(ERRORS, rel=0.1)


def test_a_weak_prior_does_not_hide_a_saddle():
    def slopes(u):
        return rise_slopes([u[0], 0.8 + u[1] ** 2]) * [1, 2 * u[1]]

    options = {"noise_std": 0.03, "prior_mean": [4, 0], "prior_std": 5, "forward_jac": slopes}
    run = ek.minimize(ek.Problem(lambda u: rise([u[0], 0.8 + u[1] ** 2]), DATA, **options), [[4, 0], [3, 1], [5, 1]])
    assert not run.converged and "saddle point" in run.message


def flagging(flag):
    return lambda u: rise(u) if zlib.crc32(u.tobytes()) % 8 else np.full(len(TIMES), flag)


@pytest.mark.filterwarnings("ignore:.*flag for a failure")
@pytest.mark.parametrize("failed", ["stop", "resample"])
@pytest.mark.parametrize("flag", [-888.0, 0.0, -1.0, 12345.0])
def test_a_failure_flag_is_no_slope(flag, failed):
    for seed in range(3):
        problem = ek.Problem(flagging(flag), DATA, noise_std=0.03)
        run = ek.minimize(problem, cloud([3, 1.2], 0.2, seed=seed), failed=failed)
        assert_agrees(run, BEST, ERRORS)
        assert f"returned {flag:g}, which looks like a flag" in run.message or not flag


@pytest.mark.parametrize(("flag", "failed"), [(-888.0, "stop"), (-888.0, "resample"), (0.0, "resample")])
def test_the_filter_tells_of_a_failure_flag(flag, failed):
    def honest():
        problem = ek.Problem(flagging(np.nan), DATA, noise_std=0.03)
        return ek.iterate(problem, cloud([3, 1.2], 0.2, 16), 8, failed=failed)

    with pytest.warns(UserWarning, match=f"returned {flag:g}, which looks like a flag"):
        run = ek.iterate(ek.Problem(flagging(flag), DATA, noise_std=0.03), cloud([3, 1.2], 0.2, 16), 8, failed=failed)
    if flag and failed == "resample":
        assert run.stats.failed_runs > 0 and run.estimate == pytest.approx(honest().estimate, rel=1e-9)


def test_an_overflow_is_no_flag():
    problem = ek.Problem(flagging(np.inf), DATA, noise_std=0.03)
    run = ek.minimize(problem, cloud([3, 1.2], 0.2, 16), failed="resample")
    assert run.converged and "were replaced" in run.message and "flag" not in run.message


def test_a_model_that_is_constant_for_a_reason_has_no_flag():
    level = ek.minimize(ek.Problem(lambda u: np.full(3, u[0]), [4.9, 5, 5.1], noise_std=0.1), [[100.0], [200.0]])
    gone = ek.minimize(ek.Problem(rise, -DATA, noise_std=0.03, bounds=(0, 9)), cloud([3, 1.2], 0.2))
    assert level.converged and not level.warnings
    assert gone.estimate.min() == 0 and "flag" not in gone.message


@pytest.mark.parametrize(("gap", "words"), [(-1, "on the boundary of rate <= "), (1, "within two"), (3, None)])
def test_a_bound_that_cuts_into_the_errors_is_named(gap, words):
    upper = [np.inf, BEST[1] + gap * ERRORS[1]]
    problem = ek.Problem(rise, DATA, noise_std=0.03, bounds=([0, 0], upper), names=["height", "rate"])
    run = ek.minimize(problem, cloud([3, 0.5], 0.1))
    assert run.converged and len(run.warnings) == (words is not None)
    assert words is None or (words in run.warnings[0] and "rate" in run.warnings[0])


@pytest.mark.parametrize("slip", [0.3, -0.3, 77.0])
@pytest.mark.parametrize("place", [0, 9, 23])
def test_a_datum_that_stands_out_is_named_first(place, slip):
    data = DATA + slip * (np.arange(len(DATA)) == place)
    run = ek.minimize(ek.Problem(rise, data, noise_std=0.03), cloud([3, 1.2], 0.2))
    assert any("χ² is" in text for text in run.warnings)
    assert any(f"their noise: data[{place}] = " in text for text in run.warnings)


def test_understated_noise_blames_no_datum_and_overstated_noise_is_only_a_remark():
    low, high = (ek.minimize(ek.Problem(rise, DATA, noise_std=noise), cloud([3, 1.2], 0.2)) for noise in (0.01, 1))
    assert len(low.warnings) == 1 and "for 22 degrees of freedom" in low.warnings[0]
    assert not high.warnings and "closer than the noise allows" in high.message


def judged(problem, u):
    return judge(bind_model(problem), np.array(u), cloud(u, 0.1))


def test_a_tied_unknown_lends_no_curvature_to_a_point_that_is_no_optimum():
    # Two columns almost agree, so a point that is a standard error off has a tiny gradient.
    matrix = np.c_[np.ones(9), 1 + 1e-5 * np.linspace(-1, 1, 9), np.zeros(9)]
    product = ek.NonlinearEquality(lambda u: u[2] - u[0] * u[1])
    for side in (-1, 1):
        data = matrix @ [3, 4, 0] + side * np.linspace(-1, 1, 9)
        found = judged(ek.Problem(lambda u: matrix @ u, data, noise_std=1, constraint=product), [3.0, 4.0, 12.0])
        assert found.fault is not None and found.distance > 1


def test_a_squared_slack_at_zero_is_an_optimum():
    # On the hyperbola u[0] u[1] = 1, the point (a, 1 / a) is the nearest to the origin, in the units a and 1 / a.
    row = ek.NonlinearEquality(lambda u: u[0] * u[1] - u[2] ** 2 - 1)
    for a, slack in np.exp(np.random.default_rng(0).uniform([-1, -30], [1, -20], (20, 2))):
        problem = ek.Problem(np.eye(2, 3), [0, 0], noise_std=[a, 1 / a], constraint=row)
        found = judged(problem, [a, 1 / a, slack])
        assert found.fault is None and found.flat.tolist() == [False, False, True]
        # The variance along the hyperbola is that of Gauss-Newton, so it owes nothing to the curvature.
        assert np.linalg.norm(found.factor[:, 0]) == pytest.approx(a / np.sqrt(2), rel=1e-3)
