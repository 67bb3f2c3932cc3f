"""The convergence study of the discrete schemes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from discrete_reference import Case
from matplotlib import pyplot
from numpy.testing import assert_allclose

import enkf_dae as ek

SCALAR = ek.Problem([[1.0]], [0.0], noise_std=1.0), [[-1.0], [1.0]]


def study(problem, ensemble, t_final=None, **options):
    return ek.studies.convergence(problem, ensemble, t_final, **{"method": "dop853", "steps": (20, 40)} | options)


def test_errors_and_orders_match_the_scalar_recursions():
    report, exact = study(*SCALAR), 1 / np.sqrt(11)
    assert report.summary["t_final"] == pytest.approx(5.0)
    for scheme, update in {"imex": lambda u, dt: u - dt * u**3, "filter": lambda u, dt: u / (1 + dt * u**2)}.items():
        errors = []
        for steps in (20, 40):
            u = 1.0
            for _ in range(steps):
                u = update(u, 5 / steps)
            errors.append(abs(u / exact - 1))
        assert_allclose(report["errors"].where(scheme=scheme)["error"], errors, rtol=1e-5)
        assert report.summary[f"{scheme}_order"] == pytest.approx(np.log2(errors[0] / errors[1]), abs=1e-4)


def test_every_scheme_has_order_one():
    case, options = Case("hyperboloid", nonlinear=True), {"steps": (40, 60), "step_fractions": (0.002, 0.004)}
    options["t_final"] = case.paper_step(case.ensemble) / 8
    report = study(case.problem, case.ensemble, **options)
    for scheme in ("imex", "filter", "imex_adaptive"):
        assert report.summary[f"{scheme}_order"] == pytest.approx(1, abs=0.1)
    coarse, fine = report["errors"].where(scheme="filter")["multiplier_error"]
    assert np.log(coarse / fine) / np.log(1.5) == pytest.approx(1, abs=0.1)


def test_a_process_pool_gives_the_same_report():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert study(*SCALAR, executor=pool).to_dict() == study(*SCALAR).to_dict()


def test_no_order_is_claimed_below_the_references_own_error():
    report = study(*SCALAR, 1e-9)
    assert report.summary["imex_order"] is report.summary["filter_order"] is None


def test_no_order_is_claimed_across_halved_steps():
    problem = ek.Problem(np.log, [np.log(0.01)], noise_std=1.0)
    report = study(problem, [[1.0], [2.0], [3.0]], 10.0, steps=None, step_fractions=(0.1, 1.0))
    assert report["errors"]["halvings"][0] > 0
    assert report.summary["imex_adaptive_order"] is None


def test_a_failed_scheme_is_recorded_and_left_out_of_the_figure():
    report = study(*SCALAR, 400.0, steps=(20, 800))
    failed = report["errors"].rows[0]
    assert failed["status"] != "finished"
    assert failed["error"] is report.summary["imex_order"] is None
    figure, ax = pyplot.subplots()
    assert ek.plots.convergence(report, ax=ax) is figure
    assert [list(line.get_xdata()) for line in ax.lines[:2]] == [[800], [20, 800]]
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": [10]}, ValueError, "two different"),
        ({"steps": [10, 2.5]}, TypeError, "steps"),
        ({"steps": None}, ValueError, "nothing to run"),
        ({"step_fractions": [0.1, 0]}, ValueError, "step_fractions"),
        ({"method": "imex"}, ValueError, "error control"),
        ({"t_final": -1}, ValueError, "t_final"),
        ({"executor": 4}, TypeError, "executor"),
    ],
)
def test_bad_input_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        study(*SCALAR, **options)
