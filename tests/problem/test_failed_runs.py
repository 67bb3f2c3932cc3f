"""The many ways in which a simulator says that it has failed."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import enkf_dae as ek

T = np.linspace(0, 4, 20)


def decay(u):
    return u[0] * np.exp(-u[1] * T)


Y = np.random.default_rng(0).normal(decay([2.0, 0.7]), 0.01)
BEST = curve_fit(lambda t, *u: decay(u), T, Y, [2, 0.7], xtol=1e-14, ftol=1e-14)[0]
MEMBERS = np.vstack([np.random.default_rng(0).normal([1.5, 0.8], 0.1, (7, 2)), [1.5, 1.6]])
SIGNS = {
    "one nan": np.nan,
    "none": None,
    "masked": np.ma.masked_equal(np.full(20, 5.0), 5.0),
    "one masked": np.ma.masked,
    "short": np.ones(7),
    "empty": [],
    "value": 1.25,
    "value in one output": np.append(np.ones(19), 1.25),
    "single precision": np.full(20, -0.1, np.float32),
}


def problem(forward, **options):
    return ek.Problem(forward, Y, noise_std=0.01, failure_value=[1.25, -0.1], **options)


@pytest.mark.parametrize("sign", SIGNS)
def test_each_sign_is_one_failed_run(sign):
    def model(u):
        return SIGNS[sign] if u[1] > 1.5 else decay(u)

    best = ek.minimize(problem(model), MEMBERS, failed="resample")
    assert best.converged and best.stats.failed_runs == 1
    np.testing.assert_allclose(best.estimate, BEST, rtol=1e-6)
    with_nan = ek.iterate(problem(lambda u: decay(u) * (np.nan if u[1] > 1.5 else 1)), MEMBERS, 2, failed="resample")
    jobs = ek.Filter(problem(None), MEMBERS, 2)
    while not jobs.done:
        jobs.tell([model(u) for u in jobs.ask()])
    rows = ek.iterate(problem(lambda u: [*map(model, u)], vectorized=True), MEMBERS, 2, failed="resample")
    for run in (jobs.solution, rows):
        np.testing.assert_allclose(run.ensemble, with_nan.ensemble, rtol=1e-12)


def test_a_vectorized_model_that_gives_up_on_a_batch_loses_only_the_member_at_fault():
    def model(u):
        return np.nan if (u[:, 1] > 1.5).any() else np.array([*map(decay, u)])

    assert ek.minimize(problem(model, vectorized=True), MEMBERS, failed="resample").stats.failed_runs == 1


def test_a_failure_value_is_named_where_it_stops_a_run():
    with pytest.raises(ValueError, match=r"failure value 1\.25 in output 19 for member 0"):
        ek.minimize(problem(lambda u: SIGNS["value in one output"]), MEMBERS)


def test_a_model_that_is_always_short_is_named_for_that():
    with pytest.raises(ValueError, match="only 19 of the 20 values"):
        ek.minimize(problem(lambda u: decay(u)[1:]), MEMBERS, failed="resample")


def cliff(u):
    return decay(u) * (np.nan if u[1] < 0.6 else 1)


@pytest.mark.parametrize("failed", ["resample", "stop"])
@pytest.mark.parametrize("seed", range(4))
def test_an_adaptive_update_that_overshoots_into_failure_is_shortened(seed, failed):
    members = np.random.default_rng(seed).normal([1.5, 1.2], 0.2, (20, 2)).clip(0.61)
    run = ek.iterate(problem(cliff), members, 30, "adaptive", failed=failed)
    assert run.status in ("discrepancy", "steady")
    np.testing.assert_allclose(run.estimate, BEST, atol=0.02)


def test_a_filter_asks_for_the_shorter_update_even_after_it_is_saved(tmp_path):
    members = np.random.default_rng(1).normal([1.5, 1.2], 0.2, (20, 2))
    jobs, whole = (
        ek.Filter(problem(None), members),
        ek.iterate(problem(cliff), members, 100, "adaptive", failed="resample"),
    )
    while not jobs.done:
        jobs.tell([cliff(u) for u in jobs.ask()])
        jobs.save(tmp_path / "jobs.npz")
        jobs = ek.Filter.load(tmp_path / "jobs.npz", problem(None))
    assert whole.stats.rounds > whole.stats.steps + 1
    np.testing.assert_allclose(jobs.solution.ensemble, whole.ensemble, rtol=1e-9)


def test_a_model_that_fails_everywhere_ahead_still_ends_the_run():
    known = {member.tobytes() for member in ek.Filter(problem(None), MEMBERS).ask()}
    stuck = problem(lambda u: decay(u) if u.tobytes() in known else None)
    assert (
        ek.iterate(stuck, MEMBERS, 30, "adaptive", failed="resample", on_failure="return").status == "too_many_failures"
    )


@pytest.mark.dask
@pytest.mark.parametrize("failed", ["stop", "resample"])
def test_dask_retries_a_run_that_raised(tmp_path, failed):
    from distributed import Client

    def model(u):
        if u[1] > 1.5 and not (tmp_path / "seen").exists():
            (tmp_path / "seen").touch()
            raise OSError("the licence server is busy")
        return u[0] * np.exp(-u[1] * np.linspace(0, 4, 20))

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        run = ek.iterate(problem(model), MEMBERS, 1, failed=failed, executor=client.get_executor(retries=1))
        assert run.stats.failed_runs == 0 and (tmp_path / "seen").exists()
        with pytest.raises(ZeroDivisionError):
            ek.iterate(problem(lambda u: 1 / 0), MEMBERS, 1, executor=client.get_executor(retries=1))
