"""Output times, stopping rules, history, callbacks and counters, on every method."""

import numpy as np
import pytest
import small
from methods import ADAPTIVE, ALL, FIXED, with_steps
from reference import Reference, for_quadratic, relative_error
from threadpoolctl import ThreadpoolController, threadpool_limits

import enkf_dae as ek


def misfit(members, model=lambda u: u @ small.MATRIX.T):
    return ((model(members) - small.DATA) ** 2).sum(axis=-1).mean(axis=-1)


@pytest.mark.parametrize("method", ALL)
def test_output_times_do_not_change_the_run(method):
    problem, ensemble = small.setup()
    times, method = np.geomspace(1e-9, 3, 60), with_steps(method, 40, project=True)
    plain, dense = (ek.solve(problem, ensemble, 5, method=method, t_eval=t) for t in (None, times))
    assert plain.t.tolist() == [0, 5] and dense.t.tolist() == [*times, 5]
    np.testing.assert_array_equal(dense.ensemble[-1], plain.ensemble[-1])
    np.testing.assert_array_equal(dense.history.t, plain.history.t)
    assert len(plain.history.t) == plain.stats.steps + 1
    assert np.abs(problem.constraint_values(dense.ensemble.reshape(-1, 4))).max() <= 1e-13


@pytest.mark.parametrize("t_final", [1e-14, 1e-3])
@pytest.mark.parametrize("method", ALL)
def test_a_very_short_run_lands_on_its_end(method, t_final):
    problem, ensemble = small.setup()
    solution = ek.solve(problem, ensemble, t_final, method=method)
    velocity = for_quadratic(problem, small.NOISE).velocity(ensemble, ensemble)[0]
    assert solution.t[-1] == t_final
    np.testing.assert_allclose(solution.ensemble[-1], ensemble + t_final * velocity, atol=1e-14 + 100 * t_final**2)


@pytest.mark.parametrize("model", [small.MATRIX, small.model], ids=["linear", "callable"])
@pytest.mark.parametrize("method", ALL)
def test_the_discrepancy_principle_is_located_as_an_event(method, model):
    problem, ensemble = small.setup(model)
    apply = small.model if callable(model) else lambda u: u @ model.T
    reference = Reference(model, small.DATA, small.NOISE**2, lambda u: u)
    level = misfit(reference.solve(ensemble, [0.7])[0][0], apply)
    method = with_steps(method, 200)
    solution = ek.solve(problem, ensemble, 100, method=method, stop=ek.Discrepancy(level), t_eval=[0, 0.01, 50])
    assert (solution.status, solution.success) == ("discrepancy", True)
    assert solution.t[:2].tolist() == [0, 0.01] and len(solution.t) == 3
    assert solution.misfit[-1] <= level
    assert misfit(solution.ensemble[-1], apply) == pytest.approx(level, rel=1e-8)
    assert method == "imex" or solution.t[-1] == pytest.approx(0.7, rel=1e-4)
    assert solution.history.t[-1] == solution.t[-1]


def test_a_level_that_is_met_at_once_or_never():
    problem, ensemble = small.setup()
    assert ek.solve(problem, ensemble, 1, stop=ek.Discrepancy(1e6)).t.tolist() == [0]
    never = ek.solve(problem, ensemble, 1, stop=[ek.Discrepancy(1e-9), ek.SteadyState()])
    assert never.status == "finished"
    assert "was not reached" in never.message and "not come to rest" in never.message


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_history_follows_the_exact_run(method):
    problem, ensemble = small.setup()
    history = ek.solve(problem, ensemble, 10, method=method, rtol=1e-8).history
    rows = np.linspace(0, len(history.t) - 1, 8).astype(int)
    members, multipliers = for_quadratic(problem, small.NOISE).solve(ensemble, history.t[rows])
    expected = {
        "misfit": misfit(members),
        "spread": members.var(axis=1).sum(axis=1),
        "constraint_at_mean": (members.mean(axis=1) ** 2).sum(axis=1, keepdims=True) / 2 - 1,
        "multiplier_min": multipliers.min(axis=1),
        "multiplier_max": multipliers.max(axis=1),
        "multiplier_spread": multipliers.var(axis=1).sum(axis=1),
    }
    for name, values in expected.items():
        assert relative_error(getattr(history, name)[rows], values) <= 1e-6, name
    assert 0 < history.drift.max() <= 1e-7


@pytest.mark.ida
def test_a_steady_state_ends_the_run_at_the_optimum_and_not_on_a_plateau():
    problem = ek.Problem(np.diag([1.0, 1e-2]), [1.0, 2e-2], noise_std=1)
    ensemble = np.random.default_rng(0).standard_normal((5, 2))
    solution = ek.solve(problem, ensemble, 1e30, inflation=0.1, stop=ek.SteadyState())
    assert solution.status == "steady" and solution.t[-1] < 1e9 and "apart" not in solution.message
    np.testing.assert_allclose(solution.ensemble[-1], np.tile([1, 2], (5, 1)), atol=1e-6)


