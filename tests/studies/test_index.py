"""Index diagnostics, the rank test and the conditioning of an implicit step."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from scipy import linalg

import enkf_dae as ek
from enkf_dae import plots, studies
from enkf_dae._cli.main import main
from enkf_dae.studies._index.formulations import _imex_pencil, _pencil
from enkf_dae.studies._index.pencil import rank_test

CIRCLE = ek.problems.circle()
EXPECTED = {"index1": 1, "unstabilized": 1, "index2": 2, "ggl": 2}
SPHERE = ek.QuadraticEquality(np.ones(4), c=-0.5)
PLANE = ek.LinearEquality([[1.0, -1.0, 0.5, 0.0]], [0.2])


def sphere(u):
    return u @ u / 2 - 0.5


def saddle(u):
    return u[0] * u[1] - u[2] + 0.1


def plane(u):
    return u[0] - u[1] + 0.5 * u[2] - 0.2


def two_normals(u):
    return np.array([u, [u[1], u[0], -1.0, 0.0]])


def bent(u):
    return u + 0.2 * np.sin(u[::-1])


def function(*rows):
    return ek.NonlinearEquality(lambda u: [row(u) for row in rows])


def setup(constraint, forward=None, members=7):
    forward = np.eye(4) if forward is None else forward
    problem = ek.Problem(forward, [0.6, 0.5, 0.3, 0.4], noise_std=0.1, constraint=constraint)
    return problem, problem.project(0.5 + 0.2 * np.random.default_rng(0).standard_normal((members, 4)))


def roles(report):
    return list(report["constraints"]["role"])


@pytest.mark.parametrize("inflation", [0.0, 0.3])
def test_eigenvalues_are_those_of_s_at_an_infeasible_state(inflation):
    problem, initial = setup([SPHERE, function(saddle)])
    state = np.random.default_rng(1).standard_normal(initial.shape)
    covariance = np.cov(state.T, bias=True) + inflation * np.cov(initial.T, bias=True)
    exact = np.array([np.linalg.eigvalsh(two_normals(u) @ covariance @ two_normals(u).T) for u in state])
    report = studies.index_diagnostics(problem, state, inflation=inflation, initial=initial)
    np.testing.assert_allclose(report["members"]["smallest_eigenvalue"], exact[:, 0], rtol=1e-8)
    np.testing.assert_allclose(report["members"]["condition"], exact[:, 1] / exact[:, 0], rtol=1e-8)
    assert set(report["members"]["rank"]) == {2}
    assert report["times"]["violation"][0] == pytest.approx(max(max(abs(sphere(u)), abs(saddle(u))) for u in state))


def on_arc(width):
    angles = 1 + width * np.linspace(-1, 1, 5)
    return angles, np.column_stack([np.cos(angles), np.sin(angles)])


def test_the_factor_resolves_an_eigenvalue_that_forming_s_would_lose():
    angles, members = on_arc(1e-5)
    # On a circle S_j is the variance of cos(θ_k - θ_j), written here without cancellation.
    exact = np.var(2 * np.sin((angles[:, None] - angles) / 2) ** 2, axis=1)
    report = studies.index_diagnostics(CIRCLE.problem, members)
    np.testing.assert_allclose(report["members"]["smallest_eigenvalue"], exact, rtol=1e-4)


@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("width", [1e-7, 1e-9, 1e-11, 1e-14, 0.0])
def test_a_collapsed_ensemble_is_not_mistaken_for_a_linear_constraint(width, differenced):
    problem = ek.Problem(np.eye(2), [1, 1], noise_std=1, constraint=function(sphere)) if differenced else CIRCLE.problem
    report = studies.index_diagnostics(problem, on_arc(width)[1])
    assert (report.summary["state"], roles(report)) == ("collapsed", ["active"])
    assert "Collapse" in report.summary["verdict"]


@pytest.mark.parametrize(
    ("constraint", "expected", "rank"),
    [
        (None, [], 0),
        (PLANE, ["holds by itself"], 0),
        (function(plane), ["holds by itself"], 0),
        (function(lambda u: plane(u) * np.exp(u[3])), ["holds by itself"], 0),
        ([PLANE, PLANE, SPHERE], ["holds by itself", "redundant", "active"], 1),
        ([SPHERE, SPHERE], ["active", "redundant"], 1),
        (function(sphere, lambda u: 1e6 * np.sin(sphere(u)), saddle), ["active", "redundant", "active"], 2),
        (function(sphere, lambda u: sphere(u) + plane(u)), ["active", "redundant"], 1),
        (function(lambda u: 1e-9 * sphere(u), lambda u: 1e9 * saddle(u)), ["active", "active"], 2),
    ],
)
def test_the_verdict_names_the_role_of_each_row(constraint, expected, rank):
    problem, ensemble = setup(constraint)
    report = studies.index_diagnostics(problem, ensemble)
    assert roles(report) == expected
    assert set(report["members"]["rank"]) == {rank}
    assert report.summary["state"] == ("regular" if rank else "unconstrained")
    assert len(ek.EnsembleDAE(problem, ensemble).active_rows) == rank
    for row in report["constraints"]:
        named = row["constraint"] in report.summary["verdict"] and row["role"] in report.summary["verdict"].lower()
        assert named == (row["role"] != "active")


def test_a_vanishing_gradient_is_told_from_collapse():
    cross = ek.Problem(np.eye(2), [1, 1], noise_std=1, constraint=ek.QuadraticEquality([1, -1]))
    members = [[0, 0], [1, 1], [2, -2], [3, 3]]
    report = studies.index_diagnostics(cross, members)
    assert report.summary["state"] == "singular point"
    assert list(report["members"]["rank"]) == [0, 1, 1, 1]
    assert set(studies.differentiation_index(cross, members).summary.values()) == {"not determined"}
    with pytest.raises(ValueError, match="no implicit step"):
        studies.step_conditioning(cross, members)


def test_nearly_parallel_rows_are_ill_conditioned_and_get_no_wrong_index():
    _, ensemble = setup(function(sphere, saddle))
    twin = ek.NonlinearEquality(lambda u: sphere(u) + 1e-6 * saddle(u), lambda u: [1, 1e-6] @ two_normals(u))
    problem = ek.Problem(np.eye(4), np.ones(4), noise_std=0.1, constraint=[SPHERE, twin])
    assert studies.index_diagnostics(problem, ensemble).summary["state"] == "ill conditioned"
    for name, index in studies.differentiation_index(problem, ensemble).summary.items():
        assert index in (EXPECTED[name], "not determined")


def test_two_members_on_a_circle_are_immobile():
    assert studies.index_diagnostics(CIRCLE.problem, CIRCLE.ensemble[:2]).summary["state"] == "immobile"


@pytest.mark.parametrize("method", ["imex", "filter", ek.DOP853(project=False)], ids=str)
def test_any_run_can_be_examined(method):
    if method == "filter":
        run = ek.iterate(CIRCLE.problem, CIRCLE.ensemble, 3)
    else:
        run = ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1.0, method=method, t_eval=[0, 0.1, 1])
    exact = [
        min(u @ covariance @ u for u in each) for each, covariance in zip(run.ensemble, run.covariance, strict=True)
    ]
    times = studies.index_diagnostics(CIRCLE.problem, run)["times"]
    np.testing.assert_array_equal(times["t"], run.t)
    np.testing.assert_allclose(times["smallest_eigenvalue"], exact, rtol=1e-6)


def test_a_degenerate_run_is_called_a_collapse():
    times = np.append(0, np.logspace(2, 16, 8))
    run = ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1e16, method="dop853", t_eval=times, on_failure="return")
    report = studies.index_diagnostics(CIRCLE.problem, run)
    assert run.status == "degenerate"
    assert report.summary["state"] in ("near collapse", "collapsed")
    smallest = report["times"]["smallest_eigenvalue"]
    assert np.log10(smallest[3] / smallest[2]) / 2 == pytest.approx(-2, abs=0.02)


def test_a_run_brings_its_own_inflation_and_closure():
    start = CIRCLE.ensemble
    run = ek.solve(CIRCLE.problem, start, 0.1, method="dop853", inflation=0.1, multipliers="shared", t_eval=[0.1])
    with pytest.raises(ValueError, match="did not save t = 0"):
        studies.index_diagnostics(CIRCLE.problem, run)
    covariance = run.covariance[-1] + 0.1 * np.cov(start.T, bias=True)
    (row,) = studies.index_diagnostics(CIRCLE.problem, run, initial=start)["members"]
    assert row["smallest_eigenvalue"] == pytest.approx(np.mean([u @ covariance @ u for u in run.ensemble[-1]]))


def pendulum(index):
    """Linearise a pendulum in (x, y, u, v, λ), held by its position, velocity or acceleration constraint."""
    x, y, u, v, gravity = 0.6, -0.8, 1.2, 0.9, 9.81
    tension = u * u + v * v - gravity * y
    motion = [[0, 0, -1, 0, 0], [0, 0, 0, -1, 0], [tension, 0, 0, 0, x], [0, tension, 0, 0, y]]
    last = {
        3: [x, y, 0, 0, 0],
        2: [u, v, x, y, 0],
        1: [-2 * tension * x, -2 * tension * y - gravity, 2 * u, 2 * v, -1],
    }
    return np.diag([1.0, 1, 1, 1, 0]), np.array([*motion, last[index]], float)


def weierstrass(index):
    """Hide a nilpotent block of a given size beside two differential equations."""
    left, right = (linalg.qr(m)[0] for m in np.random.default_rng(index).standard_normal((2, index + 2, index + 2)))
    mass, stiffness = (
        linalg.block_diag(np.eye(2), np.eye(index, k=1)),
        linalg.block_diag([[1, 2], [3, 4]], np.eye(index)),
    )
    return left @ mass @ right, left @ stiffness @ right


ROBERTSON = np.diag([1.0, 1, 0]), np.array([[0.04, -1e3, -0.1], [-0.04, 1.6e3, 0.1], [1, 1, 1]])
TEXTBOOK = [
    (np.eye(2), np.array([[0.0, 1], [-1, 0]]), 0),
    (np.zeros((2, 2)), np.array([[1.0, 1], [0, 1]]), 1),
    (*ROBERTSON, 1),
    *[(*pendulum(index), index) for index in (1, 2, 3)],
    *[(*weierstrass(index), index) for index in (1, 2, 3, 4)],
]


@pytest.mark.parametrize(("mass", "stiffness", "index"), TEXTBOOK)
def test_the_rank_test_finds_textbook_indices_in_any_units(mass, stiffness, index):
    assert rank_test(mass, stiffness).index == index
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, columns, time = (10 ** rng.uniform(-12, 12, shape) for shape in [(len(mass), 1), len(mass), 1])
        assert rank_test(rows * mass * columns * time, rows * stiffness * columns).index == index


def test_the_rank_test_gives_no_index_to_dependent_or_doubtful_equations():
    mass = np.diag([1.0, 0, 0])
    assert "not independent" in rank_test(mass, np.array([[1.0, 2, 3], [0.1, 0.2, 0.7], [0.3, 0.6, 2.1]])).reason
    doubtful = rank_test(mass, np.array([[1.0, 2, 3], [5, 1, 1], [1, 1, 1 + 3e-13]]))
    assert doubtful.index is None
    assert "too close" in doubtful.reason


@pytest.mark.parametrize(
    ("constraint", "forward", "inflation"),
    [(SPHERE, None, 0.0), ([SPHERE, SPHERE, PLANE], None, 0.1), (function(sphere, saddle), bent, 0.1)],
)
def test_the_index_is_two_as_written_and_one_after_reduction(constraint, forward, inflation):
    problem, ensemble = setup(constraint, forward)
    assert studies.differentiation_index(problem, ensemble, inflation=inflation).summary == EXPECTED
    exponents = studies.step_conditioning(problem, ensemble, inflation=inflation)["exponents"]
    indices = np.array([2, *EXPECTED.values()])
    assert list(exponents["scheme"]) == ["imex", *EXPECTED]
    np.testing.assert_allclose(exponents["condition"], -indices, atol=0.05)
    np.testing.assert_allclose(exponents["row_scaled"], 1 - indices, atol=0.05)
    np.testing.assert_allclose(exponents["equilibrated"], 0, atol=0.05)


def test_the_index_does_not_depend_on_the_problems_units():
    units = np.array([1e-7, 1e5])
    constraint = ek.QuadraticEquality(1e-20 / units**2, c=-0.5e-20)
    problem = ek.Problem(np.diag(1 / units), CIRCLE.problem.data, noise_std=1e-7, constraint=constraint)
    assert studies.differentiation_index(problem, CIRCLE.ensemble * units).summary == EXPECTED
    assert studies.index_diagnostics(problem, CIRCLE.ensemble * units).summary["state"] == "regular"


@pytest.mark.parametrize("constraint", [None, PLANE])
def test_without_an_active_row_the_index_is_zero(constraint):
    assert set(studies.differentiation_index(*setup(constraint)).summary.values()) == {0}


def test_the_imex_matrix_is_the_papers():
    """Eigenvalues of a pencil do not depend on coordinates, so the paper's own blocks can be compared."""
    members, data = CIRCLE.ensemble, CIRCLE.problem.data
    covariance, exact = np.cov(members.T, bias=True), []
    for u in members:
        multiplier = u @ covariance @ (data - u) / 0.1**2 / (u @ covariance @ u)
        block = np.block([[multiplier * covariance, (covariance @ u)[:, None]], [u, 0]])
        exact += list(linalg.eigvals(block, np.diag([1.0, 1, 0])))
    mass, stiffness = _imex_pencil(CIRCLE.problem, members, {})
    found, exact = (np.sort(v[np.abs(v) < 1e6].real) for v in (linalg.eigvals(stiffness, mass), np.array(exact)))
    np.testing.assert_allclose(found, exact, rtol=1e-8)


