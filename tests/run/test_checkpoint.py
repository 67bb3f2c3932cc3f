import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from methods import ALL, with_steps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import enkf_dae as ek
from enkf_dae._run import checkpoint as checkpoints

MATRIX = np.array([[1.0, 0.2, 0.0], [0.0, 1.0, 0.3], [0.4, 0.0, 1.0], [0.5, 0.5, 0.5]])
DATA = np.array([0.9, 0.7, 0.6, 1.0])
SPHERE = ek.QuadraticEquality([2.0, 2.0, 2.0], c=-1.0)
ENSEMBLE = np.random.default_rng(0).normal(0.6, 0.25, (6, 3))
ENSEMBLE /= np.linalg.norm(ENSEMBLE, axis=1, keepdims=True)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def bent(u):
    return MATRIX @ u + 0.1 * (MATRIX @ u) ** 2


class Counted:
    """The model, which counts its calls and does something else at one of them."""

    def __init__(self, at=None, action=None):
        self.calls, self.at, self.action = 0, at, action

    def __call__(self, u):
        self.calls += 1
        if self.calls == self.at:
            self.action()
        return bent(u)


def problem(forward=bent, data=DATA, **changes):
    return ek.Problem(forward, data, **({"noise_std": 0.1, "constraint": SPHERE} | changes))


def solve(model=bent, t_final=10.0, **options):
    return ek.solve(problem(model), ENSEMBLE, t_final, **({"method": "dop853"} | options))


def assert_agree(resumed, unbroken, tol):
    assert resumed.status == unbroken.status
    assert_array_equal(resumed.t, unbroken.t)
    assert_allclose(resumed.ensemble, unbroken.ensemble, rtol=0, atol=tol)
    for ours, theirs in zip(resumed.multipliers, unbroken.multipliers, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=100 * tol * np.abs(theirs).max())
    assert resumed.history.t[0] == 0
    assert (np.diff(resumed.history.t) > 0).all()
    assert resumed.stats.steps == len(resumed.history.t) - 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.npz"


#: For each run: the call, the time after which it is killed, and how closely the resumed run must agree.
RUNS = {
    "plain": (lambda **more: solve(t_eval=[0, 0.01, 1, 10], **more), 0.1, 1e-6),
    "stiff": (lambda **more: solve(t_final=1e8, method="ida", inflation=0.1, t_eval=[0, 1, 1e7], **more), 1e5, 1e-6),
    "stiff, on the way": (lambda **more: solve(t_final=5.0, method="ida", inflation=1.0, **more), 0.3, 1e-6),
    "imex": (lambda **more: solve(method=ek.IMEX(step_fraction=0.05), t_eval=[0, 0.01, 1], **more), 0.1, 1e-11),
    "iterate": (lambda **more: ek.iterate(problem(), ENSEMBLE, 30, 0.1, keep_every=4, **more), 1.15, 1e-11),
}


def run_until_killed(name, path):
    """The body of the subprocess, in which every step is saved."""
    checkpoints._INTERVAL, checkpoints._SHARE = 0.0, np.inf
    run, late, _ = RUNS[name]

    def kill(info):
        if ek.load(path).t[-1] > late:
            os.kill(os.getpid(), signal.SIGKILL)

    run(checkpoint=path, callback=lambda info: info.t > late and kill(info))


@pytest.mark.long
@posix
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.ida] if "stiff" in n else []) for n in RUNS])
def test_a_killed_process_resumes_and_agrees_with_an_unbroken_run(path, name):
    run, late, tol = RUNS[name]
    child = subprocess.run([sys.executable, __file__, name, path], check=False)
    assert child.returncode == -signal.SIGKILL
    left = ek.load(path)
    assert (left.status, left.success) == ("running", False)
    assert left.t[-1] > late
    resumed, unbroken = run(checkpoint=path), run()
    assert_agree(resumed, unbroken, tol)
    assert_array_equal(resumed.history.t[: len(left.history.t)], left.history.t)
    assert resumed.stats.steps - left.stats.steps < unbroken.stats.steps
    assert_array_equal(ek.load(path).ensemble, resumed.ensemble)


