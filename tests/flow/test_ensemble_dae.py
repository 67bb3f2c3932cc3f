"""The public residual, and its Jacobian against finite differences."""

import numpy as np
import pytest
import small
from reference import Reference, for_quadratic, relative_error
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

import enkf_dae as ek
from enkf_dae._basics.run_checks import FORMULATIONS
from enkf_dae._flow.clock import Clock
from enkf_dae._flow.newton.jacobian import Derivatives, Jacobian
from enkf_dae._flow.newton.preconditioner import Blocks, Preconditioner
from enkf_dae._flow.setup import make_flow
from enkf_dae._flow.system import System
from enkf_dae.integrators._equations import PreconditionedDAE

MODELS = {
    "dense": {"forward": small.MATRIX},
    "sparse": {"forward": sparse.csr_array(small.MATRIX)},
    "operator": {"forward": aslinearoperator(small.MATRIX)},
    "black box": {"forward": small.model},
    "vectorized": {"forward": small.model, "vectorized": True, "noise_std": None, "noise_cov": np.eye(5) + 0.3},
    "jacobian": {"forward": small.model, "forward_jac": small.model_jac, "prior_mean": np.ones(4), "prior_std": 2},
}
CONSTRAINTS = {
    "none": None,
    "linear": ek.LinearEquality(np.ones(4), 1),
    "quadratic": small.SPHERE,
    "two quadratics": [small.SPHERE, ek.QuadraticEquality(np.diag([1.0, -1, 2, 0]), np.ones(4), -2)],
    "function": ek.NonlinearEquality(small.curves),
    "with jac": ek.NonlinearEquality(small.curves, small.curves_jac),
    "with hess": ek.NonlinearEquality(small.curves, small.curves_jac, small.curves_hess),
    "mixed": [ek.LinearEquality(np.ones(4), 1), small.SPHERE, ek.NonlinearEquality(lambda u: u @ u - 2)],
}


def difference(residual, z, zp, cj, v, h=1e-3):
    def at(step):
        return residual(z + step * v, zp + cj * step * v)

    return (8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * h)


def assert_jacobian_matches(dae):
    rng = np.random.default_rng(0)
    z = dae.z0 + 0.05 * rng.standard_normal(dae.size)
    matrix = dae.jacobian(0.3, z, 2.5)
    for v in rng.standard_normal((2, dae.size)):
        expected = difference(lambda z, zp: dae.residual(0.3, z, zp), z, dae.zp0, 2.5, v)
        product = dae.jacobian_product(0.3, z, 2.5, v)
        for rows in (slice(dae.n_differential), slice(dae.n_differential, None)):
            assert np.linalg.norm(product[rows] - expected[rows]) <= 1e-6 * np.linalg.norm(expected[rows])
        np.testing.assert_allclose(matrix @ v, product, atol=1e-11 * np.abs(product).max())


@pytest.mark.parametrize("inflation", [0.0, 0.3])
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("model", MODELS)
def test_the_jacobian_matches_differences(model, constraint, inflation):
    problem, ensemble = small.setup(constraint=CONSTRAINTS[constraint], **MODELS[model])
    assert_jacobian_matches(ek.EnsembleDAE(problem, ensemble, inflation=inflation))


