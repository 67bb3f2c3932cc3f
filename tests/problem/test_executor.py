import multiprocessing
import os
import pickle
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import click
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek
from enkf_dae._cli.cases import case_options
from enkf_dae._cli.main import main
from enkf_dae._cli.workers import local_cluster, open_executor
from enkf_dae._files.problems.problem_file import read_problem
from enkf_dae._files.problems.python_code import CodeError

# Every call leaves a line in a log, so the count and the processes are known from outside.
MODEL = """\
import os
import signal
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

def note(name, count=1):
    with open(HERE / f"{name}-{os.getpid()}.log", "a") as log:
        log.write("x" * count)

def batch(u):
    note("forward", len(u))
    return np.column_stack([u[:, 0], u[:, 1], u[:, 0] * u[:, 1]])

def forward(u):
    return batch(u[None])[0]

def jacobian(u):
    note("jacobian")
    return [[1, 0], [0, 1], [u[1], u[0]]]

def late(u):
    return 0.01 < u[0] < 0.5

def raises(u):
    return forward(u) * (1 // (not late(u)))

def dies_once(u):
    if late(u) and not (HERE / "died").exists():
        (HERE / "died").touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return forward(u)
"""
PROBLEM = """\
forward = "model.py:{forward}"
{more}
data = [0.5, 0.9, 0.4]
noise_std = 0.5
ensemble = [[1, 0], [0.8, 0.6], [0.6, 0.8], [0, 1]]
constraint = {{ type = "quadratic", A = [2, 2], c = -1 }}
solve = {{ t_final = 0.1, method = "dop853", rtol = 1e-3 }}
"""


def write(folder, forward="forward", more=""):
    (folder / "model.py").write_text(MODEL)
    (folder / "problem.toml").write_text(PROBLEM.format(forward=forward, more=more))
    return folder / "problem.toml"


def solve(path, **options):
    content = read_problem(path)
    return ek.solve(content.problem, content.ensemble, **(content.plan.options | options))


def calls(folder, name="forward"):
    """Return the calls by each process since the last look."""
    counts = {}
    for log in folder.glob(f"{name}-*.log"):
        counts[int(log.stem.split("-")[1])] = log.stat().st_size
        log.unlink()
    return counts


