"""Problem.project."""

import numpy as np
import pytest
import small
from scipy import sparse

import enkf_dae as ek


def project(constraint, samples=small.SAMPLES, **options):
    return ek.Problem(lambda u: u[:1], [0], noise_std=1, constraint=constraint).project(samples, **options)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_the_euclidean_projection_onto_a_sphere_is_radial(size):
    radial = np.sqrt(2) * small.SAMPLES / np.linalg.norm(small.SAMPLES, axis=1)[:, None]
    np.testing.assert_allclose(project(small.SPHERE, size * small.SAMPLES, scale=1), radial, atol=1e-14)


def test_the_projection_onto_a_plane_is_orthogonal_in_units_of_the_spread():
    row, variances = np.array([1.0, 2, -1, 0.5]), small.SAMPLES.var(axis=0)
    expected = small.SAMPLES - np.outer(small.SAMPLES @ row - 1, row * variances) / (row**2 @ variances)
    np.testing.assert_allclose(project(ek.LinearEquality(row, 1)), expected, atol=1e-14)


def test_mixed_constraints_hold_together_and_feasible_members_stay():
    constraints = [ek.NonlinearEquality(small.curves), ek.LinearEquality(np.ones(4), 1.2)]
    members = project(constraints)
    assert np.abs([small.curves(u) for u in members]).max() <= 1e-14
    assert np.abs(members.sum(axis=1) - 1.2).max() <= 1e-14
    np.testing.assert_allclose(project(constraints, members), members, atol=1e-14)


def test_one_sample_keeps_its_shape():
    np.testing.assert_allclose(project(small.SPHERE, [2, 0, 0, 0]), [np.sqrt(2), 0, 0, 0])


def test_a_sample_at_a_stationary_point_is_led_out_by_the_others():
    members = project(small.SPHERE, np.vstack([small.SAMPLES, np.zeros(4)]))
    np.testing.assert_allclose((members**2).sum(axis=1), 2, rtol=1e-14)


def test_a_step_out_of_the_constraints_domain_is_shortened():
    members = project(ek.NonlinearEquality(lambda u: np.log(u[0]) + 5), [[3.0, 1], [5.0, 2]])
    np.testing.assert_allclose(members, [[np.exp(-5), 1], [np.exp(-5), 2]], rtol=1e-12)


@pytest.mark.parametrize(
    ("constraint", "name"),
    [
        (ek.QuadraticEquality(np.ones(4), c=1.0), "constraint 0"),
        ([small.SPHERE, ek.LinearEquality(np.ones(4), 10)], "constraint 0"),
        (ek.LinearEquality(np.ones((2, 4)), [1, 2]), r"constraint 0 \(row \d\)"),
        ([small.SPHERE, ek.NonlinearEquality(lambda u: 1.0)], "constraint 1"),
        (ek.NonlinearEquality(lambda u: np.exp(u[0])), "constraint 0"),
        (ek.NonlinearEquality(lambda u: np.nan), "constraint 0"),
    ],
)
def test_a_constraint_that_cannot_be_met_is_named(constraint, name):
    with pytest.raises(ValueError, match=f"cannot be met: {name} stays at .* for member 0"):
        project(constraint)


def test_a_large_sparse_problem_needs_no_square_array():
    size, rng = 200_000, np.random.default_rng(0)
    constraint = [ek.QuadraticEquality(sparse.eye(size), c=-size), ek.LinearEquality(np.ones(size), 0)]
    problem = ek.Problem(sparse.eye(size), np.ones(size), noise_std=100, constraint=constraint)
    members = ek.solve(problem, problem.project(rng.standard_normal((4, size))), 1).ensemble[-1]
    np.testing.assert_allclose((members**2).mean(axis=1), 2, rtol=1e-13)
    np.testing.assert_allclose(members.mean(axis=1), 0, atol=1e-13)


@pytest.mark.parametrize(("slack", "spread"), [(1.0, 0.1), (0.0, 0.01), (0.0, 0.0)])
def test_squared_slacks_do_not_catch_the_projection(slack, spread):
    """The inequalities x·y ≥ 1, x + y² ≥ 0 and x ≤ ½, of Hock and Schittkowski's problem 15, and its start."""

    def rows(u):
        return np.array([1 - u[0] * u[1], -u[0] - u[1] ** 2, u[0] - 0.5]) + u[2:] ** 2

    problem = ek.Problem(np.eye(5), np.zeros(5), noise_std=1, constraint=ek.NonlinearEquality(rows))
    members = problem.project(np.random.default_rng(0).normal([-2, 1, slack, slack, slack], spread, (6, 5)))
    assert np.abs([rows(u) for u in members]).max() < 1e-10
