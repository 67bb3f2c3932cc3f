"""A failing model ends the run promptly, in silence, by name, and with everything so far kept."""

import gc
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import small
from methods import ADAPTIVE, ALL, FIXED
from reference import Reference, relative_error

import enkf_dae as ek

#: The members move towards 3, and member 1 is the first to pass 2.
START = np.array([[0.0], [1.0], [0.5]])


def walled(beyond):
    return ek.Problem(lambda u: beyond() if u[0] > 2 else u, [3.0], noise_std=1)


def raiser(error):
    def throw():
        raise error

    return throw


def solve(problem, method, **options):
    return ek.solve(problem, START, 1e3, method=ek.IMEX(step_fraction=0.1) if method == "imex" else method, **options)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e19])
@pytest.mark.parametrize("method", ALL)
def test_a_bad_value_names_the_member_and_the_time(method, value, capfd):
    with pytest.raises(ek.IntegrationError, match=r"t = \S+, forward returned \S+ in output 0 for member 1") as caught:
        solve(walled(lambda: value), method, t_eval=[0, 1, 100])
    solution = caught.value.solution
    assert (solution.status, solution.success) == ("bad_value", False)
    assert solution.t[:2].tolist() == [0, 1] and len(solution.t) == 3
    assert solution.history.t[-1] == solution.t[-1]
    # The exact solution is 3 - (3 - u0) / sqrt(1 + t / 3), so member 1 meets the wall at t = 9.
    assert solution.t[-1] == pytest.approx(9, rel=0.2 if method in ("imex", *FIXED) else 1e-2)
    assert solution.ensemble[-1, 1, 0] == pytest.approx(2, abs=1e-1 if method in FIXED else 1e-2)
    assert solution.stats.residuals < 1500
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [KeyError, ZeroDivisionError, np.linalg.LinAlgError, KeyboardInterrupt])
@pytest.mark.parametrize("method", ALL)
def test_an_exception_arrives_as_itself_with_the_run_so_far(method, kind, capfd):
    error = kind("from the model")
    with pytest.raises(kind) as caught:
        solve(walled(raiser(error)), method, on_failure="return")
    assert caught.value is error
    assert error.solution.status == ("interrupted" if kind is KeyboardInterrupt else "exception")
    assert 1 < error.solution.t[-1] < 10
    assert f"t = {error.solution.t[-1]:.6g}" in error.__notes__[-1]
    assert kind is KeyboardInterrupt or error.__notes__[0] == "forward raised this for member 1."
    assert capfd.readouterr() == ("", "")


def test_the_member_that_makes_a_vectorized_model_raise_is_found():
    def model(u):
        if (u > 2).any():
            raise FloatingPointError
        return u

    with pytest.raises(FloatingPointError) as caught:
        ek.solve(ek.Problem(model, [3.0], noise_std=1, vectorized=True), START, 1e3)
    assert caught.value.__notes__[0] == "forward raised this for member 1."


@pytest.mark.parametrize("method", ALL)
def test_a_constraint_that_turns_nan_is_never_a_success(method):
    constraint = ek.NonlinearEquality(lambda u: u @ u - 1 if u[1] < 0.8 else np.nan)
    problem = ek.Problem(np.eye(2), [0, 1], noise_std=0.1, constraint=constraint)
    angles = np.linspace(0, 0.7, 5)
    solution = ek.solve(problem, np.c_[np.cos(angles), np.sin(angles)], 1e3, method=method, on_failure="return")
    assert not solution.success and solution.t[-1] > 0
    assert np.isfinite(solution.ensemble).all() and np.isfinite(solution.multipliers).all()
    assert solution.status == "bad_value" and "constraint" in solution.message


