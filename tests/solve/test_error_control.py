"""A method that does not respond to its tolerance verifies nothing, and is no reference."""

from dataclasses import dataclass

import numpy as np
import pytest

import enkf_dae as ek

SETUP = ek.problems.circle()
GIVEN = SETUP.problem, SETUP.ensemble, 0.05


@dataclass(frozen=True)
class EqualSteps(ek.integrators.Integrator):
    steps: int = 8

    def integrate(self, dae):
        h, z = (dae.t_end - dae.t0) / self.count(dae), dae.z0
        for k in range(1, self.count(dae) + 1):
            t, old = dae.t0 + k * h, z
            for _ in range(5):
                z = z - np.linalg.solve(dae.jacobian(t, z, 1 / h), dae.residual(t, z, (z - old) / h))
            if not dae.accept(t, z):
                return

    def count(self, dae):
        return self.steps


class Declared(EqualSteps):
    controls_error = False


class Sluggish(EqualSteps):
    """It responds, but far too little."""

    def count(self, dae):
        return round(self.steps * dae.rtol**-0.06)


def test_equal_steps_are_not_verified():
    with pytest.warns(UserWarning, match="shown no control of its error"):
        run = ek.solve(*GIVEN, method=EqualSteps(formulation="index2"), verify=True)
    assert run.error is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_bound_allows_for_a_weak_response():
    run = ek.solve(*GIVEN, method=Sluggish(formulation="index2"), rtol=1e-2, verify=True)
    exact = ek.solve(*GIVEN, method="dop853", rtol=1e-11)
    assert (np.abs(run.ensemble - exact.ensemble).max(axis=1) <= run.error).all()


def test_a_method_may_declare_that_it_has_no_control():
    run = ek.solve(*GIVEN, method=Declared(formulation="index2"))
    assert run.stats.steps == 8 and "ignores the tolerances" in run.warnings[0]
    checked, exact = ek.solve(*GIVEN, method=Declared(), verify=True), ek.solve(*GIVEN, rtol=1e-11)
    assert (np.abs(checked.ensemble - exact.ensemble).max(axis=1) <= checked.error).all()


@pytest.mark.parametrize("kind", [EqualSteps, Declared])
def test_no_study_takes_it_as_a_reference(kind):
    method, raw = kind(formulation="index2"), kind(project=False)
    for study in (
        lambda: ek.studies.convergence(*GIVEN, method=method),
        lambda: ek.studies.work_precision(*GIVEN, methods="dop853", reference=[method, "dop853"]),
        lambda: ek.studies.perturbation_index(*GIVEN, method=raw, formulations="index2"),
    ):
        with pytest.raises(ValueError, match="error control"):
            study()


@pytest.mark.ida
def test_a_converged_run_warns_of_its_spread_only_where_that_was_asked_for():
    options = {"inflation": 0.1, "rtol": 1e-4}
    end, path = (ek.solve(*GIVEN[:2], 60.0, t_eval=times, **options) for times in (None, [5.0, 50.0]))
    assert end.converged and not end.warnings and "not accurate" not in end.message
    assert "has fallen to the error" in path.warnings[0]
