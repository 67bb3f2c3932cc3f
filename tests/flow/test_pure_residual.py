"""A residual depends on its arguments alone."""

import numpy as np
import pytest

import enkf_dae as ek
from enkf_dae._flow.clock import Clock
from enkf_dae._flow.inequality_system import system_of
from enkf_dae._flow.setup import make_flow

MEMBERS = np.random.default_rng(0).uniform(0.1, 0.9, (6, 3))
BOUNDED = ek.Problem(np.eye(3), [2.0, -1.0, 0.5], noise_std=0.01, bounds=(0, 1))


@pytest.mark.parametrize("step", [0.0, 1e-3, 1.0])
def test_the_stiff_residual_with_inequalities_forgets_earlier_calls(step):
    flow = make_flow(BOUNDED, MEMBERS, inflation=0.1)
    system = system_of(flow, "index1", Clock(flow.tau), combined=True)
    z, zp = system.start(0.0, flow.first)

    def residual(s, step):
        out = np.empty(len(z))
        system.residual(s, z, 0.5 * zp, out, step)
        return out

    first = residual(5.0, step)
    for s in (1.0, 4.9, 7.0, 4.999):
        residual(s, 0.1)
    assert np.array_equal(residual(5.0, step), first)
    assert not np.allclose(residual(5.0, step + 1), first)


@pytest.mark.ida
@pytest.mark.parametrize("inflation", [0.0, 0.1])
@pytest.mark.parametrize("problem", [BOUNDED, ek.Problem(np.eye(3), [2.0, -1.0, 0.5], noise_std=0.01)])
def test_an_integrator_gets_the_same_residual_whatever_it_tried_before(problem, inflation):
    answers = []

    class Probing(ek.IDA):
        def integrate(self, dae):
            s = dae.t0 + 1
            for trials in ([], [0.5 * s, 0.99 * s]):
                for trial in trials:
                    dae.residual(trial, 1.1 * dae.z0, dae.zp0)
                answers.append(dae.residual(s, dae.z0, dae.zp0))
            super().integrate(dae)

    ek.solve(problem, MEMBERS, 1e-3, method=Probing(), inflation=inflation)
    np.testing.assert_allclose(answers[1], answers[0], rtol=1e-10, atol=1e-12)
