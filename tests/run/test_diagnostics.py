"""Every diagnostic of a Solution against its definition, written out member by member."""

from functools import cache

import numpy as np
import pytest
from discrete_reference import NOISE, Case
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import enkf_dae as ek

TRUTH = np.array([1.0, -2.0, 0.5, 0.0])


@cache
def solved(kind):
    case = Case("ellipsoid") if kind == "linear" else Case("pair", nonlinear=True)
    if kind == "filter":
        return case, ek.iterate(case.problem, case.ensemble, 2, 0.01)
    method = ek.IMEX(dt=1e-3) if kind == "imex" else "dop853"
    return case, ek.solve(case.problem, case.ensemble, 0.02, method=method, t_eval=[0.0, 0.01, 0.02])


def average(function, rows):
    return sum(function(row) for row in rows) / len(rows)


def scatter(rows, centre):
    return average(lambda row: (row - centre) @ (row - centre), rows)


DEFINITIONS = {
    "mean": lambda case, u, lam: sum(u) / len(u),
    "second_moment": lambda case, u, lam: average(lambda v: np.outer(v, v), u),
    "covariance": lambda case, u, lam: np.cov(u.T, bias=True),
    "spread": lambda case, u, lam: scatter(u, u.mean(axis=0)),
    "misfit": lambda case, u, lam: scatter([case.forward(v) for v in u], case.data),
    "constraint_at_mean": lambda case, u, lam: case.values(u.mean(axis=0)),
    "multiplier_min": lambda case, u, lam: [min(column) for column in lam.T],
    "multiplier_spread": lambda case, u, lam: scatter(lam, lam.mean(axis=0)),
}
KINDS = ["linear", "nonlinear", "imex", "filter"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", DEFINITIONS)
def test_diagnostic_matches_its_definition(name, kind):
    case, run = solved(kind)
    expected = [DEFINITIONS[name](case, *state) for state in zip(run.ensemble, run.multipliers, strict=True)]
    assert_allclose(getattr(run, name), expected, rtol=1e-10, atol=1e-14)
    if hasattr(run.history, name):
        assert_allclose(getattr(run.history, name)[[0, -1]], np.array(expected)[[0, -1]], rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_residual_is_the_mean_squared_distance_from_the_truth(kind):
    run = solved(kind)[1]
    assert_allclose(run.residual(TRUTH), [scatter(members, TRUTH) for members in run.ensemble])


@pytest.mark.parametrize("kind", KINDS)
def test_prediction_and_greatest_multiplier_describe_the_last_ensemble(kind):
    case, run = solved(kind)
    outputs, seen = np.array([case.forward(u) for u in run.ensemble[-1]]), run.prediction
    assert_allclose([seen.low, seen.mean, seen.high], [outputs.min(0), outputs.mean(0), outputs.max(0)])
    assert_allclose(run.history.multiplier_max[-1], run.multipliers[-1].max(axis=0))


def kkt(case, members, multipliers, gradient):
    """Return the residual of each member and of the mean. None takes the least-squares multipliers."""
    if multipliers is None:
        multipliers = [np.linalg.lstsq(case.normals(u).T, -gradient(u))[0] for u in members]
    forces = np.array([lam @ case.normals(u) for u, lam in zip(members, multipliers, strict=True)])
    each = [np.linalg.norm(gradient(u) + force) for u, force in zip(members, forces, strict=True)]
    return each, np.linalg.norm(gradient(members.mean(axis=0)) + forces.mean(axis=0))


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_kkt_residuals_match_their_definition(kind, refit):
    case, run = solved(kind)

    def gradient(u):
        return (case.forward(u) - case.data) @ case.jacobian(u) / NOISE**2

    states = zip(run.ensemble, run.multipliers, strict=True)
    each, of_mean = zip(*(kkt(case, u, None if refit else lam, gradient) for u, lam in states), strict=True)
    assert_allclose(run.kkt_residual(case.problem, refit=refit), each, rtol=1e-9)
    assert_allclose(run.kkt_residual_of_mean(case.problem, refit=refit), of_mean, rtol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        np.asarray,
        sparse.csr_array,
        lambda g: LinearOperator(g.shape, matvec=lambda u: g @ u),
        lambda g: lambda u: g @ u,
    ],
    ids=["dense", "sparse", "operator without a transpose", "callable without a Jacobian"],
)
def test_kkt_residual_and_misfit_with_correlated_noise_and_a_prior(model):
    case, noise_cov = Case("pair"), 0.1 * np.eye(3) + 0.05
    options = {"noise_cov": noise_cov, "prior_mean": TRUTH, "prior_std": 0.5}
    problem = ek.Problem(model(case.matrix), case.data, constraint=ek.NonlinearEquality(case.values), **options)
    run = ek.iterate(problem, case.ensemble, 1, 1e-3)

    def gradient(u):
        return np.linalg.solve(noise_cov, case.forward(u) - case.data) @ case.matrix + 4 * (u - TRUTH)

    assert_allclose(run.kkt_residual(problem)[-1], kkt(case, run.ensemble[-1], None, gradient)[0], rtol=1e-8)
    assert run.misfit[-1] == pytest.approx(scatter(run.ensemble[-1] @ case.matrix.T, case.data))


def test_refit_finds_the_multiplier_of_a_linear_constraint():
    problem = ek.Problem(np.eye(2), [1.0, 2.0], noise_std=1.0, constraint=ek.LinearEquality([[1, 1], [2, 2]], [1, 2]))
    run = ek.solve(problem, [[2.0, -1.0], [-1.0, 2.0]], 20.0, method="dop853", inflation=1.0, rtol=1e-10)
    assert run.kkt_residual(problem)[-1].max() < 1e-8
    assert_allclose(run.kkt_residual(problem, refit=False)[-1], np.sqrt(2))


def test_kkt_residual_without_constraints_is_the_gradient():
    problem = ek.Problem(np.eye(2), [1.0, 2.0], noise_std=0.5)
    run = ek.iterate(problem, [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], 1)
    assert_allclose(run.kkt_residual(problem), 4 * np.linalg.norm(run.ensemble - [1, 2], axis=2))
    assert run.multiplier_min.shape == (2, 0)
    assert_allclose(run.multiplier_spread, 0)


def test_kkt_residual_sees_a_constraint_whose_unknowns_have_other_units():
    # The normals (1, 0, 0) and (1, 1e-10, 0) are independent: the second unknown is of size 1e7.
    rule = ek.LinearEquality([[1, 0, 0], [1, 1e-10, 0]], [1, 1.001])
    problem = ek.Problem(np.diag([1, 1e-3, 1]), [0.0, 0.0, 3.0], noise_std=1.0, constraint=rule)
    run = ek.iterate(problem, [[1.0, 1e7, 2.0], [1.0, 1e7, 4.0]], 1)
    assert_allclose(run.kkt_residual(problem), np.abs(run.ensemble[:, :, 2] - 3), rtol=1e-5)


def test_kkt_residual_differences_a_tiny_unknown_beside_a_large_one():
    problem = ek.Problem(lambda u: [np.exp(1e7 * u[0]), u[1] / 1e3], [2.0, 1.0], noise_std=1.0)
    run = ek.iterate(problem, np.array([[1.0, 1.0], [1.2, 0.9], [0.8, 1.2]]) * [1e-7, 1e3], 1)
    first, second = np.exp(1e7 * run.ensemble[:, :, 0]), run.ensemble[:, :, 1] / 1e3
    assert_allclose(run.kkt_residual(problem), np.hypot(1e7 * first * (first - 2), (second - 1) / 1e3), rtol=1e-8)


def test_mismatched_arguments_are_refused():
    case, run = solved("linear")
    with pytest.raises(ValueError, match="truth must have 4 entries"):
        run.residual([1.0, 2.0])
    with pytest.raises(TypeError, match="Problem"):
        run.kkt_residual(case.matrix)
    with pytest.raises(ValueError, match="unknowns"):
        run.kkt_residual(ek.problems.circle().problem)
    with pytest.raises(ValueError, match="constraint rows"):
        run.kkt_residual(Case("pair").problem, refit=False)