def spawned(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with spawned(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, cluster.get_client() as client:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        yield client


@pytest.fixture(params=["threads", "processes", pytest.param("client", marks=pytest.mark.dask)])
def executor(request):
    pool = request.getfixturevalue(request.param)
    return pool.get_executor() if request.param == "client" else pool


@pytest.mark.parametrize(
    ("forward", "more", "inflation"),
    [("forward", "", 0), ("batch", "vectorized = true", 0), ("forward", 'forward_jac = "model.py:jacobian"', 0.1)],
)
def test_results_equal_the_serial_ones_and_counts_are_true(tmp_path, executor, forward, more, inflation):
    path = write(tmp_path, forward, more)
    parallel = solve(path, inflation=inflation, executor=executor)
    runs, jacobians = calls(tmp_path), calls(tmp_path, "jacobian")
    serial = solve(path, inflation=inflation)
    assert_array_equal(parallel.ensemble, serial.ensemble)
    assert_array_equal(parallel.multipliers, serial.multipliers)
    assert parallel.stats.forward_evaluations == sum(runs.values()) == serial.stats.forward_evaluations
    assert parallel.stats.forward_jacobians == sum(jacobians.values()) == serial.stats.forward_jacobians
    assert (os.getpid() in runs) == isinstance(executor, ThreadPoolExecutor)


def test_an_error_on_a_worker_names_its_line_and_member_and_keeps_the_run(tmp_path, executor):
    with pytest.raises(CodeError, match=r"model.py, line 28: ZeroDivisionError") as caught:
        solve(write(tmp_path, "raises"), executor=executor)
    assert "member 3" in caught.value.__notes__[0]
    assert caught.value.solution.status == "exception"


def test_a_model_travels_without_its_file(tmp_path, executor):
    path = write(tmp_path)
    content = read_problem(path)
    (tmp_path / "model.py").unlink()
    assert executor.submit(content.problem.forward, np.array([2.0, 3.0])).result().tolist() == [2, 3, 6]


def test_workers_that_outlive_a_run_see_edited_helpers_and_data(tmp_path, executor, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    path = write(tmp_path)
    (tmp_path / "model.py").write_text(
        "import numpy as np, a_helper\nB = np.load(__file__[:-8] + 'b.npy')\nforward = lambda u: a_helper.A + B"
    )
    for value in (1, 20):
        (tmp_path / "a_helper.py").write_text(f"A = {value}")
        np.save(tmp_path / "b.npy", value)
        forward = read_problem(path).problem.forward
        assert list(executor.map(forward, range(4))) == [2 * value] * 4
    del sys.modules["a_helper"]


class Awkward(Exception):
    """Pickle cannot rebuild it."""

    def __init__(self, code, text):
        super().__init__(f"code {code}: {text}")


def awkward(u):
    raise Awkward(7, "the mesh is tangled")


def test_an_exception_that_cannot_be_pickled_arrives_and_leaves_the_pool_whole(processes):
    problem = ek.Problem(awkward, [1.0], noise_std=1)
    with pytest.raises(RuntimeError, match=r"(?s)Awkward: code 7.*line \d+, in awkward.*member 0"):
        ek.iterate(problem, [[0.0], [1.0]], 1, executor=processes)
    assert processes.submit(abs, -1).result() == 1


def test_a_model_that_cannot_be_pickled_is_told_the_cure(processes):
    problem = ek.Problem(lambda u: u, [1.0], noise_std=1)
    with pytest.raises((pickle.PicklingError, AttributeError), match="top level of a module"):
        ek.iterate(problem, [[0.0], [1.0]], 1, executor=processes)


def test_a_process_pool_that_loses_a_worker_leaves_a_checkpoint(tmp_path):
    path, checkpoint = write(tmp_path, "dies_once"), tmp_path / "run.npz"
    with spawned(1) as pool, pytest.raises(BrokenExecutor):
        solve(path, executor=pool, checkpoint=checkpoint)
    assert ek.load(checkpoint).status == "exception"
    assert_allclose(solve(path, checkpoint=checkpoint).ensemble, solve(path).ensemble, atol=1e-3)


@pytest.mark.dask
def test_a_client_in_place_of_its_executor_is_told_the_cure(tmp_path, client):
    with pytest.raises(TypeError, match="get_executor"):
        solve(write(tmp_path), executor=client)


@pytest.mark.dask
def test_the_command_uses_a_scheduler_and_leaves_it_running(tmp_path, client):
    path = write(tmp_path)
    result = CliRunner().invoke(main, ["run", str(path), "--out", tmp_path, "--scheduler", client.scheduler.address])
    assert result.exit_code == 0, result.output
    assert set(calls(tmp_path)) <= set(client.run(os.getpid).values())
    assert len(client.nthreads()) == 2
    assert_array_equal(ek.load(tmp_path / "result.npz").ensemble, solve(path).ensemble)


@pytest.mark.long
@pytest.mark.dask
def test_a_killed_dask_worker_loses_nothing_and_the_command_closes_its_cluster(tmp_path):
    path, before = write(tmp_path, "dies_once"), set(multiprocessing.active_children())
    result = CliRunner().invoke(main, ["run", str(path), "--out", tmp_path, "--workers", "2"])
    assert result.exit_code == 0, result.output
    assert (tmp_path / "died").exists()
    assert os.getpid() not in calls(tmp_path)
    assert set(multiprocessing.active_children()) <= before
    survivor, serial = ek.load(tmp_path / "result.npz"), solve(path)
    assert_array_equal(survivor.ensemble, serial.ensemble)
    assert survivor.stats.forward_evaluations == serial.stats.forward_evaluations


@pytest.mark.dask
def test_workers_and_a_scheduler_together_are_refused(tmp_path, client):
    line = ["run", str(write(tmp_path)), "--out", tmp_path, "--workers", "2", "--scheduler", client.scheduler.address]
    result = CliRunner().invoke(main, line)
    assert (result.exit_code, result.stderr.endswith("not both.\n")) == (1, True)


@pytest.mark.dask
def test_a_scheduler_that_does_not_answer_is_named(tmp_path, client, monkeypatch):
    def silent(address, **options):
        raise OSError("Timed out\ntrying to connect")

    monkeypatch.setattr("distributed.Client", silent)
    address = client.scheduler.address
    result = CliRunner().invoke(main, ["run", str(write(tmp_path)), "--out", tmp_path, "--scheduler", address])
    assert result.stderr == f"Error: Cannot reach a Dask scheduler at {address}: Timed out trying to connect\n"


@pytest.mark.dask
def test_a_study_gets_an_executor_that_runs_a_whole_problem_file(tmp_path, client):
    results = []

    @click.command()
    @case_options(members=5, dimension=6, t_final=1.0)
    def study(case):
        results.append(case.executor.submit(ek.iterate, case.problem, case.ensemble, 3).result())
        results.append(ek.iterate(case.problem, case.ensemble, 3))

    line = [str(write(tmp_path)), "--scheduler", client.scheduler.address]
    assert CliRunner().invoke(study, line, catch_exceptions=False).exit_code == 0
    assert len(calls(tmp_path)) == 2
    assert_allclose(results[0].ensemble, results[1].ensemble, rtol=1e-12)


@pytest.mark.dask
def test_a_connection_that_closes_between_steps_is_named(tmp_path, client):
    def close(info):
        executor._client.close()

    with (
        pytest.raises(ConnectionError, match="scheduler has gone"),
        open_executor(None, client.scheduler.address) as executor,
    ):
        solve(write(tmp_path), executor=executor, t_final=100.0, callback=close)
