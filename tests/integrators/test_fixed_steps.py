"""Runge-Kutta methods, BDF and extrapolated IMEX with fixed steps, against the flow as the paper writes it."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from reference import for_quadratic, relative_error
from scipy.optimize import fsolve

import enkf_dae as ek
from enkf_dae._cli.methods import read_method
from enkf_dae.integrators._fixed import stages

SETUP = ek.problems.ellipsoid()
PROBLEM, START = SETUP.problem, SETUP.ensemble
TIMES = [1e-9, 0.003, 0.1234, 0.5, 0.87, 1.0]
FORMS = ["index1", "unstabilized", "index2", "ggl"]


@cache
def exact():
    return for_quadratic(PROBLEM, 1.0).solve(START, TIMES, 2.3e-14)


def orders(make, counts=(20, 40)):
    runs = [ek.solve(PROBLEM, START, 1.0, method=make(count)) for count in counts]
    errors = [
        [relative_error(run.ensemble[-1], exact()[0][-1]), relative_error(run.multipliers[-1], exact()[1][-1])]
        for run in runs
    ]
    return np.log2(np.divide(*errors))


@pytest.mark.parametrize(
    ("tableau", "on_index_1", "on_index_2"),
    [
        ("radau2a-2", (3, 3), (3, 2)),
        ("radau2a-3", (5, 5), (5, 3)),
        ("gauss-1", (2, 2), (2, 0)),
        ("gauss-2", (4, 2), (2, 0)),
        ("gauss-3", (6, 4), (4, 2)),
        ("radau1a-2", (3, 2), (2, 1)),
        ("lobatto3a-3", (4, 4), (4, 2)),
        ("lobatto3c-3", (4, 4), (4, 2)),
        ("hem3", (3, 3), (3, 2)),
        ("euler", (1, 1), (1, 1)),
        ("heun", (2, 2), (2, 1)),
        ("sdirk2", (2, 2), (2, 1)),
        ("sdirk3", (3, 3), (2, 1)),
        ("tr-bdf2", (2, 2), (2, 2)),
    ],
)
def test_a_tableau_has_the_orders_of_the_theory(tableau, on_index_1, on_index_2):
    for form, expected in (("unstabilized", on_index_1), ("index2", on_index_2)):
        assert orders(lambda n, form=form: ek.RungeKutta(tableau, n, formulation=form)) == pytest.approx(
            expected, abs=0.25
        )


@pytest.mark.parametrize("order", range(1, 7))
@pytest.mark.parametrize("form", ["index1", "index2"])
def test_bdf_is_started_well_enough_to_show_its_order(order, form):
    state, multiplier = orders(lambda n: ek.BDF(order, n, formulation=form), (80, 160))
    # The next term of the error still adds to the order at these steps, and shorter ones would reach rounding.
    assert round(state) == order and multiplier >= order - 0.3


@pytest.mark.parametrize("order", range(1, 6))
def test_imex_is_extrapolated_to_any_order(order):
    assert orders(lambda n: ek.IMEX(dt=1 / n, order=order)) == pytest.approx([order, order], abs=0.3)


@pytest.mark.parametrize("family", ["radau2a", "radau1a", "gauss", "lobatto3a", "lobatto3c"])
@pytest.mark.parametrize("count", [2, 5, 12])
def test_a_family_meets_its_simplifying_conditions(family, count):
    method = ek.RungeKutta(f"{family}-{count}")
    A, b, c = method.A, method.b, method.A.sum(axis=1)
    for k in range(1, 2 * count + 1 - {"g": 0, "r": 1, "l": 2}[family[0]]):
        assert b @ c ** (k - 1) == pytest.approx(1 / k, abs=1e-14)
    for k in range(1, count + 1 - (family in ("radau1a", "lobatto3c"))):
        np.testing.assert_allclose(A @ c ** (k - 1), c**k / k, atol=1e-14)


def test_a_step_solves_its_equations_to_rounding_error():
    """One implicit Euler step of the paper's index-2 system, in the unknowns themselves."""
    (rule,), G, h = PROBLEM.constraints, PROBLEM.forward, 0.05

    def equations(z):
        u, multipliers = z[:15].reshape(5, 3), z[15:, None]
        force = (PROBLEM.data - u @ G.T) @ G - multipliers * rule.A * u
        return np.append(u - START - h * force @ np.cov(u.T, bias=True), u**2 @ rule.A / 2 + rule.c)

    root = fsolve(equations, np.append(START, np.zeros(5)), xtol=1e-13)
    run = ek.solve(PROBLEM, START, h, method=ek.RungeKutta(([[1]], [1]), 1, formulation="index2", log_time=False))
    np.testing.assert_allclose(np.append(run.ensemble[-1], run.multipliers[-1]), root, atol=1e-13)


