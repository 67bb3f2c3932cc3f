"""The spectrum of the flow, and the score of a result from elsewhere."""

import numpy as np
import pytest
import small
from click.testing import CliRunner
from matplotlib import pyplot
from reference import Reference, for_quadratic
from scipy.io import savemat

import enkf_dae as ek
from enkf_dae._cli.main import main

CIRCLE = ek.problems.circle(members=4)
TIMES = np.array([0.0, 0.01, 0.1, 1.0])
MEMBERS, MULTIPLIERS = for_quadratic(CIRCLE.problem, 0.1).solve(CIRCLE.ensemble, TIMES)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_spectrum_in_one_dimension_has_its_closed_form():
    # With C = 2/3 and H = 4, the mean and the shape decay at the rate C H, and the spread at three times that.
    report = ek.studies.spectrum(ek.Problem([[1.0]], [3.0], noise_std=0.5), [[0.0], [1.0], [2.0]])
    assert report["eigenvalues"]["real"] == pytest.approx([-8, -8 / 3, -8 / 3])
    assert report.summary["stiffness_ratio"] == pytest.approx(3)
    assert report.summary["stiffness"] == pytest.approx(1.5)


@pytest.mark.parametrize("inflation", [0.0, 0.1])
def test_the_spectrum_along_a_run_is_that_of_the_reference_flow(inflation):
    problem, start = small.setup(small.model)
    run = ek.solve(problem, start, 2.0, inflation=inflation, method="dop853")
    report = ek.studies.spectrum(problem, run)
    reference = Reference(small.model, small.DATA, small.NOISE**2, lambda u: u, inflation, small.model_jac)
    decay = 3 / (2.0 + report.summary["tau"])

    def velocity(u):
        reactions = u @ (np.cov(u.T, bias=True) + inflation * np.cov(start.T, bias=True))
        return (
            reference.velocity(u, start)[0]
            - decay * reactions * ((np.vecdot(u, u) / 2 - 1) / np.vecdot(u, reactions))[:, None]
        )

    u = run.ensemble[-1]
    columns = [(velocity(u + move) - velocity(u - move)).ravel() / 2e-6 for move in 1e-6 * np.eye(36).reshape(36, 9, 4)]
    expected, found = np.linalg.eigvals(columns), report["eigenvalues"].where(t=2.0)
    assert np.sort(found["real"]) == pytest.approx(np.sort(expected.real), abs=1e-4 * np.abs(expected).max())
    assert report.summary["spectral_radius"] == pytest.approx(np.abs(expected).max(), rel=1e-6)
    drawn = ek.plots.spectrum(report).axes[0].collections[0].get_offsets()
    assert drawn[36:, 0].data == pytest.approx(found["real"] * (2.0 + report.summary["tau"]))


def test_inflation_makes_the_flow_stiff_and_the_plain_flow_stays_mild():
    runs = (ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1e5, inflation=size, method="radau") for size in (0.0, 0.1))
    plain, inflated = (ek.studies.spectrum(CIRCLE.problem, run).summary["stiffness"] for run in runs)
    assert plain < 10 < 1e3 < inflated


def test_the_spectrum_refuses_what_it_cannot_examine():
    late = ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1.0, t_eval=[1.0])
    with pytest.raises(ValueError, match="as initial"):
        ek.studies.spectrum(CIRCLE.problem, late)
    with pytest.raises(ValueError, match="not those of a run from this start"):
        ek.studies.spectrum(CIRCLE.problem, late, initial=CIRCLE.ensemble[:3])
    with pytest.raises(ValueError, match="at most 1,500"):
        ek.studies.spectrum(CIRCLE.problem, ek.problems.circle(members=751).ensemble)


def test_a_foreign_result_gets_its_true_errors():
    exact = ek.studies.score(CIRCLE.problem, CIRCLE.ensemble, TIMES, MEMBERS, MULTIPLIERS[:, :, 0]).summary
    assert exact["state_error_path"] < 1e-9 and "state_error" in exact["unresolved"]
    scales = 1 + np.array([0, 1e-4, 1e-3, 1e-5])[:, None, None]
    report = ek.studies.score(CIRCLE.problem, CIRCLE.ensemble, TIMES, MEMBERS * scales, MULTIPLIERS * 1.01)
    names = "state_error", "state_error_path", "multiplier_error", "drift", "drift_path"
    assert [report.summary[name] for name in names] == pytest.approx([1e-5, 1e-3, 1e-2, 1e-5, 1e-3], rel=1e-3)
    assert report.summary["unresolved"] is None
    assert ek.plots.score(report).axes[0].lines[0].get_ydata() == pytest.approx([1e-4, 1e-3, 1e-5], rel=1e-3)


def test_a_run_of_ours_scores_as_it_does_in_a_comparison():
    members = ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1.0, method="imex").ensemble[-1]
    summary = ek.studies.score(CIRCLE.problem, CIRCLE.ensemble, 1.0, members).summary
    runs = ek.studies.work_precision(CIRCLE.problem, CIRCLE.ensemble, 1.0, methods="imex", step_factors=1, repeats=1)[
        "runs"
    ]
    assert summary["state_error"] == pytest.approx(runs["state_error"][0], rel=1e-6)
    assert summary["multiplier_error"] is None


@pytest.mark.parametrize(
    ("times", "members", "message"),
    [
        (1.0, MEMBERS[-1].T, "Reorder its axes"),
        (TIMES, MEMBERS[:, ::-1], "order of the members"),
        (TIMES[::-1], MEMBERS, "increase"),
        (1.0, np.nan * MEMBERS[-1], "is nan"),
    ],
)
def test_a_result_that_cannot_be_scored_is_refused(times, members, message):
    with pytest.raises(ValueError, match=message):
        ek.studies.score(CIRCLE.problem, CIRCLE.ensemble, times, members)


def test_the_command_scores_a_matlab_file_or_a_path_in_a_table(tmp_path):
    savemat(tmp_path / "end.mat", {"U": MEMBERS[-1] * 1.001})
    table = np.column_stack([np.repeat(TIMES[1:], 4), MEMBERS[1:].reshape(-1, 2) * 1.001])
    np.savetxt(tmp_path / "path.csv", table, delimiter=",")
    np.savetxt(tmp_path / "short.csv", table[1:], delimiter=",")
    for name, code, words in [
        ("end.mat", 0, "state error: 0.001"),
        ("path.csv", 0, "error path: 0.001"),
        ("short.csv", 1, "4 rows"),
    ]:
        line = ["score", "circle", "--members", "4", "--result", str(tmp_path / name), "--out", str(tmp_path)]
        result = CliRunner().invoke(main, line)
        assert result.exit_code == code and words in result.output, result.output