@pytest.mark.parametrize("method", ALL)
def test_ctrl_c_inside_the_model_leaves_a_checkpoint_that_resumes(path, method):
    unbroken = solve(method=(method := with_steps(method, 100)))
    model = Counted(unbroken.stats.forward_evaluations // 2, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(model, method=method, checkpoint=path)
    left = ek.load(path)
    assert (left.status, left.success) == ("interrupted", False)
    assert 0 < left.t[-1] == caught.value.solution.t[-1] < 10
    resumed = solve(model, method=method, checkpoint=path)
    assert_agree(resumed, unbroken, 1e-6)
    assert resumed.stats.forward_evaluations == model.calls


def test_a_model_that_raised_resumes_once_it_is_mended(path):
    with pytest.raises(ZeroDivisionError):
        solve(Counted(500, lambda: 1 / 0), checkpoint=path)
    assert ek.load(path).status == "exception"
    assert_agree(solve(checkpoint=path), solve(), 1e-6)


def test_a_checkpoint_changes_neither_the_result_nor_the_cost(path):
    saved, plain = solve(checkpoint=path), solve()
    assert_array_equal(saved.ensemble, plain.ensemble)
    assert saved.stats.forward_evaluations == plain.stats.forward_evaluations


@pytest.mark.parametrize(
    ("stop", "status"), [(None, "finished"), (ek.Discrepancy(0.1), "discrepancy"), (ek.SteadyState(0.1), "steady")]
)
def test_a_finished_run_returns_at_once(path, stop, status):
    first, model = solve(t_final=1e7, stop=stop, checkpoint=path), Counted()
    content = path.read_bytes()
    again = solve(model, t_final=1e7, stop=stop, checkpoint=path)
    assert (again.status, again.stats, model.calls) == (status, first.stats, 2)
    assert_array_equal(again.ensemble, first.ensemble)
    assert path.read_bytes() == content


def test_a_finished_run_can_be_extended(path):
    solve(t_final=1.0, checkpoint=path)
    assert_agree(solve(t_eval=[0, 1, 5], checkpoint=path), solve(t_eval=[0, 1, 5]), 1e-6)


@pytest.mark.parametrize("multipliers", ["member", "shared", "frozen"])
def test_budget_after_budget_reaches_the_unbroken_result(path, multipliers):
    model, options = Counted(), {"t_final": 0.5, "multipliers": multipliers, "t_eval": [0.01, 0.1]}
    for _ in range(30):
        before = model.calls
        part = solve(model, stop=ek.Budget(forward_evaluations=300), checkpoint=path, **options)
        assert model.calls - before <= 300
        if part.status != "budget":
            break
    assert before > 0
    assert part.stats.forward_evaluations == model.calls
    assert_agree(part, solve(**options), 1e-6)


def test_the_filter_keeps_its_multipliers_through_a_part_that_takes_no_step(path):
    def run(**options):
        return ek.iterate(problem(), ENSEMBLE, 6, **options)

    assert run(checkpoint=path, callback=lambda info: info.t == 2).t[-1] == 2
    with pytest.warns(UserWarning, match="budget is too small"):
        assert run(checkpoint=path, stop=ek.Budget(forward_evaluations=1)).t[-1] == 2
    assert_agree(run(checkpoint=path), run(), 1e-11)


def test_a_step_limit_can_be_raised(path):
    assert solve(method=ek.DOP853(max_steps=3), checkpoint=path, on_failure="return").status == "step_limit"
    assert_agree(solve(checkpoint=path), solve(), 1e-6)


def test_an_immobile_run_keeps_one_row_for_each_time_when_extended(path):
    for t_final in (1.0, 2.0):
        with pytest.warns(UserWarning, match="Nothing can move"):
            result = ek.solve(problem(), ENSEMBLE[:2], t_final, method="dop853", t_eval=[0, 0.5], checkpoint=path)
        assert result.t.tolist() == [0, 0.5, t_final]


def curved(scale):
    return ek.NonlinearEquality(lambda u: scale * (u @ u - 1))


def changed_away_from_the_start(u):
    return bent(u) + 0.01 * (np.abs(ENSEMBLE - u).max(axis=1).min() > 1e-9)


def swapped(u):
    return np.tile(bent(u), 64).reshape(-1, 2)[:, ::-1].ravel()


PRIOR = {"prior_mean": np.zeros(3), "prior_std": 1.0}
MANY = {"data": np.tile(DATA, 64)}
DIFFERENT_PROBLEMS = [
    ("data", {}, {"data": DATA * (1 + 1e-15)}),
    ("noise", {}, {"noise_std": [0.1, 0.1, 0.1, 0.11]}),
    ("noise", {}, {"noise_std": None, "noise_cov": 0.005 * (np.eye(4) + 1)}),
    ("prior", {}, PRIOR),
    ("prior", PRIOR, PRIOR | {"prior_std": 2.0}),
    ("prior", PRIOR, PRIOR | {"prior_mean": np.ones(3)}),
    ("constraint", {}, {"constraint": None}),
    ("constraint", {}, {"constraint": [SPHERE, SPHERE]}),
    ("constraint", {}, {"constraint": ek.QuadraticEquality([4, 4, 4], c=-2)}),
    ("constraint", {"constraint": None}, {"constraint": curved(1)}),
    ("constraint", {"constraint": curved(1)}, {"constraint": curved(2)}),
    ("constraint", {"constraint": curved(1e-20)}, {"constraint": curved(2e-20)}),
    ("forward model", {}, {"forward": MATRIX}),
    ("forward model", {"forward": MATRIX}, {"forward": MATRIX[::-1]}),
    ("forward model", {"forward": sparse.csr_array(MATRIX)}, {"forward": sparse.csr_array(MATRIX[::-1])}),
    ("forward model", {"forward": aslinearoperator(MATRIX)}, {"forward": aslinearoperator(MATRIX[::-1])}),
    ("forward model", {}, {"forward": lambda u: bent(u) * (1 + 1e-7)}),
    ("forward model", {}, {"forward": lambda u: bent(u) * np.nan}),
    ("forward model", {}, {"forward": changed_away_from_the_start}),
    ("forward model", {"forward": lambda u: 1e-20 * bent(u)}, {"forward": lambda u: 2e-20 * bent(u)}),
    ("forward model", MANY | {"forward": lambda u: np.tile(bent(u), 64)}, MANY | {"forward": swapped}),
]


@pytest.mark.parametrize(("part", "old", "new"), DIFFERENT_PROBLEMS)
def test_a_different_problem_is_refused_and_the_same_one_is_not(path, part, old, new):
    def run(changes):
        return ek.iterate(problem(**changes), ENSEMBLE, 2, 0.1, checkpoint=path)

    run(old)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem: the {part} is not"):
        run(new)
    assert run(old).success
    assert path.read_bytes() == content


def test_a_model_that_differs_at_one_initial_member_is_refused(path):
    solve(t_final=0.1, checkpoint=path)
    with pytest.raises(ValueError, match="forward model is not"):
        solve(lambda u: bent(u) + np.allclose(u, ENSEMBLE[2]), checkpoint=path)


@pytest.mark.parametrize("other", [ENSEMBLE[::-1], ENSEMBLE[:5], ENSEMBLE[:, ::-1], ENSEMBLE + 1e-9])
def test_a_different_ensemble_is_refused(path, other):
    ek.iterate(problem(), ENSEMBLE, 2, checkpoint=path)
    with pytest.raises(ValueError, match="the ensemble is not"):
        ek.iterate(problem(), other, 2, checkpoint=path)


def test_another_machines_rounding_errors_are_accepted(path):
    solve(t_final=0.1, checkpoint=path)
    elsewhere = problem(lambda u: bent(u) * (1 + 1e-15))
    resumed = ek.solve(elsewhere, np.nextafter(ENSEMBLE, 2), 10.0, method="dop853", checkpoint=path)
    assert_agree(resumed, solve(), 1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"method": "imex"}, "different method"),
        ({"method": ek.DOP853(project=False)}, "different project"),
        ({"rtol": 1e-8}, "different rtol"),
        ({"atol": 1e-8}, "different atol"),
        ({"inflation": 0.1}, "different inflation"),
        ({"multipliers": "shared"}, "different multipliers"),
        ({"multipliers": np.zeros((6, 1))}, "array of multipliers"),
        ({"stop": ek.Discrepancy(1e-3)}, "different discrepancy"),
        ({"stop": ek.SteadyState()}, "different steady_state"),
        ({"t_eval": [0, 0.001, 10]}, "different t_eval"),
        ({"t_final": 0.001}, "beyond t_final"),
    ],
)
def test_different_options_are_refused(path, options, complaint):
    solve(t_final=0.01, checkpoint=path)
    with pytest.raises(ValueError, match=complaint):
        solve(checkpoint=path, **options)


