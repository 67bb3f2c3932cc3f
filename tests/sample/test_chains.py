"""The chains against quadrature and closed forms, and how a run of them ends."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sampling
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import enkf_dae as ek

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def assert_follows(post, values, grid, weights):
    """The share of the samples below each quantile is right to four standard errors of the effective size."""
    assert post.converged, post.message
    order = np.argsort(grid.ravel())
    quantiles = grid.ravel()[order][np.searchsorted(np.cumsum(weights.ravel()[order]) / weights.sum(), LEVELS)]
    errors = np.sqrt(LEVELS * (1 - LEVELS) / post.effective_size.min())
    assert (np.abs((values[:, None] < quantiles).mean(axis=0) - LEVELS) < 4 * errors + 2e-3).all()


def started(problem, size, count=8, spread=1.0, mean=0.0):
    return problem.project(np.random.default_rng(0).normal(mean, spread, (count, size)))


def ellipse(u):
    return u[0] ** 2 / 9 + u[1] ** 2 - 1


@pytest.mark.parametrize(
    ("noise", "constraint"),
    [
        (0.3, ek.NonlinearEquality(lambda u: ellipse(u.T), vectorized=True)),
        (3.0, ek.QuadraticEquality([2 / 9, 2], c=-1)),
    ],
)
def test_an_ellipse(noise, constraint):
    """With δ(A), the measure of an ellipse is uniform in its parameter, and not in its length."""
    problem, angles = (
        ek.Problem(np.eye(2), [2.0, 0.8], noise_std=noise, constraint=constraint),
        np.linspace(-np.pi, np.pi, 20_000),
    )
    points = np.column_stack([3 * np.cos(angles), np.sin(angles)])
    with warnings.catch_warnings(action="ignore"):
        post = ek.sample(problem, started(problem, 2), 8000)
    for k in range(2):
        assert_follows(
            post, post.samples[:, k], points[:, k], np.exp(-np.sum((points - [2, 0.8]) ** 2, axis=1) / (2 * noise**2))
        )
    assert np.abs(ellipse(post.samples.T)).max() < 1e-13 and post.samples.shape == (8000, 2)


def test_a_sphere_that_an_inequality_cuts():
    rows = [ek.QuadraticEquality(np.eye(3), c=-0.5), ek.NonlinearInequality(lambda u: u[0] * u[1] - 0.1)]
    problem = ek.Problem(lambda u: u + 0.3 * u**2, [0.5, 0.5, 0.7], noise_std=0.4, constraint=rows)
    heights, angles = np.meshgrid(np.linspace(-1, 1, 600), np.linspace(0, 2 * np.pi, 600, endpoint=False))
    points = np.stack([np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights], -1)
    weights = np.exp(-np.sum((points + 0.3 * points**2 - [0.5, 0.5, 0.7]) ** 2, axis=2) / 0.32) * (
        points[..., 0] * points[..., 1] <= 0.1
    )
    with warnings.catch_warnings(action="ignore"):
        post = ek.sample(problem, started(problem, 3))
    for k in (0, 2):
        assert_follows(post, post.samples[:, k], points[..., k], weights)
    assert (post.samples[:, 0] * post.samples[:, 1] <= 0.1).all()


@pytest.mark.parametrize("datum", [0.3, -2.0, -3000.0])
def test_beside_a_bound_where_the_model_is_never_run_outside(datum):
    def model(u):
        assert u[0] >= 0
        return [u[0], u[0] + u[1]]

    post = quiet(ek.Problem(model, [datum, 1.0], noise_std=1.0, bounds=([0, -np.inf], np.inf)), [1.0, 1.0])
    grid = np.linspace(0, 6 / max(-datum, 1) * 2, 20_000)
    assert_follows(post, post.samples[:, 0], grid, np.exp(grid * datum - grid**2 / 2))
    assert_allclose(post.outputs, [model(u) for u in post.samples])


def quiet(*given, **options):
    with warnings.catch_warnings(action="ignore"):
        return ek.sample(*given, **options)


def test_a_simplex_with_a_fixed_unknown_and_no_information_is_dirichlet():
    lower, upper = [0, 0, 0, 0, 0, 2], [1, 1, 1, 1, 1, 2]
    rows = [ek.LinearEquality([[1, 1, 1, 1, 1, 0], [2, 2, 2, 2, 2, 1]], [1, 4])]
    problem = ek.Problem(lambda u: [u[5]], [2.5], noise_std=1, constraint=rows, bounds=(lower, upper))
    post, grid = ek.sample(problem, problem.draw(8)), np.linspace(0, 1, 5000)
    assert_follows(post, post.samples[:, 2], grid, (1 - grid) ** 3)
    assert (post.samples[:, 5] == 2).all() and np.abs(post.samples[:, :5].sum(axis=1) - 1).max() < 1e-14


@pytest.mark.parametrize(("unit", "tied"), [(1.0, True), (1e-9, False), (1e7, True)])
def test_units_and_a_tied_unknown_leave_the_posterior_alone(unit, tied):
    tie = (
        ek.NonlinearEquality(lambda u: unit * (u[1] - np.exp(2 * u[0] / unit)))
        if tied
        else ek.LinearEquality([0, 1], 1)
    )
    problem = ek.Problem(lambda u: [u[0] / unit + (u[0] / unit) ** 3], [1.0], noise_std=1.0, constraint=tie)
    first, grid = np.linspace(-0.5, 1, 5), np.linspace(-3, 3, 20_000)
    post = quiet(problem, np.column_stack([unit * first, np.exp(2 * first * tied)]))
    assert_follows(post, post.samples[:, 0] / unit, grid, np.exp(-((grid + grid**3 - 1) ** 2) / 2))


def test_a_gaussian_in_thirty_unknowns_with_a_prior():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((20, 30)), rng.standard_normal(20)
    problem = ek.Problem(matrix, data, noise_std=0.1, prior_mean=np.ones(30), prior_std=2.0)
    covariance = np.linalg.inv(matrix.T @ matrix / 0.01 + np.eye(30) / 4)
    post, errors = ek.sample(problem, problem.draw(10)), np.sqrt(covariance.diagonal())
    assert post.converged
    assert (
        np.abs(post.mean - covariance @ (matrix.T @ data / 0.01 + 1 / 4)) < 4 * errors / np.sqrt(post.effective_size)
    ).all()
    assert_allclose(post.std, errors, rtol=0.1)


TIMES = 1.7e9 + 60 * np.arange(8.0)
LINE = np.column_stack([np.ones(8), TIMES])
READINGS = 3 + 0.01 * (TIMES - TIMES[0]) + 0.2 * np.sin(np.arange(8.0) ** 2)


@pytest.mark.parametrize("stated", [1e-4, 1e3])
def test_noise_that_is_known_up_to_a_factor_gives_students_intervals(stated):
    fit, problem = stats.linregress(TIMES, READINGS), ek.Problem(lambda u: LINE @ u, READINGS, noise_std=stated)
    scatter = fit.stderr * np.linalg.norm(TIMES - TIMES.mean())
    best = ek.minimize(problem, [1.0, 1.0], fit_noise=True)
    assert best.converged and best.warnings == []
    assert_allclose(
        [best.noise_scale * stated, *best.standard_errors], [scatter, fit.intercept_stderr, fit.stderr], rtol=2e-3
    )
    post, grid = ek.sample(problem, [1.0, 1.0], fit_noise=True), np.linspace(1e-3, 30, 50_000)
    assert_follows(post, (post.samples[:, 1] - fit.slope) / fit.stderr, 2 * grid - 30, stats.t.pdf(2 * grid - 30, 6))
    assert_follows(post, 6 * (scatter / (post.noise_scale * stated)) ** 2, grid, stats.chi2.pdf(grid, 6))


def test_with_a_prior_minimize_finds_the_noise_that_makes_the_data_most_probable():
    matrix, scales = np.vander(np.linspace(0, 1, 8), 5), np.geomspace(0.05, 1, 3000)
    evidence = [
        stats.multivariate_normal.logpdf(READINGS, cov=4 * matrix @ matrix.T + s**2 * np.eye(8)) for s in scales
    ]
    problem = ek.Problem(matrix, READINGS, noise_std=1, prior_mean=np.zeros(5), prior_std=2.0)
    assert ek.minimize(problem, np.ones(5), fit_noise=True).noise_scale == pytest.approx(
        scales[np.argmax(evidence)], 5e-3
    )


def test_noise_cannot_be_fitted_without_a_residual():
    problem = ek.Problem(np.eye(2), [1.0, 2.0], noise_std=1)
    best = ek.minimize(problem, [0.0, 0.0], fit_noise=True)
    assert best.standard_errors is None and "could not be fitted" in best.warnings[0]
    with pytest.raises(ValueError, match="fit_noise needs more data"):
        ek.sample(problem, [0.0, 0.0], fit_noise=True)


def test_separate_modes_are_named_and_get_their_true_weights():
    problem = ek.Problem(lambda u: [u[0] ** 2, 0.05 * u[0], u[1]], [4, 0.05, 0], noise_std=0.1, names=["a", "b"])
    with pytest.warns(UserWarning, match="2 separate modes, which differ in a\\."):
        post = ek.sample(problem, started(problem, 2, spread=2))
    grid = np.linspace(-2.3, 2.3, 50_000)
    assert_follows(post, post.samples[:, 0], grid, np.exp(-((grid**2 - 4) ** 2 + (0.05 * grid - 0.05) ** 2) / 0.02))


IMPROPER = {
    "unused": (lambda u: [u[0], 2 * u[0]], None),
    "sum": (lambda u: [u[0] + u[1], 2 * u[0] + 2 * u[1]], None),
    "product": (lambda u: [u[0] * u[1], 2 * u[0] * u[1]], (0, None)),
    "plateau": (lambda u: [u[0], 2.2 * (1 - np.exp(-u[1]))], (0, None)),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_draws_a_warning(name):
    problem = ek.Problem(IMPROPER[name][0], [1.0, 2.0], noise_std=0.1, bounds=IMPROPER[name][1])
    post = quiet(problem, started(problem, 2, spread=0.2, mean=1), 2000)
    assert not post.converged and "improper" in post.warnings[0]


def decay(u):
    return u[0] * np.exp(-u[1] * np.arange(5.0))


def fit(model=decay, **options):
    return ek.Problem(model, [2.0, 1.3, 0.7, 0.5, 0.2], noise_std=0.1, bounds=(0, 5), names=["A", "k"], **options)


START = np.array([[1.0, 1.0], [2.0, 0.3], [1.5, 0.8]])


def test_too_few_draws_are_not_converged():
    with pytest.warns(UserWarning, match="do not suffice for A, k.*Try draws="):
        post = ek.sample(fit(), START, 200)
    assert post.success and post.converged is False and (post.effective_size < 400).all()


def test_intervals_predictions_and_chains():
    post = ek.sample(fit(), START, 2001)
    assert_allclose(post.interval(level=0.5), np.percentile(post.samples, [25, 75], axis=0))
    assert_allclose(post.interval(lambda u: np.log(2) / u[1]), np.log(2) / post.interval()[::-1, 1], rtol=1e-4)
    assert_allclose(post.interval(decay), [post.prediction.low, post.prediction.high])
    assert post.chains.shape == (4, 500, 2) and list(post.to_dict()) == ["A", "k"]
    assert_array_equal(post.to_dict()["k"][1], post.samples[1:2000:4, 1])
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        post.interval(level=95)


def test_the_result_is_the_same_with_an_executor_and_after_any_interruption(tmp_path):
    calls, path = [], tmp_path / "chains.npz"
    whole = quiet(fit(lambda u: calls.append(1) or decay(u)), START, 600, seed=3)
    assert whole.stats.forward_evaluations == len(calls) > 3 * whole.stats.rounds
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(quiet(fit(), START, 600, seed=3, executor=pool).samples, whole.samples)
    assert not np.array_equal(quiet(fit(), START, 600, seed=4).samples, whole.samples)
    for budget in (10, 250, 100, 300):
        part = quiet(fit(), START, 600, seed=3, checkpoint=path, stop=ek.Budget(forward_evaluations=budget))
        assert (part.status, part.converged) == ("budget", False) and len(part.samples) < 600
    assert len(part.samples) > 0 and part.stats.forward_evaluations <= 660
    assert_array_equal(quiet(fit(), START, 600, seed=3, checkpoint=path).samples, whole.samples)
    longer = quiet(fit(), START, 3000, seed=3, checkpoint=path)
    assert_array_equal(longer.samples[:600], whole.samples)
    assert longer.converged and ek.load(path).converged
    for other, text in ({"seed": 4}, "different seed"), ({"problem": fit(lambda u: 1.01 * decay(u))}, "forward model"):
        with pytest.raises(ValueError, match=text):
            ek.sample(**{"problem": fit(), "ensemble": START, "seed": 3, "checkpoint": path} | other)
    with pytest.raises(ValueError, match="written by sample"):
        ek.minimize(fit(), START, checkpoint=path)


def test_a_saved_file_loads_whole(tmp_path):
    problem = ek.Problem(
        lambda u: {"x": decay(u), "z": [u[0] * 1j]}, {"x": fit().data, "z": [2j]}, noise_std=0.1, bounds=(0, 5)
    )
    post = quiet(problem, START, 300, fit_noise=True)
    post.save(tmp_path / "post.npz")
    again = ek.load(tmp_path / "post.npz")
    for name in ("samples", "outputs", "effective_size", "r_hat", "noise_scale", "converged", "warnings", "stats"):
        assert_array_equal(getattr(again, name), getattr(post, name))
    assert again.prediction.high["z"] == post.prediction.high["z"] and again.options == post.options


def test_failed_runs_are_rejected_and_an_exception_arrives_as_itself():
    def model(u):
        if u[1] > 0.55:
            raise KeyError("mine")
        return decay(u)

    start = START * [1, 0.4]
    with pytest.warns(UserWarning, match="failed, and were rejected"):
        post = ek.sample(fit(model), start, failed="resample")
    assert post.stats.failed_runs > 0 and 0.54 < post.samples[:, 1].max() <= 0.55
    with pytest.raises(KeyError) as caught:
        ek.sample(fit(model), start)
    assert caught.value.solution.status == "exception"


def test_a_callback_and_the_progress_bar(capsys):
    seen = []
    post = quiet(fit(), START, callback=lambda step: seen.append(step) or step.t > 0.5, progress=True)
    assert post.status == "callback" and not post.converged and seen[-1].ensemble.shape == (4, 2)
    assert "%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"stop": ek.Discrepancy()}, "only by a Budget"),
        ({"localization": np.ones((2, 5))}, "applies only to method='smoother'"),
        ({"method": "smoother", "fit_noise": True}, "applies only to method='chain'"),
        (
            {"problem": fit(constraint=ek.LinearEquality(np.eye(2), 1)), "ensemble": np.ones((2, 2))},
            "nothing to sample",
        ),
    ],
)
def test_refusals(options, text):
    with pytest.raises(ValueError, match=text):
        ek.sample(**{"problem": fit(), "ensemble": START} | options)


@pytest.mark.long
def test_intervals_cover_rates_that_are_drawn_from_the_prior():
    hits = np.array([sampling.covered(seed, 600)[0] for seed in range(40)])
    assert stats.binomtest(int(hits.sum()), hits.size, 0.95).pvalue > 1e-3


def test_a_long_plateau_is_found_from_a_single_guess():
    times, data = np.array([0.5, 1, 2, 4]), np.array([0.68, 0.87, 1.0, 1.0])
    problem = ek.Problem(lambda u: u[0] * (1 - np.exp(-u[1] * times)), data, noise_std=0.07, bounds=(0, [5, 1e4]))
    a, k = np.meshgrid(np.linspace(0.6, 1.4, 200), np.geomspace(0.3, 1e4, 2000))
    weights = k * np.exp(-np.sum((a[..., None] * (1 - np.exp(-k[..., None] * times)) - data) ** 2, axis=2) / 0.0098)
    post = quiet(problem, [1.0, 2.0])
    assert np.mean(post.samples[:, 1] > 100) == pytest.approx(weights[k > 100].sum() / weights.sum(), abs=0.1)


def test_a_ball_with_weak_data_is_uniform():
    problem = ek.Problem(np.eye(5), np.zeros(5), noise_std=100, constraint=ek.QuadraticInequality(np.eye(5), c=-0.5))
    post, radii = ek.sample(problem, np.full(5, 0.1)), np.linspace(0, 1, 5000)
    assert_follows(post, np.linalg.norm(post.samples, axis=1), radii, radii**4)


@pytest.mark.parametrize("stated", [1e-3, 1.0, 30.0])
def test_the_fitted_noise_does_not_depend_on_the_stated_one_even_against_a_wrong_prior(stated):
    matrix, scales = np.vander(np.linspace(0, 1, 8), 2), np.geomspace(0.01, 30, 6000)
    data = matrix @ [0.5, 7.5] + 0.08 * np.sin(np.arange(8.0) ** 2)
    evidence = [stats.multivariate_normal.logpdf(data, cov=2 * matrix @ matrix.T + s**2 * np.eye(8)) for s in scales]
    problem = ek.Problem(matrix, data, noise_std=stated, prior_mean=np.zeros(2), prior_std=np.sqrt(2))
    found = ek.minimize(problem, np.ones(2), fit_noise=True).noise_scale
    assert stated * found == pytest.approx(scales[np.argmax(evidence)], 5e-3)
