"""The reference of many digits, against closed forms and another solver; and other references that a user brings."""

import decimal
from decimal import Decimal
from functools import cache

import numpy as np
import pytest
from reference import Reference, for_quadratic

import enkf_dae as ek

SETUP = ek.problems.ellipsoid()
GIVEN = SETUP.problem, SETUP.ensemble, 1.0


@cache
def precise():
    return ek.studies.reference(*GIVEN, 18)


@pytest.mark.digits
@pytest.mark.parametrize("digits", [12, 40])
def test_all_digits_of_a_closed_form(digits):
    """For two members ±a of one unknown, a' = -a³/σ²."""
    found = ek.studies.reference(ek.Problem([[1.0]], [0.0], noise_std=0.3), [[-0.7], [0.7]], 5.0, digits, t_eval=[5.0])
    with decimal.localcontext(prec=80):
        exact = 1 / (1 / Decimal(0.7) ** 2 + 10 / Decimal(0.3) ** 2).sqrt()  # noqa: RUF032
        assert abs(found.members[1, 0] / exact - 1) <= found.error <= 10.0**-digits
    assert found.multipliers.shape == (2, 0)


@pytest.mark.digits
def test_each_member_keeps_the_value_of_its_constraint_to_thirty_digits():
    found = ek.studies.reference(*GIVEN, t_eval=[0.0])
    with decimal.localcontext(prec=80):
        before, after = (members**2 @ [1, 2, 4] for members in found.path_members)
        assert np.abs(after - before).max() < 1e-30
    assert (found.path_members[0].astype(float) == SETUP.ensemble).all()


@pytest.mark.digits
@pytest.mark.parametrize(("members", "inflation"), [(4, 0.0), (8, 0.3)])
def test_several_constraints_with_correlated_noise_and_a_prior(members, inflation):
    rng = np.random.default_rng(members)
    G, y, cov, bend = rng.normal(size=(3, 5)), rng.normal(size=3), np.eye(3) + 0.3, np.eye(5) + 0.1
    rules = [
        ek.QuadraticEquality(bend, c=-2),
        ek.LinearEquality(np.ones(5), 1),
        ek.QuadraticEquality([1, -1, 0, 0, 0], np.eye(5)[2]),
    ]
    problem = ek.Problem(G, y, noise_cov=cov, constraint=rules, prior_mean=np.ones(5), prior_std=2.0)
    start = problem.project(rng.normal(size=(members, 5)))
    found = ek.studies.reference(problem, start, 0.3, 14, t_eval=[0.3], inflation=inflation)
    whole = np.block([[cov, np.zeros((3, 5))], [np.zeros((5, 3)), 4 * np.eye(5)]])
    other = Reference(
        np.vstack([G, np.eye(5)]), np.r_[y, np.ones(5)], whole, lambda u: [bend @ u, [u[0], -u[1], 1, 0, 0]], inflation
    )
    members, multipliers = other.solve(start, [0.3])
    np.testing.assert_allclose(found.members.astype(float), members[0], atol=1e-11)
    np.testing.assert_allclose(found.multipliers.astype(float), np.insert(multipliers[0], 1, 0, axis=1), atol=1e-9)


