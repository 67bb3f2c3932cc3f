"""Ordinary slips in a call give the right answer, or a warning."""

import array
import ctypes
import warnings

import numpy as np
import pytest
import small
from methods import ADAPTIVE, ALL
from numpy.testing import assert_allclose, assert_array_equal
from reference import Reference

import enkf_dae as ek

PROBLEM, START = small.setup()
BUFFERS = {
    "ctypes": lambda size: (ctypes.c_double * size)(),
    "array": lambda size: array.array("d", bytes(8 * size)),
    "memoryview": lambda size: memoryview(np.zeros(size)),
    "list": lambda size: [0.0] * size,
    "ndarray": np.zeros,
}


def reusing(function, buffer):
    def filled(u):
        for index, value in enumerate(function(u)):
            buffer[index] = value
        return buffer

    return filled


@pytest.mark.parametrize("kind", BUFFERS)
def test_a_reused_buffer_changes_nothing(kind):
    def run(model, curves):
        return ek.solve(*small.setup(model, ek.NonlinearEquality(curves)), 0.1, method="dop853", rtol=1e-3).ensemble

    reused = run(reusing(small.model, BUFFERS[kind](5)), reusing(small.curves, BUFFERS[kind](2)))
    assert_array_equal(reused, run(small.model, small.curves))


@pytest.mark.parametrize(("answer", "warned"), [(True, False), (np.True_, False), (17, True), ("done", True)])
def test_a_true_value_stops_the_run_with_a_warning_unless_it_is_a_bool(answer, warned):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = ek.solve(PROBLEM, START, 1.0, method="dop853", callback=lambda info: answer)
    assert solution.status == "callback"
    assert ["callback" in str(warning.message) for warning in caught] == [True] * warned
    assert len(solution.warnings) == warned


@pytest.mark.parametrize("method", ALL)
def test_output_times_may_differ_from_each_other_and_the_end_by_rounding(method):
    times = [0, 0.1, np.nextafter(0.1, 1), np.nextafter(0.3, 0), 0.1 + 0.2]
    solution = ek.solve(PROBLEM, START, 0.3, method=method, t_eval=times)
    assert solution.t[-1] == 0.3
    assert (np.diff(solution.t) > 0).all()
    assert_allclose(solution.ensemble[1], solution.ensemble[2], atol=1e-9)


@pytest.mark.parametrize("end", [0.1, 0.7])
def test_single_precision_times_end_at_the_end(end):
    """As float32, the first is above its double and the second below."""
    solution = ek.solve(PROBLEM, START, end, method="dop853", t_eval=np.linspace(0, end, 5, dtype=np.float32))
    assert (len(solution.t), solution.t[-1]) == (5, end)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("t_final", [1e-300, 1e-30, 1e-15])
def test_a_tiny_final_time_returns_the_start(method, t_final):
    solution = ek.solve(PROBLEM, START, t_final, method=method)
    assert (solution.status, solution.t[-1]) == ("finished", t_final)
    assert_allclose(solution.ensemble[-1], START, atol=1e-12)
    assert_allclose(solution.multipliers[-1], solution.multipliers[0], rtol=1e-9)


def valley(u):
    """The second output hardly moves the members, and its misfit dips as they pass u = 1."""
    return np.array([u[0], 12 * (u[0] - 1) * np.exp(0.1 * u[0])])


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_dip_of_the_misfit_within_a_step_is_found(method):
    data, noise, members = [3, 0], np.array([0.1, 1e3]), np.linspace(-0.1, 0.1, 5)[:, None]
    times = np.geomspace(0.5, 4, 150)
    path = Reference(valley, data, np.diag(noise**2)).solve(members, times, 1e-9)[0]
    misfits = np.array([np.mean([np.sum((valley(u) - data) ** 2) for u in ensemble]) for ensemble in path])
    level, problem = 1.002 * misfits.min(), ek.Problem(valley, data, noise_std=noise)
    solution = ek.solve(problem, members, 1e4, method=method, rtol=1e-4, stop=ek.Discrepancy(level))
    assert solution.status == "discrepancy"
    assert solution.t[-1] == pytest.approx(times[np.argmax(misfits <= level)], rel=0.02)