def test_a_tableau_may_be_a_pair_or_an_object_of_fractions():
    A, b = [[Fraction(5, 12), Fraction(-1, 12)], [Fraction(3, 4), Fraction(1, 4)]], [Fraction(3, 4), Fraction(1, 4)]
    given = "radau2a-2", (A, b), SimpleNamespace(A=np.array(A), b=np.array(b), c=[Fraction(1, 3), 1])
    runs = [ek.solve(PROBLEM, START, 1.0, method=ek.RungeKutta(one, 5)).ensemble for one in given]
    np.testing.assert_allclose(runs[1:], [runs[0]] * 2, atol=1e-14)


def test_a_singular_tableau_solves_index_1():
    lobatto3b = [[1 / 6, -1 / 6, 0], [1 / 6, 1 / 3, 0], [1 / 6, 5 / 6, 0]], [1 / 6, 2 / 3, 1 / 6]
    assert orders(lambda n: ek.RungeKutta(lobatto3b, n)) == pytest.approx([4, 4], abs=0.25)
    with pytest.raises(ValueError, match="A is singular"):
        ek.RungeKutta(lobatto3b, formulation="index2")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("tableau", ["radau2a-3", "lobatto3a-3", "sdirk2", "hem3"])
def test_gmres_gives_the_numbers_of_the_dense_matrix(form, tableau, monkeypatch):
    method = ek.RungeKutta(tableau, 6, formulation=form)
    dense = ek.solve(PROBLEM, START, 0.5, method=method)
    monkeypatch.setattr(stages, "DENSE_STAGES", 0)
    krylov = ek.solve(PROBLEM, START, 0.5, method=method)
    assert krylov.stats.jacobians == 0 and (krylov.stats.jacobian_products > 0 or tableau == "hem3")
    np.testing.assert_allclose(krylov.ensemble, dense.ensemble, atol=1e-13)
    np.testing.assert_allclose(krylov.multipliers, dense.multipliers, atol=1e-11)


@pytest.mark.long
@pytest.mark.parametrize("method", [ek.RungeKutta("radau2a-2", 60, formulation="index2"), ek.BDF(3, 120)])
def test_a_system_too_large_for_a_dense_matrix(method):
    setup = ek.problems.elliptic(members=80, dimension=128)
    run = ek.solve(setup.problem, setup.ensemble, 1e-3, method=method)
    assert run.stats.jacobians == 0
    assert (
        relative_error(run.ensemble[-1], for_quadratic(setup.problem, 0.01).solve(setup.ensemble, [1e-3], 1e-9)[0][0])
        < 1e-4
    )