def test_a_file_that_is_not_a_checkpoint_is_left_alone(path):
    solve(t_final=0.01).save(path)
    whole = path.read_bytes()
    for content, complaint in [(whole, "without checkpoint="), (whole[:500], "truncated"), (b"1,2", "not a solution")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=complaint):
            solve(checkpoint=path)
        assert path.read_bytes() == content


def test_a_bad_path_is_refused_before_the_model_runs(tmp_path):
    model = Counted()
    for bad in (tmp_path, tmp_path / "missing" / "run.npz"):
        with pytest.raises(ValueError, match="existing folder"):
            solve(model, checkpoint=bad)
    assert model.calls == 0


def test_a_disk_that_fills_up_does_not_cost_the_run(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    with pytest.warns(UserWarning, match="not updated: No space left"):
        result = solve(checkpoint=path, callback=lambda info: monkeypatch.setattr(os, "fsync", full))
    assert result.status == "finished"
    assert ek.load(path).status == "running"


def test_a_model_that_changes_directory_does_not_move_the_checkpoint(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)
    solve(Counted(1, lambda: os.chdir("scratch")), t_final=0.01, checkpoint="run.npz")
    assert ek.load(tmp_path / "run.npz").status == "finished"


if __name__ == "__main__":
    run_until_killed(sys.argv[1], Path(sys.argv[2]))