def test_the_coefficient_of_the_derivative_is_recovered_from_the_jacobian():
    mass, _ = _pencil(CIRCLE.problem, CIRCLE.ensemble, {}, "index1")
    np.testing.assert_allclose(mass, np.diag([1.0] * 16 + [0.0] * 8), atol=1e-14)


def test_a_system_too_large_to_assemble_is_refused_but_can_be_diagnosed():
    large = ek.problems.elliptic(members=60, dimension=64)
    for study in (studies.differentiation_index, studies.step_conditioning):
        with pytest.raises(ValueError, match=r"at most 1,500 unknowns, and this system has 3,660"):
            study(large.problem, large.ensemble)
    assert studies.index_diagnostics(large.problem, large.ensemble).summary["state"] == "regular"


def test_a_process_pool_gives_the_same_reports():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for study in (studies.differentiation_index, studies.step_conditioning):
            pooled = study(CIRCLE.problem, CIRCLE.ensemble, executor=pool)
            assert pooled.to_dict() == study(CIRCLE.problem, CIRCLE.ensemble).to_dict()


def test_bad_input_is_named():
    given = CIRCLE.problem, CIRCLE.ensemble
    with pytest.raises(TypeError, match="problem must be"):
        studies.index_diagnostics(None, CIRCLE.ensemble)
    with pytest.raises(ValueError, match="transposed"):
        studies.index_diagnostics(CIRCLE.problem, CIRCLE.ensemble.T)
    with pytest.raises(ValueError, match="cannot be evaluated"):
        studies.index_diagnostics(ek.Problem(np.eye(2), [1, 1], noise_std=1, constraint=function(np.log)), -given[1])
    with pytest.raises(ValueError, match="Did you mean 'index2'"):
        studies.differentiation_index(*given, formulations=["index_2"])
    with pytest.raises(ValueError, match="at least 3"):
        studies.step_conditioning(*given, steps=[0.1, 0.1, 0.01])
    with pytest.raises(ValueError, match="not feasible"):
        studies.differentiation_index(CIRCLE.problem, 2 * CIRCLE.ensemble)
    with pytest.raises(ValueError, match=r"must come from studies\.step_conditioning"):
        plots.step_conditioning(studies.index_diagnostics(*given))


