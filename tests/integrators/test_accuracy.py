"""Every adaptive method against references that share no code with the package."""

from functools import cache

import numpy as np
import pytest
import small
from methods import ADAPTIVE, CLASSES, DAE, marked
from reference import Reference, for_quadratic, relative_error
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator

import enkf_dae as ek

TIMES = [1e-3, 0.3, 10.0]


@cache
def paper(kind, members, dimension, prior="bridge", tol=1e-13):
    setup = ek.problems.elliptic(kind, members=members, dimension=dimension, prior=prior)
    return setup, *for_quadratic(setup.problem, 0.01).solve(setup.ensemble, TIMES, tol)


def assert_matches(solution, ensembles, multipliers, rtol):
    for k in range(len(ensembles)):
        assert relative_error(solution.ensemble[k], ensembles[k]) <= 10 * rtol
        assert relative_error(solution.multipliers[k], multipliers[k]) <= 1000 * rtol


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("case", [("convex", 40, 64), ("nonconvex", 40, 64, "white"), ("convex", 8, 6)], ids=str)
@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_error_follows_the_tolerance(method, case, rtol):
    setup, ensembles, multipliers = paper(*case)
    solution = ek.solve(setup.problem, setup.ensemble, 10, method=method, rtol=rtol, t_eval=TIMES)
    assert_matches(solution, ensembles, multipliers, rtol)
    (rule,) = setup.problem.constraints
    assert np.abs(solution.ensemble**2 @ rule.A / 2 + solution.ensemble @ rule.b).max() <= 1e-10


@pytest.mark.long
@pytest.mark.parametrize("kind", ["convex", "nonconvex"])
@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_the_papers_size_is_accurate_within_bounded_work(method, kind):
    setup, ensembles, multipliers = paper(kind, 160, 256, tol=1e-10)
    solution = ek.solve(setup.problem, setup.ensemble, 10, method=method, t_eval=TIMES)
    assert_matches(solution, ensembles, multipliers, 1e-6)
    (rule,) = setup.problem.constraints
    assert np.abs(solution.ensemble**2 @ rule.A / 2 + solution.ensemble @ rule.b).max() <= 1e-10
    assert solution.stats.residuals + solution.stats.jacobian_products < 800


def tight(method):
    """GLIMDA has order three at most, and would take ten times as long as any other at their tolerance."""
    return 1e-6 if method == "glimda" else 1e-8


@pytest.mark.parametrize("formulation", ["index1", "unstabilized", "index2", "ggl"])
@pytest.mark.parametrize("method", DAE)
def test_every_formulation_has_the_same_solution(method, formulation):
    problem, ensemble, (ensembles, multipliers) = _two_curves()
    options = CLASSES[method](formulation=formulation)
    solution = ek.solve(problem, ensemble, 2, method=options, rtol=tight(method), t_eval=[0.1, 2])
    assert relative_error(solution.ensemble, ensembles) <= 100 * tight(method)
    assert relative_error(solution.multipliers, multipliers) <= 1000 * tight(method)


@cache
def _two_curves():
    problem, ensemble = small.setup(constraint=ek.NonlinearEquality(small.curves, small.curves_jac))
    reference = Reference(small.MATRIX, small.DATA, small.NOISE**2, small.curves_jac)
    return problem, ensemble[:6], reference.solve(ensemble[:6], [0.1, 2])


@pytest.mark.long
@pytest.mark.parametrize("inflation", [0.0, 0.1])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_nonlinear_model_agrees_with_the_reference(method, inflation):
    problem, ensemble = small.setup(small.model, vectorized=True)
    reference = Reference(small.model, small.DATA, small.NOISE**2, lambda u: u, inflation, small.model_jac)
    solution = ek.solve(problem, ensemble, 10, method=method, rtol=tight(method), inflation=inflation, t_eval=TIMES)
    assert_matches(solution, *reference.solve(ensemble, TIMES), tight(method))


