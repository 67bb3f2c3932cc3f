"""A user's DAE stepper or SciPy solver is a method like any other."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import small
from reference import for_quadratic, relative_error
from scipy import integrate
from scipy.sparse.linalg import LinearOperator, gmres

import enkf_dae as ek

PROBLEM, ENSEMBLE = small.setup()
TIMES = [0.013, 0.21, 1.0]
EXACT = for_quadratic(PROBLEM, small.NOISE).solve(ENSEMBLE, TIMES)[0]


class RK4(integrate.OdeSolver):
    """A fixed step, no tolerances, and no interpolant."""

    def __init__(self, fun, t0, y0, t_bound, vectorized, step=0.02):
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self.h = step

    def _step_impl(self):
        t, y, h = self.t, self.y, min(self.h, self.t_bound - self.t)
        a = self.fun(t, y)
        b = self.fun(t + h / 2, y + h / 2 * a)
        c = self.fun(t + h / 2, y + h / 2 * b)
        self.t, self.y = t + h, y + h / 6 * (a + 2 * b + 2 * c + self.fun(t + h, y + h * c))
        return True, None


@dataclass(frozen=True)
class Scripted(ek.integrators.Integrator):
    script: object = None

    def integrate(self, dae):
        self.script(dae)


def run(script, **options):
    return ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Scripted(script, **options), on_failure="return")


def euler_steps(dae, count=400):
    """Linearly implicit Euler, in a buffer that it reuses."""
    z, times = dae.z0.copy(), np.linspace(dae.t0, dae.t_end, count + 1)
    for t in times[1:]:
        z -= np.linalg.solve(dae.jacobian(t, z, 1 / (times[1] - times[0])), dae.residual(t, z, 0 * z))
        yield t, z


@pytest.mark.parametrize("kind", [integrate.DOP853, integrate.RK45, integrate.Radau, integrate.BDF, integrate.LSODA])
def test_a_class_its_name_and_its_object_are_one_method(kind):
    forms = kind, kind.__name__.lower(), pickle.loads(pickle.dumps(ek.SciPy(kind)))
    first, *others = (ek.solve(PROBLEM, ENSEMBLE, 0.1, method=method) for method in forms)
    for other in others:
        np.testing.assert_array_equal(other.ensemble, first.ensemble)
        assert other.options == first.options


def test_a_solver_without_error_control_runs_and_the_run_says_so():
    coarse, fine = (ek.solve(PROBLEM, ENSEMBLE, 1.0, method=ek.SciPy(RK4, step=h), t_eval=TIMES) for h in (0.04, 0.02))
    errors = [relative_error(solution.ensemble[-1], EXACT[-1]) for solution in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.4)
    assert relative_error(fine.ensemble, EXACT) < 1e-6
    assert "no control" in fine.message and fine.options["rtol"] is None and "local_rtol" not in fine.options
    assert (fine.options["method"], fine.options["step"], fine.stats.residuals) == ("RK4", 0.02, 4 * fine.stats.steps)


def test_a_missing_interpolant_that_matters_is_reported():
    class Bare(integrate.OdeSolver):
        def __init__(self, fun, t0, y0, t_bound, rtol, atol):
            super().__init__(fun, t0, y0, t_bound, False)
            self.inner = integrate.DOP853(fun, t0, y0, t_bound, rtol=rtol, atol=atol)

        def _step_impl(self):
            self.inner.step()
            self.t, self.y = self.inner.t, self.inner.y
            return True, None

    between, ends = (ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Bare, rtol=1e-9, t_eval=t) for t in (TIMES, None))
    assert relative_error(between.ensemble, EXACT) > 1e-7 and "no interpolant" in between.message
    assert relative_error(ends.ensemble[-1], EXACT[-1]) < 1e-8 and "interpolant" not in ends.message


@pytest.mark.parametrize("atol", [None, 1e-9])
def test_without_calibration_the_solver_gets_the_tolerances_as_given_once(atol):
    seen = []

    class Spy(integrate.Radau):
        def __init__(self, *arguments, **options):
            seen.append(options)
            super().__init__(*arguments, **options)

    solution = ek.solve(PROBLEM, ENSEMBLE, 1e4, method=ek.SciPy(Spy, calibrate=False), rtol=1e-7, atol=atol)
    (given,) = seen
    assert given["rtol"] == 1e-7 and (given["atol"] == (atol or 1e-7)).all() and callable(given["jac"])
    assert (solution.options["local_rtol"], solution.options["final_local_atol"]) == (1e-7, atol or 1e-7)
    seen.clear()
    solution = ek.solve(PROBLEM, ENSEMBLE, 1e4, method=Spy, rtol=1e-7)
    assert len(seen) == solution.stats.restarts + 1 > 1
    for given, prefix in ((seen[0], ""), (seen[-1], "final_")):
        stated = solution.options[f"{prefix}local_rtol"], solution.options[f"{prefix}local_atol"]
        assert stated == (given["rtol"], given["atol"].max())


@pytest.mark.parametrize("formulation", ["index1", "unstabilized", "index2", "ggl"])
@pytest.mark.parametrize("inflation", [0.0, 0.1])
def test_a_stepper_gets_a_consistent_start_and_the_exact_jacobian(formulation, inflation):
    def examine(dae):
        assert np.abs(dae.residual(dae.t0, dae.z0, dae.zp0)).max() < 1e-12
        z, v = np.random.default_rng(0).normal([dae.z0, 0 * dae.z0], 0.02)
        ahead, behind = (dae.residual(0.3, z + h * v, dae.zp0 + 5 * h * v) for h in (1e-4, -1e-4))
        product = dae.jacobian(0.3, z, 5.0) @ v
        assert relative_error(product, (ahead - behind) / 2e-4) < 1e-6
        assert relative_error(dae.jacobian_product(0.3, z, 5.0, v), product) < 1e-12
        shape = (len(z), len(z))
        operator = LinearOperator(shape, lambda w: dae.precondition(0.3, z, 5.0, dae.jacobian_product(0.3, z, 5.0, w)))
        assert relative_error(gmres(operator, operator @ v, rtol=1e-10, restart=15, maxiter=1)[0], v) < 1e-5
        raise ek.integrators.StepFailure("examined.")

    with pytest.raises(ek.IntegrationError, match=r"step_failed.*examined"):
        ek.solve(*small.setup(small.model), 1.0, method=Scripted(examine, formulation=formulation), inflation=inflation)


def test_a_stepper_that_ignores_the_answer_is_stopped_and_its_buffer_is_copied():
    def deaf(dae):
        for t, z in euler_steps(dae):
            dae.accept(t, z)

    method = Scripted(deaf, calibrate=False)
    solution = ek.solve(PROBLEM, ENSEMBLE, 2.0, method=method, t_eval=TIMES, stop=ek.Event(lambda t, u: t - 1.5))
    assert (solution.status, solution.stats.factorizations) == ("event", None)
    assert solution.stats.jacobians == solution.stats.steps + 1 < 400
    assert relative_error(solution.ensemble[:3], EXACT) < 1e-2


def forever(dae):
    while True:
        dae.residual(dae.t0, dae.z0, dae.zp0)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (lambda dae: None, "returned before the end"),
        (lambda dae: dae.accept(2 * dae.t_end, dae.z0), "beyond t_end"),
        (lambda dae: dae.accept(np.nan, dae.z0), "beyond t_end"),
        (lambda dae: dae.accept(dae.t0, dae.z0), "rounding error of time"),
        (lambda dae: dae.accept(dae.t_end, np.nan * dae.z0), "not finite"),
        (lambda dae: dae.accept(dae.t_end, 2 * dae.z0), "off the constraints"),
        (forever, "without accepting a step"),
    ],
)
def test_a_faulty_stepper_is_never_a_success(script, words):
    solution = run(script)
    assert not solution.success and words in solution.message


def test_a_state_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"shape \(45,\), like z0"):
        run(lambda dae: dae.accept(0.1, dae.z0[:-1]))


def test_a_stepper_with_its_own_constructor_is_saved_resumed_and_perturbed(tmp_path):
    class Euler(ek.integrators.Integrator):
        def __init__(self, count):
            super().__init__(calibrate=False, project=False)
            self.count, self.weights = count, np.ones(2)

        def integrate(self, dae):
            all(dae.accept(t, z) for t, z in euler_steps(dae, self.count))

    path = tmp_path / "run.npz"
    ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Euler(300), checkpoint=path, callback=lambda step: step.steps == 9)
    with pytest.raises(ValueError, match="different count: 300, not 200"):
        ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Euler(200), checkpoint=path)
    resumed = ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Euler(300), checkpoint=path)
    assert resumed.stats.steps == 309 and relative_error(resumed.ensemble[-1], EXACT[-1]) < 1e-2
    shifted = ek.studies.solve_perturbed(
        PROBLEM, ENSEMBLE, 0.05, delta2=lambda t: 1e-2 * t, method=Euler(300), formulation="index2"
    )
    np.testing.assert_allclose(PROBLEM.constraint_values(shifted.ensemble[-1]), -5e-4, rtol=1e-2)


def test_a_subclass_keeps_its_own_step_limit_and_cannot_lose_the_tolerance():
    class Forwarding(integrate.RK45):
        def __init__(self, fun, t0, y0, t_bound, max_step=0.01, **extraneous):
            super().__init__(fun, t0, y0, t_bound, max_step=max_step, **extraneous)

    class Dropping(integrate.RK45):
        def __init__(self, fun, t0, y0, t_bound, **extraneous):
            super().__init__(fun, t0, y0, t_bound)

    class Closed(integrate.RK45):
        def __init__(self, fun, t0, y0, t_bound):
            super().__init__(fun, t0, y0, t_bound)

    solution = ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Forwarding, rtol=1e-10)
    assert ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Forwarding).stats.steps > 100
    assert ek.solve(PROBLEM, ENSEMBLE, 1.0, method="rk45").stats.steps < 50
    assert relative_error(solution.ensemble[-1], EXACT[-1]) < 1e-10
    with pytest.raises(ValueError, match="must pass the tolerances on"):
        ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Dropping)
    assert "no control" in ek.solve(PROBLEM, ENSEMBLE, 1.0, method=Closed).message


def test_an_interpolant_that_is_not_finite_is_a_failure():
    method = Scripted(
        lambda dae: all(dae.accept(t, z, lambda t: np.nan * dae.z0) for t, z in euler_steps(dae)), project=False
    )
    with pytest.raises(ek.IntegrationError, match="interpolant is not finite"):
        ek.solve(PROBLEM, ENSEMBLE, 1.0, method=method, dense_output=True)
