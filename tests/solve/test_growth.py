"""Work that must not grow faster than the job."""

import time
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import enkf_dae as ek
from enkf_dae._flow.newton import iteration
from enkf_dae._run import launch


def mean_of_exp(size, level, calls, pause=0.0):
    def jac(u):
        calls.append(time.sleep(pause) if pause else 1)
        return np.exp(u) / size

    return ek.NonlinearEquality(lambda u: np.exp(u).mean() - level, jac)


def one_update(calls, pause=0.0, **options):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(64, 200)) / np.sqrt(200)
    data, samples = matrix @ rng.normal(size=200), rng.normal(size=(30, 200))
    start = ek.Problem(matrix, data, noise_std=0.01, constraint=mean_of_exp(200, 1.6, [])).project(samples)
    problem = ek.Problem(matrix, data, noise_std=0.01, constraint=mean_of_exp(200, 1.6, calls, pause))
    return problem, start, ek.iterate(problem, start, 1, "adaptive", **options)


def test_a_filter_update_takes_tens_of_gradients_and_ends_at_a_minimum():
    problem, start, run = one_update(calls := [])
    assert len(calls) < 100 * len(start)
    root, dt = (start - start.mean(axis=0)) / np.sqrt(len(start)), run.t[-1]

    def cost(w):
        return (w @ w + dt * np.sum((problem.forward @ (start[0] + w @ root) - problem.data) ** 2) / 1e-4) / 2

    ours = np.linalg.lstsq(root.T, run.ensemble[-1, 0] - start[0])[0]
    on_it = {"type": "eq", "fun": lambda w: np.exp(start[0] + w @ root).mean() - 1.6}
    assert minimize(cost, ours + 0.01 * np.sin(np.arange(30)), constraints=on_it, tol=1e-12).fun > cost(ours) - 1e-6


@pytest.mark.filterwarnings("ignore:The budget is too small")
def test_a_filter_update_heeds_the_budget(monkeypatch):
    monkeypatch.setattr(launch, "_GRACE", 0.0)
    run = one_update([], 1e-4, stop=ek.Budget(seconds=1e-6))[2]
    assert (run.status, run.stats.steps) == ("budget", 0) and "wall time" in run.message


def test_a_simplex_in_many_unknowns_takes_linear_memory_and_keeps_the_rank():
    size = 5000
    rows = [ek.LinearEquality(np.ones(size), 1), ek.LinearInequality(np.arange(size) < size / 2, 0.3)]
    problem = ek.Problem(np.ones((1, size)), [1], noise_std=1, constraint=rows, bounds=(0, 1))
    samples = np.random.default_rng(0).normal(1 / size, 1 / size, (12, size))
    tracemalloc.start()
    try:
        members, peak = problem.project(samples), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * samples.nbytes and members.min() > 0 and members[:, : size // 2].sum(axis=1).max() < 0.3
    assert_allclose(members.sum(axis=1), 1, atol=1e-13)
    assert np.linalg.matrix_rank(members - members.mean(axis=0), 1e-8) == 11


def test_minimize_in_many_unknowns_meets_the_conditions_of_an_optimum():
    size, rng = 150, np.random.default_rng(0)
    matrix, prior = rng.normal(size=(20, size)) / np.sqrt(size), {"prior_mean": np.zeros(size), "prior_std": 1.0}
    data, mean = matrix @ rng.normal(size=size), mean_of_exp(size, 1.1, [])
    best = ek.minimize(
        ek.Problem(matrix, data, noise_std=0.01, bounds=(-0.5, 0.5), constraint=mean, **prior), np.zeros(size)
    )
    u = best.estimate
    gradient = matrix.T @ (matrix @ u - data) / 1e-4 + u + best.multipliers[-1, 0] * np.exp(u) / size
    free = np.abs(u) < 0.5 - 1e-12
    assert best.converged and 10 < free.sum() < size - 10 and np.abs(gradient[free]).max() < 1e-5
    assert (gradient[~free] * u[~free] < 0).all()


@pytest.mark.ida
def test_members_share_their_differences_and_lose_no_accuracy():
    times = np.linspace(0, 3, 8)

    def model(u):
        return u[0] * np.exp(-u[1] * times) + u[2]

    def jac(u):
        return np.column_stack([np.exp(-u[1] * times), -times * u[0] * np.exp(-u[1] * times), np.ones(8)])

    data, start = (
        model([2, 1, 0.5]) + 0.05 * np.sin(9 * times),
        np.random.default_rng(0).normal([1.5, 0.8, 0.4], 0.2, (10, 3)),
    )
    options = {"inflation": 0.1, "t_eval": [0.01, 0.1, 1, 10]}
    exact = ek.solve(ek.Problem(model, data, noise_std=0.1, forward_jac=jac), start, 100, rtol=1e-10, **options)
    run = ek.solve(ek.Problem(model, data, noise_std=0.1), start, 100, **options)
    assert_allclose(run.ensemble, exact.ensemble, rtol=1e-6)
    assert run.stats.forward_evaluations < 0.55 * run.stats.residuals * 10 * (1 + 4 * 3)


@pytest.mark.ida
def test_bounds_that_slow_newton_do_not_cost_the_curvature_of_a_linear_model(monkeypatch):
    sampled, curvatures = [], iteration.model_curvatures
    monkeypatch.setattr(iteration, "model_curvatures", lambda fit, n: sampled.append(n) or curvatures(fit, n))
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(6, 4)), np.array([-1, -1, 2, 0.5])
    problem = ek.Problem(lambda u: matrix @ u, matrix @ target, noise_std=1.0, bounds=(0, 1))
    run = ek.solve(problem, rng.uniform(0.2, 0.8, (10, 4)), 1e6, inflation=1.0, rtol=1e-5)
    assert run.converged and set(sampled) == {1}
