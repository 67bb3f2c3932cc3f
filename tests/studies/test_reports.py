"""From a study to a paper: reports that load again, join, and become LaTeX; and options that all studies share."""

import inspect
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import enkf_dae as ek
from enkf_dae._cli.main import main
from enkf_dae.studies import Report, Table

ODD = r"[a] 50% of R&D_1 #2 {x} ~^ \input{secret} $ <|> λ₂ Γ ≤ é 日"


def study(seed, members=5):
    setup = ek.problems.ellipsoid(members=members, seed=seed)
    return ek.studies.convergence(
        setup.problem, setup.ensemble, methods=[ek.RungeKutta("heun")], steps=[20, 40], rtol=1e-9
    )


def test_a_report_loads_again_and_draws(tmp_path):
    setup = ek.problems.ellipsoid()
    moments = ek.studies.moment_equations(setup.problem, setup.ensemble, 1.0)
    for report, draw in ((study(0), ek.plots.convergence), (moments, ek.plots.moment_equations)):
        report.to_json(tmp_path / "report.json")
        again = Report.from_json(tmp_path / "report.json")
        assert again.to_dict() == report.to_dict() and str(again) == str(report) and draw(again).axes
    pyplot.close("all")


@pytest.mark.parametrize("text", ["", "[1]", '{"title": "x"}', '{"title": "x", "summary": {}, "tables": {"a": [1]}}'])
def test_another_file_is_refused_by_name(tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(ValueError, match=r"other\.json cannot be read"):
        Report.from_json(tmp_path / "other.json")


def test_seeds_join_with_medians_and_ranges_though_their_steps_differ():
    reports = [study(seed) for seed in range(3)]
    errors, row = [report["errors"]["error"][1] for report in reports], Report.join(reports)["errors"].rows[1]
    assert (row["error_min"], row["error"], row["error_max"]) == tuple(sorted(errors))
    assert (row["steps"], row["reports"]) == (40, 3) and "steps_min" not in row


def sweep(members, **errors):
    rows = [
        {"method": "a", "rtol": float(rtol[1:]), "status": "finished" if e else "budget", "error": e}
        for rtol, e in errors.items()
    ]
    return Report("Sweep", {"members": members}, {"runs": Table(rows)})


def test_sizes_stay_apart_and_a_run_that_failed_is_counted():
    reports = [sweep(4, r1=1.0, r2=2.0), sweep(8, r1=5.0, r2=6.0), sweep(4, r2=None, r1=3.0), sweep(4, r1=9.0)]
    for joined in (
        Report.join(reports, by="members"),
        Report.join({4: reports[::2] + reports[3:], 8: reports[1]}, "members"),
    ):
        first, second = joined["runs"].where(members=4)
        assert (first["error"], first["reports"], second["error_missing"], second["status"]) == (
            3,
            3,
            1,
            "finished, budget",
        )
        assert joined["runs"].where(members=8)["error"].tolist() == [5, 6]
    assert "$3.00$ ($1.00$ to $9.00$)" in joined.to_latex()
    with pytest.raises(ValueError, match="one study"):
        Report.join([reports[0], study(0)])


def test_latex_has_numbers_as_mathematics_and_text_as_text():
    text = Table([{"a_b": "x & y_1", "error": 1.234e-7, "steps": 12000, "none": None}]).to_latex()
    assert text.splitlines()[2:5:2] == [
        r"a b & error & steps & none \\",
        r"x \& y\_1 & $1.23\times 10^{-7}$ & $12000$ & -- \\",
    ]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed.")
def test_a_table_with_any_text_compiles(tmp_path):
    tables = [
        Table([{ODD: ODD, "x": -1e-300}, {ODD: "*", "x": 100.0}]).to_latex(caption=ODD),
        Report.join(map(study, range(2))).to_latex(),
    ]
    (tmp_path / "a.tex").write_text(
        "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"]), "utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout


def test_every_study_takes_the_options_of_the_flow():
    functions = [f for name in ek.studies.__all__ if inspect.isfunction(f := getattr(ek.studies, name))]
    assert len(functions) > 12 and all(
        {"inflation", "inflation_std"} <= inspect.signature(f).parameters.keys() for f in functions
    )


@pytest.mark.ida
def test_the_studies_follow_an_inflation_that_leaves_the_span():
    """Two members on a line in three unknowns, of which the third moves only by inflation: like exp(-ε σ² t)."""
    given = ek.Problem(np.eye(3), [0, 0, 1], noise_std=1), [[1, 0, 0], [-1, 0, 0]], 1.0
    options = {"inflation": 0.5, "inflation_std": [1, 1, 2]}
    members = ek.solve(*given, rtol=1e-12, **options).ensemble[-1]
    assert members[:, 2] == pytest.approx(1 - np.exp(-2))
    assert ek.studies.score(*given, members, **options).summary["state_error"] < 1e-9
    assert ek.studies.convergence(*given, reference=members, **options).summary["imex_order"] == pytest.approx(
        1, abs=0.05
    )
    report = ek.studies.work_precision(*given, methods="dop853", rtols=[1e-8], reference=members, repeats=1, **options)
    assert report["runs"]["state_error"][0] < 1e-7
    np.testing.assert_allclose(ek.studies.solve_perturbed(*given, **options).ensemble[-1], members, atol=1e-7)
    assert ek.studies.sensitivity(*given, data=[0, 0, 1], **options).members[:, 2] == pytest.approx(members[:, 2])
    assert np.isclose(ek.studies.spectrum(*given[:2], **options)["eigenvalues"]["real"], -2).any()
    assert ek.studies.differentiation_index(*given[:2], **options)["formulations"]["unknowns"][0] == 6


def test_one_command_prints_the_orders_beside_the_theory_and_draws_them(tmp_path):
    options = "--tableau gauss-2 --bdf 1 --imex 2 --formulation index2 --steps 20 --steps 40 --format pdf"
    result = CliRunner().invoke(main, ["orders", *options.split(), "--out", str(tmp_path)])
    lines = [" ".join(line.split()) for line in result.output.splitlines()]
    assert (
        "gauss-2 index2 2.0 (2) no convergence (0) 2.0" in lines
        and "bdf-1 index2 1.0 (1) 1.0 (1) below rounding" in lines
    )
    assert (
        b"/Type3" not in (tmp_path / "orders-index2.pdf").read_bytes()
        and "gauss-2" in (tmp_path / "orders.tex").read_text()
    )
