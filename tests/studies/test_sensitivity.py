"""Sensitivities, against a complex step through a solver that shares no code with the package."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import enkf_dae as ek
from enkf_dae.studies._sensitivity import propagation

pytestmark = pytest.mark.ida
RANDOM = np.random.default_rng(0)
G, Y, BEND, PLANE = RANDOM.normal(size=(3, 5)), RANDOM.normal(size=3), np.array([1.0, 2, 1, 3, 2]), np.ones(5)
TIMES = [0.05, 0.6]


def model(u):
    return G @ u + 0.2 * np.sin(G @ u)


def jacobian(u):
    return (1 + 0.2 * np.cos(G @ u))[:, None] * G


def complex_step(start, dy, moves, *, linear, inflation=0.0, prior=False, times=TIMES):
    """Return the derivatives of the members and of the quadric's multiplier. The level enters by the start alone."""
    first, y = start + 1e-30j * moves, Y + 1e-30j * dy

    def velocity(u):
        outputs, slopes = (
            (u @ G.T, np.array([G] * len(u))) if linear else (np.array([*map(f, u)]) for f in (model, jacobian))
        )
        misses, deviations, initial = (y - outputs) / 0.25, u - u.mean(axis=0), first - first.mean(axis=0)
        extra = inflation * initial.T @ initial / len(u)
        metric = deviations.T @ deviations / len(u) + extra
        drive = (
            misses @ (outputs - outputs.mean(axis=0)).T @ deviations / len(u)
            + np.einsum("jk,jkd->jd", misses, slopes) @ extra
        )
        drive = drive + prior * (1 - u) / 4 @ metric
        multipliers = np.sum(BEND * u * drive, axis=1) / np.sum(BEND * u * (BEND * u @ metric), axis=1)
        return drive - multipliers[:, None] * (BEND * u @ metric), multipliers

    run = solve_ivp(
        lambda t, z: velocity(z.reshape(start.shape))[0].ravel(),
        (0, times[-1]),
        first.ravel(),
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-13,
    )
    states = run.y.T.reshape(-1, *start.shape)
    return states.imag / 1e-30, np.array([velocity(u)[1] for u in states]).imag / 1e-30


def case(count, linear, prior=False, differenced=False):
    quadric = ek.NonlinearEquality(lambda u: BEND @ u**2 / 2 - 2) if differenced else ek.QuadraticEquality(BEND, c=-2)
    options = {"prior_mean": np.ones(5), "prior_std": 2.0} if prior else {}
    problem = ek.Problem(
        G if linear else model, Y, noise_std=0.5, constraint=[quadric, ek.LinearEquality(PLANE, 1)], **options
    )
    return problem, problem.project(np.random.default_rng(count).normal(size=(count, 5)))


def assert_close(found, exact):
    assert np.abs(found - exact).max() <= 1e-6 * np.abs(exact).max()


@pytest.mark.parametrize("cause", ["data", "start", "level"])
@pytest.mark.parametrize(
    ("count", "linear", "inflation", "prior", "differenced"),
    [
        (4, True, 0.0, False, False),
        (7, True, 0.5, True, False),
        pytest.param(4, True, 0.5, False, True, marks=pytest.mark.long),
        (4, False, 0.0, True, False),
        pytest.param(4, False, 0.5, True, True, marks=pytest.mark.long),
    ],
)
def test_derivatives_agree_with_a_complex_step(cause, count, linear, inflation, prior, differenced):
    problem, start = case(count, linear, prior, differenced)
    direction = {"data": [1, -2, 0.5], "start": np.sin(np.arange(5.0 * count)).reshape(count, 5), "level": [1, -0.5]}[
        cause
    ]
    found = ek.studies.sensitivity(
        problem, start, TIMES[-1], t_eval=TIMES, rtol=1e-9, inflation=inflation, **{cause: direction}
    )
    across = np.column_stack([np.sum(BEND * start * found.start, axis=1), found.start @ PLANE])
    np.testing.assert_allclose(across, np.tile(direction if cause == "level" else [0, 0], (count, 1)), atol=1e-10)
    dy = np.array(direction) if cause == "data" else 0.0
    members, multipliers = complex_step(start, dy, found.start, linear=linear, inflation=inflation, prior=prior)
    assert_close(found.members, members)
    assert_close(found.multipliers[:, :, 0], multipliers)
    assert not found.multipliers[:, :, 1].any()