@pytest.mark.parametrize("multipliers", ["member", "shared", "frozen"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_every_formulation_starts_consistent_and_has_its_jacobian(formulation, multipliers):
    problem, ensemble = small.setup(constraint=CONSTRAINTS["with hess"])
    dae = ek.EnsembleDAE(problem, ensemble, formulation=formulation, multipliers=multipliers, log_time=True)
    assert np.abs(dae.residual(0.0, dae.z0, dae.zp0)).max() <= 1e-12
    assert_jacobian_matches(dae)
    assert dae.from_clock(dae.to_clock(7.0)) == pytest.approx(7.0)


@pytest.mark.parametrize("case", [("convex", 40, 64), ("convex", 70, 48), ("nonconvex", 40, 64)], ids=str)
def test_the_tuned_residual_is_the_plain_formula(case):
    setup = ek.problems.elliptic(case[0], members=case[1], dimension=case[2])
    dae = ek.EnsembleDAE(setup.problem, setup.ensemble)
    velocity, multipliers = for_quadratic(setup.problem, 0.01).velocity(setup.ensemble, setup.ensemble)
    members, reported = dae.unpack(dae.z0)
    assert relative_error(members, setup.ensemble) <= 1e-13
    assert relative_error(reported, multipliers) <= 1e-10
    assert relative_error(dae.unpack(dae.z0 + dae.zp0)[0] - members, velocity) <= 1e-10
    assert dae.rank == min(case[1] - 1, case[2])
    assert dae.size == case[1] * (dae.rank + 1)


def test_the_system_is_semi_explicit_with_minus_s_as_its_algebraic_block():
    problem, ensemble = small.setup()
    dae = ek.EnsembleDAE(problem, ensemble)
    mass = dae.jacobian(0, dae.z0, 1.0) - dae.jacobian(0, dae.z0, 0.0)
    np.testing.assert_allclose(mass, np.diag(np.arange(dae.size) < dae.n_differential), atol=1e-13)
    schur = np.einsum("jd,de,je->j", ensemble, np.cov(ensemble.T, bias=True), ensemble)
    block = dae.jacobian(0, dae.z0, 0.0)[np.ix_(dae.algebraic_idx, dae.algebraic_idx)]
    np.testing.assert_allclose(block, -np.diag(schur), atol=1e-14)


@pytest.mark.ida
def test_another_solver_integrates_it():
    from sksundae.ida import IDA

    problem, ensemble = small.setup(small.model)
    dae = ek.EnsembleDAE(problem, ensemble)

    def residual(t, z, zp, out):
        out[:] = dae.residual(t, z, zp)

    def jacobian(t, z, zp, value, cj, out):
        out[:] = dae.jacobian(t, z, cj)

    run = IDA(residual, jacfn=jacobian, rtol=1e-8, atol=1e-8).solve([0, 0.5, 1], dae.z0, dae.zp0)
    exact = Reference(small.model, small.DATA, small.NOISE**2, lambda u: u).solve(ensemble, [1])[0][0]
    assert relative_error(dae.unpack(run.y[-1])[0], exact) <= 1e-6


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_preconditioner_makes_gmres_converge_in_a_few_products(formulation):
    setup = ek.problems.elliptic(members=30, dimension=32)
    dae = ek.EnsembleDAE(setup.problem, setup.ensemble, formulation=formulation, inflation=0.1)
    cj, v = 3 / dae.tau, np.random.default_rng(0).standard_normal(dae.size)

    def preconditioned(w):
        return dae.precondition(0, dae.z0, cj, dae.jacobian_product(0, dae.z0, cj, w))

    units = np.where(np.arange(dae.size) < dae.n_differential, 1.0, cj)
    operator = LinearOperator((dae.size, dae.size), lambda w: preconditioned(w * units) / units)
    found = gmres(operator, operator @ v, rtol=1e-9, restart=15, maxiter=1)[0]
    assert relative_error(found[: dae.n_differential], v[: dae.n_differential]) <= 1e-5


@pytest.mark.parametrize("multipliers", ["member", "shared"])
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_integrators_combined_form_and_its_shortcuts(formulation, multipliers):
    flow = make_flow(*small.setup(constraint=CONSTRAINTS["two quadratics"]), inflation=0.2, multipliers=multipliers)
    plain, combined = (System(flow, formulation, Clock(flow.tau), combined=flag) for flag in (False, True))
    rng = np.random.default_rng(0)
    z, zp = (part + 0.05 * rng.standard_normal(plain.size) for part in plain.start(0.0, flow.first))
    v, out = rng.standard_normal((2, plain.size))

    def residual(z, zp, system=combined):
        values = np.empty(system.size)
        system.residual(0.3, z, zp, values)
        return values

    at = combined.residual(0.3, z, zp, out)
    expected = residual(z, zp, plain)
    differential, algebraic = plain.split(expected)
    if plain.tangency:
        algebraic[0] += flow.rows.gather(np.einsum("jmr,jr->jm", at.point.normals, differential))
    np.testing.assert_allclose(out, expected, atol=1e-13)

    derivatives = Derivatives.exact(at.point)
    jacobian = Jacobian(combined, at, derivatives)
    assert relative_error(jacobian.times(v, 2.5, out), difference(residual, z, zp, 2.5, v)) <= 1e-8
    mild = Preconditioner(combined, at, 2.5, None)
    assert relative_error(mild.solve(mild.times(v, out), np.empty_like(v)), v) <= 1e-10
    v[: plain.states] = 0.0
    stiff = Preconditioner(combined, at, 2.5, Blocks.at(at, derivatives, 2.5, each=True))
    assert relative_error(stiff.solve(jacobian.times(v, 2.5, out), np.empty_like(v)), v) <= 1e-10


def test_bad_states_are_named():
    problem, ensemble = small.setup(lambda u: np.sqrt(small.MATRIX @ u + 10))
    dae = ek.EnsembleDAE(problem, ensemble)
    assert np.isnan(dae.residual(0, 1e3 * dae.z0, dae.zp0)).all()
    with pytest.raises(ValueError, match="no Jacobian at z: forward returned nan"):
        dae.jacobian(0, 1e3 * dae.z0, 1.0)
    with pytest.raises(ValueError, match=r"z must have shape \(45,\)"):
        dae.residual(0, ensemble, dae.zp0)


def test_a_jacobian_too_large_for_memory_is_refused():
    problem = ek.Problem(np.eye(10), np.ones(10), noise_std=1)
    dae = ek.EnsembleDAE(problem, np.random.default_rng(0).standard_normal((100_000, 10)))
    with pytest.raises(ValueError, match=r"1,000,000 unknowns needs [\d,.]+ GB, but the memory limit is"):
        dae.jacobian(0, dae.z0, 1.0)


@pytest.mark.parametrize("inflation", [0.0, 0.3])
@pytest.mark.parametrize("multipliers", ["member", "shared", "frozen"])
@pytest.mark.parametrize(("model", "constraint"), [("dense", "none"), ("dense", "mixed"), ("jacobian", "with hess")])
def test_the_jacobian_of_the_eliminated_flow_matches_differences(model, constraint, multipliers, inflation):
    problem, ensemble = small.setup(constraint=CONSTRAINTS[constraint], **MODELS[model])
    dae = ek.EnsembleDAE(problem, ensemble, inflation=inflation, multipliers=multipliers, log_time=True)
    x, v = np.random.default_rng(0).normal([dae.z0[: dae.n_differential], np.zeros(dae.n_differential)], 0.02)
    expected = difference(lambda x, _: dae.rhs(0.3, x), x, x, 0.0, v, h=1e-2)
    assert relative_error(dae.rhs_jacobian(0.3, x) @ v, expected) <= 1e-7


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_an_ode_solver_integrates_it(formulation):
    problem, ensemble = small.setup()
    dae = ek.EnsembleDAE(problem, ensemble, formulation=formulation)
    run = solve_ivp(dae.rhs, (0, 1), dae.z0[: dae.n_differential], "Radau", jac=dae.rhs_jacobian, rtol=1e-9, atol=1e-9)
    for found, exact in zip(
        dae.unpack(run.y[:, -1]), for_quadratic(problem, small.NOISE).solve(ensemble, [1]), strict=True
    ):
        assert relative_error(found, exact[0]) <= 1e-7
    assert np.isnan(dae.rhs(0, np.full(dae.n_differential, np.inf))).all()
    with pytest.raises(ValueError, match=r"x must have shape \(36,\)"):
        dae.rhs(0, dae.z0)


@pytest.mark.parametrize("model", ["dense", "black box"])
@pytest.mark.parametrize("constraint", ["quadratic", "two quadratics"])
@pytest.mark.ida
def test_preconditioning_the_residual_leaves_idas_path_as_it_is(model, constraint):
    class Plain(ek.IDA):
        """A method with an `integrate` of its own is given the DAE itself."""

        def integrate(self, dae):
            assert not isinstance(dae, PreconditionedDAE)
            super().integrate(dae)

    problem = ek.Problem(data=np.arange(5.0), noise_std=1.0, constraint=CONSTRAINTS[constraint], **MODELS[model])
    start = problem.project(np.random.default_rng(0).normal(0.5, 0.3, (8, 4)))
    quick, plain = (ek.solve(problem, start, 10.0, method=method, rtol=1e-8) for method in (ek.IDA(), Plain()))
    assert relative_error(quick.ensemble[-1], plain.ensemble[-1]) < 1e-8
    assert quick.stats.residuals < 1.3 * plain.stats.residuals