@pytest.mark.parametrize("method", ADAPTIVE)
def test_plain_time_and_raw_output_agree_with_the_reference(method):
    problem, ensemble = small.setup()
    ensembles, multipliers = for_quadratic(problem, small.NOISE).solve(ensemble, [10])
    solution = ek.solve(problem, ensemble, 10, method=CLASSES[method](log_time=False, project=False), rtol=1e-8)
    assert relative_error(solution.ensemble[-1], ensembles[0]) <= 1e-6
    assert relative_error(solution.multipliers[-1], multipliers[0]) <= 1e-4
    drift = np.abs((solution.ensemble[-1] ** 2).sum(axis=1) / 2 - 1).max()
    assert drift > 1e-14
    assert solution.history.drift[-1] == pytest.approx(drift, abs=1e-14)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_unconstrained_flow_matches_its_closed_form(method):
    problem, ensemble = small.setup(constraint=None)
    best = np.linalg.lstsq(small.MATRIX, small.DATA)[0]
    rates = np.cov(ensemble.T, bias=True) @ small.MATRIX.T @ small.MATRIX / small.NOISE**2
    solution = ek.solve(problem, ensemble, 1e6, method=method, rtol=1e-8, t_eval=[0.1, 10, 1e6])
    for t, members in zip(solution.t, solution.ensemble, strict=True):
        exact = (ensemble - best) @ linalg.inv(linalg.sqrtm(np.eye(4) + 2 * t * rates)).T
        assert relative_error(members - best, exact) <= 1e-6
    assert solution.multipliers.shape == (3, 9, 0)


COVARIANCE = 0.2 * np.eye(5) + 0.1 * np.outer(np.arange(5), np.arange(5))
STDS = np.linspace(0.2, 1.0, 5)


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [({"noise_std": STDS}, np.diag(STDS**2)), ({"noise_std": None, "noise_cov": COVARIANCE}, COVARIANCE)],
    ids=["diagonal", "full"],
)
@pytest.mark.parametrize(
    "forward",
    [
        small.MATRIX,
        sparse.coo_matrix(small.MATRIX),
        LinearOperator((5, 4), matvec=lambda u: small.MATRIX @ u),
        lambda u: small.MATRIX @ u,
    ],
    ids=["dense", "sparse", "operator", "callable"],
)
def test_every_kind_of_model_and_noise_gives_the_same_flow(forward, noise, covariance):
    problem, ensemble = small.setup(forward, **noise)
    solution = ek.solve(problem, ensemble, 10, rtol=1e-8, t_eval=TIMES)
    assert_matches(solution, *Reference(small.MATRIX, small.DATA, covariance, lambda u: u).solve(ensemble, TIMES), 1e-8)
    misfits = ((solution.ensemble @ small.MATRIX.T - small.DATA) ** 2).sum(axis=2).mean(axis=1)
    np.testing.assert_allclose(solution.misfit, misfits, rtol=1e-12)


@pytest.mark.parametrize(
    "constraint",
    [
        ek.QuadraticEquality(np.eye(4) + np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1), c=-1),
        ek.QuadraticEquality(sparse.eye(4), np.zeros(4), -1),
        ek.NonlinearEquality(lambda u: u @ u / 2 - 1),
        ek.NonlinearEquality(lambda u: (u * u).sum(axis=1) / 2 - 1, vectorized=True),
        optimize.NonlinearConstraint(lambda u: u @ u / 2, 1, 1),
        optimize.NonlinearConstraint(lambda u: [u @ u / 2], 1, 1, jac=lambda u: sparse.csr_array(u[None])),
    ],
)
def test_every_way_to_write_a_constraint_gives_the_same_flow(constraint):
    problem, ensemble = small.setup(constraint=constraint)
    reference = Reference(small.MATRIX, small.DATA, small.NOISE**2, lambda u: u)
    assert_matches(ek.solve(problem, ensemble, 10, rtol=1e-8, t_eval=TIMES), *reference.solve(ensemble, TIMES), 1e-8)


@pytest.mark.parametrize("forward", [small.MATRIX, lambda u: small.MATRIX @ u], ids=["matrix", "callable"])
def test_tikhonov_regularisation_is_the_flow_of_the_stacked_problem(forward):
    mean, covariance = np.array([1.0, -1, 0, 2]), COVARIANCE[:4, :4]
    problem, ensemble = small.setup(forward, prior_mean=mean, prior_cov=covariance)
    noise = linalg.block_diag(small.NOISE**2 * np.eye(5), covariance)
    stacked = Reference(np.vstack([small.MATRIX, np.eye(4)]), np.append(small.DATA, mean), noise, lambda u: u, 0.1)
    solution = ek.solve(problem, ensemble, 10, rtol=1e-8, inflation=0.1, t_eval=TIMES)
    assert_matches(solution, *stacked.solve(ensemble, TIMES), 1e-8)
    misfit = ((solution.ensemble[-1] @ small.MATRIX.T - small.DATA) ** 2).sum(axis=1).mean()
    assert solution.misfit[-1] == pytest.approx(misfit, rel=1e-12)