def test_several_directions_are_each_what_they_are_alone(monkeypatch):
    problem, start = case(4, True)
    both = ek.studies.sensitivity(problem, start, 0.3, data=np.eye(3)[:2], level=[0.5, 0])
    monkeypatch.setattr(propagation, "DENSE_STAGES", 0)
    alone = ek.studies.sensitivity(problem, start, 0.3, data=[0, 1, 0], level=[0.5, 0])
    assert both.members.shape == (2, 4, 5) and alone.multipliers.shape == (4, 2)
    np.testing.assert_allclose(both.members[1], alone.members, atol=1e-9)


def test_a_stiff_flow_at_rest_has_the_derivative_of_its_optimum():
    """The point of the circle |u|² = 1 + 2c that is nearest to y is √(1 + 2c) y/|y|, and λ is |y|/√(1 + 2c) - 1."""
    problem = ek.Problem(np.eye(2), [0.9, 1.2], noise_std=1, constraint=ek.QuadraticEquality([1, 1], c=-0.5))
    found = ek.studies.sensitivity(problem, ek.problems.circle().ensemble, 1e9, data=[1, 0], level=0.5, inflation=1.0)
    unit = np.array([0.6, 0.8])
    assert_close(found.members, ([1, 0] - 0.6 * unit) / 1.5 + 0.5 * unit)
    assert_close(found.multipliers, 0.6 - 0.5 * 1.5)


def test_a_repeated_constraint_shares_the_change_of_its_multiplier():
    setup = ek.problems.ellipsoid()
    twice = ek.Problem(
        setup.problem.forward, setup.problem.data, noise_std=1, constraint=2 * [*setup.problem.constraints]
    )
    one, two = (ek.studies.sensitivity(p, setup.ensemble, 0.2, level=1) for p in (setup.problem, twice))
    assert_close(two.multipliers, np.tile(one.multipliers / 2, 2))
    with pytest.raises(ValueError, match="depend on each other"):
        ek.studies.sensitivity(twice, setup.ensemble, 0.2, level=[1, 0])


def test_the_largest_amplification_is_attained_and_is_far_below_the_bound():
    problem, start = case(4, True)
    report = ek.studies.amplification(problem, start, 0.6, t_eval=[0.01, *TIMES])
    most, when = report.summary["largest_amplification"], report.summary["t_largest"]
    assert np.linalg.norm(complex_step(start, 0.0, report.direction, linear=True, times=[when])[0]) == pytest.approx(
        most, rel=1e-6
    )
    others = ek.studies.sensitivity(problem, start, when, start=report.direction + 0.02 * RANDOM.normal(size=(9, 4, 5)))
    ratios = np.linalg.norm(others.members, axis=(1, 2)) / np.linalg.norm(others.start, axis=(1, 2))
    assert most > 1 and (0.98 * most < ratios).all() and (ratios < most).all()
    assert (np.log10(report["times"]["amplification"][1:]) < report["times"]["bound_log10"][1:]).all()
    again = ek.studies.Report.from_dict(report.to_dict())
    np.testing.assert_array_equal(again.direction, report.direction)
    assert len(ek.plots.amplification(again).axes[0].lines) == 3
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no direction"),
        ({"data": [1, 2]}, "shape"),
        ({"start": np.ones((5, 4))}, "ensemble's shape"),
        ({"level": [1, 2, 3]}, "each of the 2 equalities"),
        ({"data": np.eye(3), "level": np.eye(2)}, "as many directions"),
    ],
)
def test_a_direction_that_does_not_fit_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        ek.studies.sensitivity(*case(4, True), 1.0, **options)


def test_inequalities_are_refused_by_name():
    with pytest.raises(ValueError, match="sensitivity does not support inequalities"):
        ek.studies.sensitivity(ek.Problem(G, Y, noise_std=1, bounds=(-9, 9)), case(4, True)[1], 1.0, data=Y)