@pytest.mark.digits
def test_with_inflation_in_the_whole_space_a_plane_has_a_multiplier():
    problem = ek.Problem(np.eye(2), [1, 2], noise_std=1, constraint=ek.LinearEquality([1, 1], 1))
    given, options = (problem, [[0.25, 0.75], [1, 0]], 1.0), {"inflation": 0.5, "inflation_std": [1, 2]}
    found, run = ek.studies.reference(*given, 12, **options), ek.solve(*given, method="dop853", rtol=1e-11, **options)
    np.testing.assert_allclose(found.multipliers.astype(float), run.multipliers[-1], rtol=1e-9)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (ek.Problem(lambda u: u, [1, 1, 1], noise_std=1), {}, "callable model"),
        (
            ek.Problem(np.eye(3), [1, 1, 1], noise_std=1, constraint=ek.NonlinearEquality(np.sum)),
            {},
            "NonlinearEquality",
        ),
        (ek.Problem(np.eye(3), [1, 1, 1], noise_std=1, bounds=(-9, 9)), {}, "inequalities"),
        (ek.Problem(np.eye(3), [1, 1, 1], noise_std=1, constraint=2 * [*SETUP.problem.constraints]), {}, "redundant"),
        (SETUP.problem, {"inflation": 1e9, "t_final": 1e6}, "hours.*inflation is stiff"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(problem, options, words):
    with pytest.raises(ValueError, match=words):
        ek.studies.reference(problem, SETUP.ensemble, **{"t_final": 1.0} | options)


def test_the_papers_size_is_refused_at_once():
    setup = ek.problems.elliptic()
    with pytest.raises(ValueError, match="hours"):
        ek.studies.reference(setup.problem, setup.ensemble, 10.0)


@pytest.mark.digits
def test_progress_is_shown(capsys):
    ek.studies.reference(*GIVEN, 5, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.digits
def test_the_studies_take_it_at_any_times():
    method = ek.RungeKutta("gauss-3")
    assert ek.studies.convergence(*GIVEN, methods=[method], reference=precise())["orders"]["state"][0] == pytest.approx(
        6, abs=0.1
    )
    run = ek.solve(*GIVEN, method="dop853", rtol=1e-12, t_eval=[0.3, 1])
    summary = ek.studies.score(*GIVEN[:2], run.t, run.ensemble, run.multipliers, reference=precise()).summary
    assert summary["reference"] == "18 digits" and summary["state_error_path"] < 1e-12
    report = ek.studies.work_precision(*GIVEN, methods="dop853", rtols=[1e-12], reference=precise(), repeats=1)
    assert 0 < report["runs"]["state_error_path"][0] < 1e-12
    with pytest.raises(ValueError, match="another problem, ensemble or inflation"):
        ek.studies.convergence(*GIVEN, reference=precise(), inflation=0.1)


@cache
def values(t):
    return tuple(part[0] for part in for_quadratic(SETUP.problem, 1.0).solve(SETUP.ensemble, [t]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: values(1.0)[0],
        lambda: values(1.0),
        lambda: values,
        lambda: {"members": values(1.0)[0], "error": 1e-13},
        lambda: ek.solve(*GIVEN, method="dop853", rtol=1e-12),
    ],
)
def test_a_users_own_values_serve_as_the_reference(make):
    members = values(1.0)[0] * (1 + 1e-6)
    assert ek.studies.score(*GIVEN, members, reference=make()).summary["state_error"] == pytest.approx(1e-6, rel=1e-4)
    report = ek.studies.convergence(*GIVEN, methods=[ek.BDF(2)], steps=[20, 40], reference=make())
    assert report.summary["fixed-bdf:order=2_order"] == pytest.approx(2, abs=0.2)


def test_values_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"must have shape \(1, 5, 3\)"):
        ek.studies.convergence(*GIVEN, reference=values(1.0)[0].T)
    with pytest.raises(ValueError, match=r"no values at t = 1"):
        ek.studies.convergence(*GIVEN, reference=ek.solve(*GIVEN[:2], 0.5, method="dop853"))


@pytest.mark.long
@pytest.mark.ida
@pytest.mark.digits
def test_the_perturbation_studies_take_it():
    options = {"delta2": lambda t: 1e-3, "t_eval": [0.5]}
    own, given = (ek.studies.gronwall_bound(*GIVEN, reference=one, **options)["times"] for one in (None, precise()))
    np.testing.assert_allclose(given["state_error"][1:], own["state_error"][1:], rtol=1e-4)
    assert (given["state_error"][1:] != own["state_error"][1:]).all()
    assert ek.studies.perturbation_index(*GIVEN, formulations="index2", reference=precise()).summary["index2"] == 2