@pytest.mark.parametrize("given", [setup(None), (CIRCLE.problem, on_arc(0.0)[1])], ids=["unconstrained", "collapsed"])
def test_a_state_with_nothing_to_show_is_drawn_on_the_callers_axes(given):
    figure, axes = pyplot.subplots(2, 2)
    assert plots.index_diagnostics(studies.index_diagnostics(*given), ax=axes) is figure
    assert axes[0, 1].texts
    pyplot.close(figure)


@pytest.mark.long
def test_the_command_examines_an_imex_run(tmp_path):
    result = CliRunner().invoke(main, ["index", "circle", "--method", "imex", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert "by imex" in result.output
    assert json.loads((tmp_path / "differentiation.json").read_text())["summary"] == EXPECTED
    assert {path.name for path in tmp_path.glob("*.png")} == {"diagnostics.png", "spectrum.png", "conditioning.png"}


def test_the_command_examines_a_saved_run_of_a_large_system(tmp_path):
    large = ek.problems.elliptic(members=60, dimension=64)
    ek.iterate(large.problem, large.ensemble, 2).save(tmp_path / "run.npz")
    sizes = ["--members", "60", "--dimension", "64"]
    result = CliRunner().invoke(
        main, ["index", *sizes, "--solution", str(tmp_path / "run.npz"), "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    assert "left out" in result.stderr
    assert len(json.loads((tmp_path / "diagnostics.json").read_text())["tables"]["times"]) == 3
    for extra, words in ((["--seed", "1"], "did not start from"), (["--t-final", "3"], "its own settings")):
        arguments = ["index", *sizes, *extra, "--solution", str(tmp_path / "run.npz"), "--out", str(tmp_path)]
        assert words in CliRunner().invoke(main, arguments).stderr