@pytest.mark.long
@pytest.mark.ida
@pytest.mark.parametrize("kind", ["convex", "nonconvex"])
def test_the_stiff_flow_is_accurate_at_scale(kind):
    setup = ek.problems.elliptic(kind, members=50, dimension=64)
    reference = for_quadratic(setup.problem, 0.01, 0.1).solve(setup.ensemble, [0.01, 0.1])
    assert_matches(ek.solve(setup.problem, setup.ensemble, 0.1, inflation=0.1, t_eval=[0.01, 0.1]), *reference, 1e-6)


@pytest.mark.ida
def test_with_inflation_cost_grows_with_log_t():
    setup = ek.problems.elliptic(members=40)
    runs = [ek.solve(setup.problem, setup.ensemble, t, inflation=0.1).stats for t in (1.0, 1e8)]
    short, long = (stats.residuals + stats.jacobian_products for stats in runs)
    assert long < 2 * short


@pytest.mark.parametrize("method", DAE)
def test_inflation_reaches_the_kkt_point_of_the_secular_equation(method):
    problem, ensemble = small.setup()
    hessian, pull = small.MATRIX.T @ small.MATRIX / small.NOISE**2, small.MATRIX.T @ small.DATA / small.NOISE**2

    def point(multiplier):
        return np.linalg.solve(hessian + multiplier * np.eye(4), pull)

    multiplier = optimize.brentq(lambda x: point(x) @ point(x) - 2, 1e-9 - np.linalg.eigvalsh(hessian)[0], 1e3)
    ensemble = problem.project(point(multiplier) + ensemble - ensemble.mean(axis=0))
    solution = ek.solve(problem, ensemble, 1e8, method=method, inflation=0.1)
    assert np.abs(solution.ensemble[-1] - point(multiplier)).max() <= 1e-7
    np.testing.assert_allclose(solution.multipliers[-1], multiplier, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("inflation", [0.0, 0.1])
@pytest.mark.parametrize("kind", ["linear", "callable"])
@pytest.mark.parametrize("units", [[1e-8] * 4, [1e8] * 4, [1e-8, 1e8, 1.0, 1e-3]], ids=str)
def test_rescaling_the_unknowns_changes_nothing(units, kind, inflation):
    units = np.array(units)
    if kind == "linear":
        original = small.setup()
        forward, constraint = small.MATRIX / units, ek.QuadraticEquality(units**-2, c=-1)
    else:
        original = small.setup(small.model, ek.NonlinearEquality(small.curves))
        forward, constraint = lambda v: small.model(v / units), ek.NonlinearEquality(lambda v: small.curves(v / units))
    problem = ek.Problem(forward, small.DATA, noise_std=small.NOISE, constraint=constraint)
    expected = ek.solve(*original, 3, inflation=inflation)
    solution = ek.solve(problem, problem.project(small.SAMPLES * units), 3, inflation=inflation)
    assert relative_error(solution.ensemble / units, expected.ensemble) <= 1e-5
    assert relative_error(solution.multipliers, expected.multipliers) <= 1e-3


@pytest.mark.parametrize("forward", ["matrix", "callable"])
def test_outputs_from_one_to_1e10_with_matching_noise(forward):
    units = np.geomspace(1, 1e10, 5)
    matrix = units[:, None] * small.MATRIX
    model = matrix if forward == "matrix" else lambda u: matrix @ u
    problem = ek.Problem(model, units * small.DATA, noise_std=units * small.NOISE, constraint=small.SPHERE)
    plain, ensemble = small.setup()
    solution = ek.solve(problem, ensemble, 10, t_eval=TIMES)
    assert_matches(solution, *for_quadratic(plain, small.NOISE).solve(ensemble, TIMES), 1e-6)


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_a_prior_far_wider_than_the_answer_keeps_the_relative_accuracy(method):
    problem, ensemble = small.setup(constraint=None)
    wide = 1e3 * (ensemble - ensemble.mean(axis=0)) + 500
    exact = Reference(small.MATRIX, small.DATA, small.NOISE**2).solve(wide, [10])[0][0]
    assert relative_error(ek.solve(problem, wide, 10, method=method).ensemble[-1], exact) <= 1e-5


def test_an_explicit_atol_sets_the_error():
    problem, ensemble = small.setup()
    exact = for_quadratic(problem, small.NOISE).solve(ensemble, [10])[0][0]
    loose, tight = (ek.solve(problem, ensemble, 10, rtol=1e-10, atol=atol) for atol in (1e-5, np.full(4, 1e-9)))
    assert np.abs(loose.ensemble[-1] - exact).max() <= 1e-4
    assert np.abs(tight.ensemble[-1] - exact).max() <= 1e-8
    assert loose.stats.steps < tight.stats.steps