@pytest.mark.parametrize("method", [ek.RungeKutta("radau2a-3", 60), ek.BDF(2, 200, formulation="index2")])
def test_a_stiff_black_box_under_a_differenced_constraint_comes_to_its_optimum(method):
    circle = ek.NonlinearEquality(lambda u: u @ u - 1)
    problem = ek.Problem(lambda u: u, [0.9, 1.2], noise_std=1.0, constraint=circle)
    run = ek.solve(
        problem, ek.problems.circle(members=3).ensemble, 1e4, method=method, inflation=1.0, inflation_std=1.0
    )
    np.testing.assert_allclose(run.ensemble[-1], [[0.6, 0.8]] * 3, atol=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        ek.RungeKutta("radau2a-3", 20, formulation="index2"),
        ek.RungeKutta("gauss-3", 20),
        ek.BDF(5, 160),
        ek.IMEX(dt=0.02, order=6),
    ],
)
def test_outputs_between_steps_are_as_accurate_and_change_nothing(method):
    path, end = (ek.solve(PROBLEM, START, 1.0, method=method, t_eval=times) for times in (TIMES, None))
    np.testing.assert_allclose(path.ensemble, exact()[0], atol=2e-9)
    np.testing.assert_allclose(path.multipliers, exact()[1], atol=2e-5)
    np.testing.assert_array_equal(path.ensemble[-1], end.ensemble[-1])


def test_steps_are_equal_in_the_integrators_variable_and_drift_is_a_result():
    run = ek.solve(PROBLEM, START, 1.0, method=ek.RungeKutta("euler", 3, formulation="unstabilized", log_time=False))
    np.testing.assert_allclose(run.history.t, [0, 1 / 3, 2 / 3, 1])
    assert run.status == "finished" and run.stats.restarts == 0 and "drift reached" in run.warnings[0]
    assert run.history.drift[-1] == pytest.approx(np.abs(PROBLEM.constraint_values(run.ensemble[-1])).max())


@pytest.mark.parametrize("method", [ek.RungeKutta("radau2a-2", 12), ek.BDF(3, 40)])
def test_a_checkpoint_resumes_on_the_same_grid(method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path / "run.npz"}
    ek.solve(PROBLEM, START, 1.0, callback=lambda step: step.steps == 5, **options)
    resumed, whole = ek.solve(PROBLEM, START, 1.0, **options), ek.solve(PROBLEM, START, 1.0, method=method)
    np.testing.assert_allclose(resumed.history.t, whole.history.t)
    np.testing.assert_allclose(resumed.ensemble, whole.ensemble, atol=1e-5)


@dataclass(frozen=True)
class Midpoint(ek.integrators.Integrator):
    """The implicit midpoint rule, as a user would write it."""

    steps: int = 10
    controls_error = False

    def integrate(self, dae):
        z, h = dae.z0, dae.t_end / self.steps
        for k in range(self.steps):
            middle = z.copy()
            for _ in range(5):
                t = (k + 0.5) * h
                middle -= np.linalg.solve(dae.jacobian(t, middle, 2 / h), dae.residual(t, middle, 2 * (middle - z) / h))
            if not dae.accept((k + 1) * h, z := 2 * middle - z):
                return


@pytest.mark.filterwarnings("ignore:Midpoint")
@pytest.mark.parametrize(
    "method",
    [
        ek.RungeKutta("radau2a-3", 4),
        ek.RungeKutta("gauss-2", 10, formulation="index2"),
        ek.RungeKutta("hem3", 10, formulation="index2", project=True),
        ek.BDF(4, 20),
        ek.IMEX(dt=0.1, order=4),
        Midpoint(),
    ],
)
def test_verify_halves_the_step_and_bounds_even_a_multiplier_that_does_not_converge(method):
    run = ek.solve(PROBLEM, START, 1.0, method=method, verify=True, t_eval=TIMES[-1:])
    errors = [
        np.abs(ours[-1] - theirs[-1]).max(axis=0)
        for ours, theirs in zip((run.ensemble, run.multipliers), exact(), strict=True)
    ]
    assert (errors[0] <= run.error[-1]).all() and run.error[-1].max() < 30 * errors[0].max()
    assert (errors[1] <= run.multiplier_error[-1]).all() and not any("guess" in text for text in run.warnings)


