"""Libraries as they come on other machines, and solvers as other people write them."""

import sys

import numpy as np
import pytest
from scipy.integrate import OdeSolver, solve_ivp

import enkf_dae as ek

SETUP = ek.problems.circle()


@pytest.fixture
def without_fortran(monkeypatch):
    """conda-forge builds Assimulo without these codes."""
    import assimulo.solvers  # noqa: F401

    for name in ("radau5", "rodas", "odassl", "odepack", "glimda"):
        monkeypatch.setitem(sys.modules, f"assimulo.lib.{name}", None)


@pytest.mark.assimulo
@pytest.mark.parametrize("method", ["radau5", "odassl", "glimda", "rodasode", "lsodar"])
def test_a_method_that_the_build_lacks_is_refused_before_the_run(without_fortran, method):
    with pytest.raises(ImportError, match=f"{method!r} needs the Fortran code") as caught:
        ek.solve(SETUP.problem, SETUP.ensemble, 1.0, method=method)
    assert not hasattr(caught.value, "solution")


@pytest.mark.assimulo
def test_a_comparison_chooses_among_the_methods_that_run(without_fortran):
    report = ek.studies.work_precision(
        SETUP.problem, SETUP.ensemble, 1e4, rtols=[1e-3], step_factors=[1], inflation=1, repeats=1
    )
    assert (report.summary["reference"], report.summary["reference_checked_by"]) == ("ida", "ida:formulation=ggl")
    assert {run["status"] for run in report["runs"].where(method="radau5")} == {"unavailable"}


class Euler(OdeSolver):
    def _step_impl(self):
        h = min(0.01, self.t_bound - self.t)
        self.y, self.t = self.y + h * self.fun(self.t, self.y), self.t + h
        return True, None


class Forwarding(Euler):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)


class Unlimited(Euler):
    def __init__(self, fun, t0, y0, t_bound, vectorized, max_step=None):
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self.max_step, self.rtol = max_step, None


class ReadOnly(Euler):
    max_step = property(lambda self: 0.01)


@pytest.mark.filterwarnings("ignore:.*no control")
@pytest.mark.parametrize("kind", [Forwarding, Unlimited, ReadOnly])
def test_what_runs_in_solve_ivp_runs_here_and_is_left_whole(kind):
    made = []

    class Kept(kind):
        def _step_impl(self):
            made.append(self)
            return super()._step_impl()

    assert solve_ivp(lambda t, y: -y, (0, 1), [1.0], method=kind).success
    runs = [ek.solve(SETUP.problem, SETUP.ensemble, 1.0, method=method) for method in (Kept, Euler)]
    np.testing.assert_array_equal(runs[0].ensemble, runs[1].ensemble)
    assert made[-1].nfev == len(made)