@pytest.mark.parametrize("method", ADAPTIVE)
def test_nan_on_a_trial_step_is_retried(method, capfd):
    calls = []

    def flaky(u):
        calls.append(None)
        return u + (np.nan if len(calls) in (30, 31, 100, 160) else 0)

    solution = solve(ek.Problem(flaky, [3.0], noise_std=1, vectorized=True), method, rtol=1e-8)
    assert len(calls) > 160
    assert relative_error(solution.ensemble[-1], 3 - (3 - START) / np.sqrt(1 + 1e3 / 3)) <= 1e-7
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_square_root_near_its_edge(method):
    start = np.array([[1e-4], [0.3], [1.0], [2.0]])
    solution = ek.solve(ek.Problem(np.sqrt, [0.02], noise_std=0.01), start, 1e3, method=method, rtol=1e-2)
    exact = Reference(np.sqrt, [0.02], 1e-4).solve(start, [1e3], tol=1e-10)[0][0]
    assert relative_error(solution.ensemble[-1], exact) <= 0.1


def test_an_imex_step_that_leaves_the_domain_is_halved():
    solution = ek.solve(ek.Problem(np.sqrt, [0.02], noise_std=0.01), [[1e-4], [0.3], [2.0]], 1, method="imex")
    assert solution.stats.halvings > 0 and (solution.ensemble > 0).all()
    assert (np.diff(solution.history.misfit) < 0).all()


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_flow_that_blows_up_fails_in_silence(method, capfd):
    problem, ensemble = small.setup()
    solution = ek.solve(problem, ensemble, 10, method=method, multipliers=np.full(9, -100.0), on_failure="return")
    assert not solution.success and np.isfinite(solution.ensemble).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.long
@pytest.mark.assimulo
def test_the_fortran_code_prints_nothing_even_at_exit():
    script = (
        "import numpy as np, enkf_dae as ek, small, test_failures as t\n"
        "a = t.solve(t.walled(lambda: np.nan), 'radau5', on_failure='return')\n"
        "b = ek.solve(*small.setup(), 10, method='radau5', multipliers=np.full(9, -100.0), on_failure='return')\n"
        "print(a.success, b.success)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("False False\n", "")


def test_what_a_model_prints_is_not_hidden(capsys):
    problem, ensemble = small.setup(lambda u: print("ran") or small.model(u))
    stream = sys.stdout
    solution = ek.solve(problem, ensemble, 0.01)
    assert sys.stdout is stream
    assert capsys.readouterr().out == "ran\n" * solution.stats.forward_evaluations


def test_the_step_limit_is_a_failure_that_pickles():
    with pytest.raises(ek.IntegrationError, match="step_limit: 5 steps") as caught:
        ek.solve(*small.setup(), 1e6, method=ek.DOP853(max_steps=5))
    assert pickle.loads(pickle.dumps(caught.value)).solution.stats.steps == 5


@pytest.mark.long
@pytest.mark.parametrize("method", ALL)
def test_memory_stays_flat_over_many_failing_solves(method):
    # Holding on to each solve's arrays would add well over 100 MB.
    sizes = {"ida": (1000, 200), "assimulo-ida": (200, 200)} | dict.fromkeys(
        ("dop853", "rk45", "cvode", "imex"), (50, 11_000)
    )
    count, members = sizes.get(method, (100, 200))
    start, calls = np.random.default_rng(0).standard_normal((members, 1)), []

    def model(u):
        calls.append(None)
        if len(calls) > 2:
            raise KeyError
        return np.tile(u, 8)

    problem = ek.Problem(model, np.ones(8), noise_std=1, vectorized=True)

    def resident_after(solves):
        for _ in range(solves):
            calls.clear()
            with suppress(KeyError):
                ek.solve(problem, start, 1e3, method=ek.IMEX(dt=1e-3) if method == "imex" else method)
            assert len(calls) > 2
        return psutil.Process().memory_info().rss

    # Large arrays do not trigger the garbage collector, so memory must come back without it.
    gc.disable()
    try:
        before = resident_after(20)
        assert resident_after(count) - before < 20e6
    finally:
        gc.enable()