def test_verify_keeps_its_ratio_of_steps_when_a_rule_ends_the_run():
    run = ek.solve(
        PROBLEM, START, 1.0, method=ek.RungeKutta("radau2a-2", 40), verify=True, stop=ek.Event(lambda t, u: t - 0.1234)
    )
    error = np.abs(run.ensemble[-1] - for_quadratic(PROBLEM, 1.0).solve(START, run.t[-1:])[0][0]).max(axis=0)
    assert run.status == "event" and not run.warnings
    assert (error <= run.error[-1]).all() and run.error[-1].max() < 30 * error.max()


def test_the_studies_take_a_method_of_ones_own():
    report = ek.studies.convergence(
        PROBLEM, START, 1.0, methods=[Midpoint(project=False, formulation="index2")], steps=[10, 20]
    )
    (row,) = report["orders"]
    assert (row["state"], row["drift"]) == pytest.approx((2, 2), abs=0.1) and row["multiplier"] == "no convergence"


def test_work_precision_gives_the_orders_in_u_in_the_multipliers_and_in_the_drift():
    methods = {name: ek.RungeKutta(name, 20, formulation="index2") for name in ("gauss-2", "radau1a-2")}
    reference = {"t": TIMES[2:], "members": exact()[0][2:], "multipliers": exact()[1][2:]}
    report = ek.studies.work_precision(
        PROBLEM, START, 1.0, methods=methods, step_factors=[2, 1, 0.5], reference=reference, repeats=1
    )
    found = {(row["method"], row["error"]): row["order"] or row["reason"] for row in report["orders"]}
    assert found["gauss-2", "multiplier_error"] == "no convergence"
    assert [found["radau1a-2", error] for error in ("state_error", "multiplier_error", "drift")] == pytest.approx(
        [2, 1, 2], abs=0.2
    )


def test_the_command_line_names_them():
    assert read_method("runge-kutta:tableau=gauss-2,steps=8") == ek.RungeKutta("gauss-2", 8)
    assert read_method("fixed-bdf:order=4,formulation=ggl") == ek.BDF(4, formulation="ggl")
    assert read_method("imex:order=3,dt=0.1") == ek.IMEX(order=3, dt=0.1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ek.RungeKutta("gaus-3"), "Did you mean 'gauss-3'"),
        (lambda: ek.RungeKutta("lobatto3a-1"), "between 2 and"),
        (lambda: ek.RungeKutta(([[1, 0]], [1])), "must be square"),
        (lambda: ek.RungeKutta(([[np.nan]], [1])), "nan"),
        (lambda: ek.RungeKutta(([[0.5]], [0.9])), r"sum to 0\.9"),
        (lambda: ek.RungeKutta(([[0.5]], [1], [1])), "row sums"),
        (lambda: ek.RungeKutta(3), "must be a name"),
        (lambda: ek.RungeKutta((np.zeros((2, 2)), [0.5, 0.5]), formulation="index2"), "stage 1 has no weight"),
        (lambda: ek.RungeKutta("rk4", 0), "steps"),
        (lambda: ek.BDF(7), "between 1 and 6"),
        (lambda: ek.IMEX(order=0), "order"),
        (lambda: ek.solve(PROBLEM, START, 1.0, method=ek.BDF(2), rtol=1e-8), "Set its steps"),
        (
            lambda: ek.solve(
                ek.Problem(np.eye(3), [1, 1, 1], noise_std=1, bounds=(-9, 9)), START, 1.0, method=ek.BDF(2)
            ),
            "inequalities",
        ),
    ],
)
def test_a_slip_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_stage_equations_without_a_root_end_the_run_with_that_reason():
    run = ek.solve(
        PROBLEM,
        START,
        50.0,
        method=ek.RungeKutta("euler", 1, formulation="index2", log_time=False),
        on_failure="return",
    )
    assert run.status == "step_failed" and "stage equations" in run.message and "more steps" in run.message
