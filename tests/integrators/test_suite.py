"""What every method owes: true counters, honest tolerances, refusals by name, and every interrupt."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
import small
from methods import ADAPTIVE, ALL, CLASSES, FIXED, marked
from reference import for_quadratic, relative_error
from scipy import integrate

import enkf_dae as ek
from enkf_dae._basics.machine import memory
from enkf_dae._solve.stepping.registry import METHODS

CIRCLE = ek.problems.circle(members=4)
EXPLICIT, KRYLOV = ("dop853", "rk45"), ("ida", "cvode")
DENSE = marked(*(name for name in CLASSES if name not in EXPLICIT + KRYLOV))


def test_the_matrix_holds_every_method():
    assert {*CLASSES, "imex", *FIXED} == set(METHODS)
    assert all(make().name == name for name, make in METHODS.items())


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_stiff_run_counts_the_linear_algebra_that_its_method_does(method):
    solution = ek.solve(CIRCLE.problem, CIRCLE.ensemble, 30, method=method, inflation=1.0, rtol=1e-4)
    stats, dense = solution.stats, method not in EXPLICIT + KRYLOV
    assert (stats.jacobians > 0, stats.jacobian_products > 0) == (dense, method in KRYLOV)
    if method == "assimulo-cvode":
        assert stats.factorizations is None
    else:
        assert stats.factorizations == 0 if method in EXPLICIT else stats.factorizations >= max(stats.jacobians - 1, 1)
    assert stats.residuals < 15 * stats.steps or method in EXPLICIT
    assert np.count_nonzero(solution.history.t > 15) <= 30


@pytest.mark.parametrize("kind", [integrate.RK45, integrate.Radau, integrate.BDF])
def test_the_counters_are_those_of_the_solver_itself(kind):
    counts = []

    class Spy(kind):
        def step(self):
            message = super().step()
            counts[:] = self.nfev, self.njev, self.nlu
            return message

    stats = ek.solve(*small.setup(), 100, method=ek.SciPy(Spy, calibrate=False), inflation=0.1, rtol=1e-4).stats
    assert [stats.jacobians, stats.factorizations] == counts[1:]
    # A Jacobian at a state that was not the latest costs one more evaluation.
    assert counts[0] <= stats.residuals <= counts[0] + counts[1]


@pytest.mark.parametrize("method", ADAPTIVE)
def test_without_calibration_there_is_one_tolerance_and_no_restart(method):
    problem, ensemble = small.setup(constraint=None)
    raw, usual = (
        ek.solve(problem, ensemble, 1e5, method=CLASSES[method](calibrate=c), rtol=1e-4) for c in (False, True)
    )
    assert [raw.options[f"{when}local_{name}"] for when in ("", "final_") for name in ("rtol", "atol")] == [1e-4] * 4
    assert raw.stats.restarts == 0 < usual.stats.restarts
    assert usual.options["final_local_rtol"] < usual.options["local_rtol"] <= 1e-4
    assert relative_error(raw.ensemble[-1], usual.ensemble[-1]) < 1e-2


@pytest.mark.parametrize("method", ALL)
def test_an_interrupt_on_entry_to_any_function_arrives(method, capfd):
    functions, sent, lost = {}, [], []

    def watch(on_entry):
        def callback(step):
            sys.setprofile(
                (lambda frame, event, _: event == "call" and on_entry(frame.f_code)) if step.steps < 3 else None
            )
            return step.steps == 4

        try:
            ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1e3, inflation=0.1, method=method, callback=callback)
        finally:
            sys.setprofile(None)

    def interrupt(code):
        if code is target:
            sys.setprofile(None)
            sent.append(code)
            signal.raise_signal(signal.SIGINT)

    watch(functions.setdefault)
    for target in functions:
        with suppress(KeyboardInterrupt):
            watch(interrupt)
            lost += [target.co_qualname] if target in sent else []
    assert len(sent) > 30 and not lost
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_run_within_a_run_is_right_or_refused(method):
    def outer(forward):
        problem = ek.Problem(forward, [1, -1], noise_std=1, vectorized=True)
        return ek.solve(problem, CIRCLE.ensemble, 1, method=method, rtol=1e-3, t_eval=np.linspace(0, 1, 7))

    def model(u):
        ek.solve(*small.setup(), 1e-3, method=method, rtol=1e-2)
        return u

    if method in ("lsoda", "odassl", "glimda", "rodasode", "lsodar"):
        with pytest.raises(RuntimeError, match=r"(?i)not re-entrant|single problem at a time"):
            outer(model)
    else:
        np.testing.assert_array_equal(outer(model).ensemble, outer(lambda u: u).ensemble)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_runs_on_threads_do_not_disturb_each_other(method):
    def run(members):
        setup = ek.problems.circle(members=members)
        return ek.solve(setup.problem, setup.ensemble, 0.1, method=method, rtol=1e-4, t_eval=[0.01, 0.05]).ensemble

    with ThreadPoolExecutor(3) as pool:
        for members, ensemble in zip((3, 4, 5), pool.map(run, (3, 4, 5)), strict=True):
            np.testing.assert_array_equal(ensemble, run(members))


@pytest.mark.parametrize("method", DENSE)
def test_a_dense_method_refuses_what_does_not_fit(method, monkeypatch):
    large, medium = (ek.problems.circle(members=members) for members in (2001, 500))
    with pytest.raises(ValueError, match=r"limit is [24],000 unknowns. This system has 4,002"):
        ek.solve(large.problem, large.ensemble, 1, method=method)
    monkeypatch.setattr(memory, "memory_limit", lambda: 30e6)
    with pytest.raises(ValueError, match=r"dense matrices, needs .* Use 'ida'"):
        ek.solve(medium.problem, medium.ensemble, 1, method=method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.SciPy(integrate.RK45, formulation="index2"), "An option of rk45"),
        (lambda: ek.SciPy(integrate.RK45, maxstep=1), "Did you mean 'max_step'"),
        (lambda: ek.SciPy(integrate.LSODA, lband=1), "An option of lsoda"),
        (lambda: ek.SciPy(integrate.Radau, jac=None), "An option of radau"),
        (lambda: ek.SciPy(integrate.Radau, rtol=1e-3), "Give rtol to solve"),
        (lambda: ek.SciPy("Radua"), "solver must be one of"),
        (lambda: ek.SciPy(dict), "subclass of scipy.integrate.OdeSolver"),
        (lambda: ek.SciPy("RK45", calibrate="no"), "True or False"),
        (lambda: ek.Assimulo("CVode", formulation="index2"), "An option of assimulo-cvode"),
        (lambda: ek.Assimulo("ODASSL", formulation="index3"), "formulation must be"),
        (lambda: ek.Assimulo("LSODAR", inith=0.1), "An option of lsodar"),
        (lambda: ek.Assimulo("RodasODE", maxh=-1), "positive"),
        (lambda: ek.Assimulo("Radau5ODE", safe=1.0), "safe between"),
        (lambda: ek.Assimulo("RodasODE", fac2=0.5), "fac2 between"),
        (lambda: ek.Assimulo("LSODAR", maxordn=0), "at least 1"),
        (lambda: ek.SciPy("BDF", max_step="0.1"), "max_step of bdf must be a number"),
        (lambda: ek.Assimulo("IDA"), "AssimuloIDA"),
        (lambda: ek.Assimulo("Dopri5"), "solver must be one of"),
        (lambda: ek.IDA, r"an object such as IDA\(\)"),
        pytest.param(lambda: ek.Assimulo("CVode", maxord=9), "cannot honour maxord=9", marks=pytest.mark.assimulo),
        pytest.param(lambda: ek.Assimulo("CVode", discr="Euler"), "refuses discr", marks=pytest.mark.assimulo),
        pytest.param(lambda: ek.Assimulo("ODASSL", maxord=9), "maxord=9", marks=pytest.mark.assimulo),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1, method=make())


def test_without_calibration_atol_cannot_differ_between_unknowns():
    with pytest.raises(ValueError, match="atol must be one number"):
        ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1, method=ek.DOP853(calibrate=False), atol=[1e-6, 1e-8])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rk45", {"max_step": 0.02}),
        ("lsoda", {"max_step": 0.02, "first_step": 1e-3}),
        *(
            pytest.param(name, options, marks=pytest.mark.assimulo)
            for name, options in [
                ("odassl", {"maxord": 2}),
                ("glimda", {"maxord": 1}),
                ("assimulo-cvode", {"discr": "Adams", "iter": "FixedPoint", "maxord": 2}),
                ("rodasode", {"maxh": 0.02}),
                ("radau5ode", {"maxh": 0.02, "newt": 5}),
                ("lsodar", {"maxordn": 2, "maxords": 2}),
            ]
        ),
    ],
)
def test_a_librarys_own_options_take_effect_and_are_saved(method, options):
    usual, capped = (
        ek.solve(CIRCLE.problem, CIRCLE.ensemble, 0.3, method=CLASSES[method](**o), rtol=1e-4) for o in ({}, options)
    )
    assert capped.stats.steps > 1.3 * usual.stats.steps
    assert options.items() <= capped.options.items()
    assert (
        relative_error(capped.ensemble[-1], for_quadratic(CIRCLE.problem, 0.1).solve(CIRCLE.ensemble, [0.3])[0][0])
        < 1e-3
    )


@pytest.mark.filterwarnings("ignore:rtol = 1e-13")
@pytest.mark.parametrize("method", [name for name in ADAPTIVE if name.values != ("glimda",)])
def test_the_tightest_tolerance_and_a_distant_end_in_plain_time_print_nothing(method, capfd):
    assert ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1e-3, method=method, rtol=1e-13).success
    far = CLASSES[method](log_time=False)
    assert (
        ek.solve(CIRCLE.problem, CIRCLE.ensemble, 1e15, method=far, rtol=1e-4, callback=lambda step: step.t > 3).t[-1]
        > 3
    )
    assert capfd.readouterr() == ("", "")