@pytest.mark.parametrize("inflation", [0.0, 0.1])
@pytest.mark.parametrize("method", ALL)
def test_a_budget_of_model_runs_is_kept(method, inflation):
    model = small.Counted(small.model)
    problem, ensemble = small.setup(model, vectorized=True)
    budget, adaptive = 17_000 if inflation else 3000 if method in FIXED else 1000, method != "imex"
    method = with_steps(method, 2000) if adaptive else ek.IMEX(step_fraction=0.01)
    solution = ek.solve(
        problem, ensemble, 1e9, method=method, inflation=inflation, stop=ek.Budget(forward_evaluations=budget)
    )
    assert (solution.status, solution.success) == ("budget", True)
    assert 0.9 * budget < len(model.seen) == solution.stats.forward_evaluations <= budget
    reference = Reference(small.model, small.DATA, small.NOISE**2, lambda u: u, inflation, small.model_jac)
    error = relative_error(solution.ensemble[-1], reference.solve(ensemble, solution.t[-1:])[0][0])
    assert solution.t[-1] > 0 and error <= (1e-5 if adaptive else 1e-2)


def test_a_budget_of_time_ends_after_a_step():
    solution = ek.solve(*small.setup(), 1e6, stop=ek.Budget(seconds=1e-9))
    assert (solution.status, solution.stats.steps) == ("budget", 1)


@pytest.mark.parametrize("method", ALL)
def test_a_callback_sees_every_step_and_can_stop_the_run(method):
    seen, method = [], with_steps(method, 400)
    solution = ek.solve(*small.setup(), 1e6, method=method, callback=lambda step: seen.append(step) or step.steps == 4)
    assert (solution.status, solution.success) == ("callback", True)
    assert [step.t for step in seen] == solution.history.t[1:].tolist()
    np.testing.assert_allclose(seen[-1].ensemble, solution.ensemble[-1], atol=1e-6)
    assert seen[1].misfit == pytest.approx(misfit(seen[1].ensemble), rel=1e-5)


def test_the_progress_bar_is_on_standard_error(capsys):
    ek.solve(*small.setup(), 10, progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "t=10," in err


@pytest.mark.parametrize("inflation", [0.0, 0.1])
@pytest.mark.parametrize("method", ALL)
def test_no_state_is_evaluated_twice_and_the_count_is_true(method, inflation):
    model = small.Counted(small.model)
    problem, ensemble = small.setup(model, vectorized=method == "radau5")
    level = 0.8 * misfit(ensemble, small.model)
    solution = ek.solve(
        problem, ensemble, 5, method=method, inflation=inflation, t_eval=[0, 0.01], stop=ek.Discrepancy(level)
    )
    assert solution.stats.forward_evaluations == len(model.seen) == len(set(model.seen))


@pytest.mark.parametrize(
    "method", [pytest.param("ida", marks=pytest.mark.ida), pytest.param("assimulo-ida", marks=pytest.mark.assimulo)]
)
def test_the_iteration_matrix_of_a_black_box_costs_no_model_run(method):
    stats = ek.solve(*small.setup(small.model), 10, method=method).stats
    assert stats.jacobian_products + stats.jacobians > 10
    assert stats.forward_evaluations <= 9 * (stats.residuals + stats.restarts + 2)


@pytest.mark.ida
def test_a_jacobian_spares_the_differences():
    jacobian = small.Counted(small.model_jac)
    stats = ek.solve(*small.setup(small.model, forward_jac=jacobian), 1e4, inflation=0.1).stats
    assert stats.forward_jacobians == len(jacobian.seen)
    assert stats.forward_evaluations < 10 * stats.residuals


@pytest.mark.parametrize(
    "method", [pytest.param(ek.IDA, marks=pytest.mark.ida), pytest.param(ek.AssimuloIDA, marks=pytest.mark.assimulo)]
)
def test_a_capped_order_takes_more_steps(method):
    steps = [ek.solve(*small.setup(), 1, method=method(max_order=order), rtol=1e-4).stats.steps for order in (1, 2, 5)]
    assert steps[0] > 3 * steps[1] > 4 * steps[2]


@pytest.mark.ida
def test_members_that_rest_in_different_places_are_pointed_out():
    problem = ek.Problem(np.square, [1.0], noise_std=1)
    solution = ek.solve(problem, [[-1.2], [-0.7], [0.9], [1.1]], 1e12, inflation=0.1, stop=ek.SteadyState())
    assert solution.status == "steady" and "rest apart" in solution.message
    np.testing.assert_allclose(solution.ensemble[-1, :, 0], [-1, -1, 1, 1], atol=1e-6)


@pytest.mark.parametrize(("chosen", "expected"), [(False, 1), (True, 2)])
def test_a_small_linear_run_uses_one_blas_thread_unless_the_user_chose(chosen, expected, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
    pools = [pool for pool in ThreadpoolController().lib_controllers if "numpy" in pool.filepath]
    if not pools:
        pytest.skip("NumPy does not bring its own BLAS here")
    seen = []
    with threadpool_limits(2):
        ek.solve(*small.setup(), 1, callback=lambda step: seen.append(pools[0].num_threads) or True)
        assert seen == [expected] and pools[0].num_threads == 2
