"""Adaptive updates, members that fail, and a filter that is told its outputs."""

import pickle

import numpy as np
import pytest
import simulators
import small

import enkf_dae as ek


def weighted_misfit(run, model, data, noise, index=-1):
    return np.mean([np.sum(((model(u) - data) / noise) ** 2) for u in run.ensemble[index]])


def test_adaptive_updates_reach_the_noise_level_in_few_runs():
    model, data, noise, members = simulators.darcy(0)
    run = ek.iterate(ek.Problem(model, data, noise_std=noise), members, 50, dt="adaptive")
    assert run.status == "discrepancy" and run.stats.forward_evaluations == 64 * len(run.t) <= 64 * 8
    assert weighted_misfit(run, model, data, noise) <= len(data) < weighted_misfit(run, model, data, noise, -2)


def test_adaptive_updates_end_when_the_level_is_out_of_reach():
    run = ek.iterate(*small.setup(small.model, noise_std=0.01), 500, dt="adaptive")
    assert run.status == "steady" and run.stats.steps < 50 and "was not reached" in run.message


def test_adaptive_updates_resume_and_keep_to_their_limit(tmp_path):
    model, data, noise, members = simulators.darcy(0)
    problem = ek.Problem(model, data, noise_std=noise / 2)
    options = {"dt": "adaptive", "keep_every": 2}
    whole = ek.iterate(problem, members, 5, **options)
    for steps in (3, 5, 5):
        part = ek.iterate(problem, members, steps, checkpoint=tmp_path / "run.npz", **options)
    assert whole.status == part.status == "finished" and np.array_equal(whole.t, whole.history.t[[0, 2, 4, 5]])
    assert part.ensemble == pytest.approx(whole.ensemble, abs=1e-8)


@pytest.mark.parametrize("prior", [{}, {"prior_mean": np.ones(4), "prior_std": 9.0}])
@pytest.mark.parametrize("linear", [True, False])
def test_a_discrepancy_without_a_level_is_weighted_by_the_noise(linear, prior):
    noise, data = np.array([0.01, 0.1, 0.02, 0.3, 0.05]), small.MATRIX @ [1, 0.3, -0.2, 0.5]
    problem = ek.Problem(small.MATRIX if linear else lambda u: small.MATRIX @ u, data, noise_std=noise, **prior)
    run = ek.solve(problem, small.SAMPLES, 1e3, method="dop853", stop=[ek.Discrepancy(), ek.Discrepancy(1e-9)])
    assert weighted_misfit(run, small.MATRIX.__matmul__, data, noise) == pytest.approx(5, rel=1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
def test_failed_members_are_counted_and_replaced(vectorized):
    model, data, noise, members = simulators.darcy(0)
    failing, failures = simulators.failing(model), set()

    def spoiled(u):
        failures.add(u.tobytes())
        output = failing(u)
        failures.difference_update([u.tobytes()] * bool(np.isfinite(output).all()))
        return output

    forward = (lambda rows: [spoiled(u) for u in rows]) if vectorized else spoiled
    problem = ek.Problem(forward, data, noise_std=noise, vectorized=vectorized)
    run = ek.iterate(problem, members, 50, dt="adaptive", failed="resample")
    assert run.status == "discrepancy" and run.stats.failed_runs == len(failures) > 20
    assert f"{len(failures)} of" in run.warnings[0]
    assert weighted_misfit(run, failing, data, noise) <= len(data)
    with pytest.raises((ValueError, RuntimeError), match=r"no convergence|nan"):
        ek.iterate(problem, members, 5)


def test_replacements_are_feasible_and_keep_the_rank():
    problem, members = small.setup(simulators.failing(small.model, 0.3), bounds=(-1, 1))
    run = ek.iterate(problem, members[:6], 4, 0.01, failed="resample")
    every = run.ensemble.reshape(-1, 4)
    assert run.stats.failed_runs > 3 and np.abs(problem.constraint_values(every)).max() < 1e-10 and every.max() <= 1
    assert np.linalg.matrix_rank(every[-18:] - every[-1], 1e-6) == 4


def test_too_many_failures_end_the_run_by_name():
    model = small.Counted(lambda u: small.model(u) * (1 if len(model.seen) < 20 else np.nan))
    with pytest.raises(ek.IntegrationError, match=r"too_many_failures.*8 of 9 members failed") as caught:
        ek.iterate(*small.setup(model), 5, failed="resample")
    assert caught.value.solution.t[-1] == 1


def outputs(model, members):
    def attempt(u):
        try:
            return model(u)
        except RuntimeError:
            return np.full(5, np.nan)

    return np.array([attempt(u) for u in members])


@pytest.mark.parametrize("keeping", ["in memory", "pickled", "saved"])
@pytest.mark.parametrize("share", [0.0, 0.2])
@pytest.mark.parametrize("dt", [0.1, "adaptive"])
def test_a_filter_gives_the_numbers_of_iterate(dt, share, keeping, tmp_path):
    model, limits = simulators.failing(small.model, share), {"noise_std": 0.1, "bounds": (-1, 1)}
    expected = ek.iterate(*small.setup(model, **limits), 5, dt, keep_every=2, failed="resample")
    problem, members = small.setup(None, **limits)
    jobs = ek.Filter(problem, members, 5, dt, keep_every=2)
    while not jobs.done:
        asked = jobs.ask()
        if keeping == "saved":
            jobs.save(tmp_path / "filter.npz")
            jobs = ek.Filter.load(tmp_path / "filter.npz", problem)
        jobs = pickle.loads(pickle.dumps(jobs)) if keeping == "pickled" else jobs
        assert np.array_equal(jobs.ask(), asked) and asked.shape == members.shape
        jobs.tell(outputs(model, asked))
    for name in ("t", "ensemble", "multipliers", "bound_multipliers", "misfit", "estimate", "status"):
        assert np.array_equal(getattr(jobs.solution, name), getattr(expected, name)), name
    for name in ("steps", "forward_evaluations", "failed_runs"):
        assert getattr(jobs.solution.stats, name) == getattr(expected.stats, name)
    with pytest.raises(ValueError, match="is done"):
        jobs.ask()


def test_a_filter_survives_bad_outputs_and_knows_its_problem(tmp_path):
    problem, members = small.setup(None)
    jobs = ek.Filter(problem, members, 2)
    jobs.tell(small.model(jobs.ask()))
    asked = jobs.ask()
    with pytest.raises(ValueError, match=r"shape \(9, 5\)"):
        jobs.tell(small.model(asked).T)
    with pytest.raises(ek.IntegrationError, match="too many failures"):
        jobs.tell(np.full((9, 5), np.nan))
    assert np.array_equal(jobs.ask(), asked) and not jobs.done
    jobs.save(tmp_path / "filter.npz")
    assert ek.load(tmp_path / "filter.npz").status == "running"
    with pytest.raises(ValueError, match="the noise is not the same"):
        ek.Filter.load(tmp_path / "filter.npz", small.setup(None, noise_std=2.0)[0])
    with pytest.raises(ValueError, match="no forward model"):
        ek.solve(problem, members, 1)
