"""Simulators that are programs. The ones here are shell scripts, which start quickly."""

import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import enkf_dae as ek
from enkf_dae._cli.main import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="The simulators are shell scripts.")
ECHO = "cat input.txt > out.txt"
MEMBERS = np.random.default_rng(0).normal(1, 0.3, (4, 2))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def program(tmp_path, script=ECHO, template="{{size}}\n{{ rate }}\n", **options):
    (folder := tmp_path / "a case; $HOME").mkdir(exist_ok=True)
    (folder / "sim").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "sim").chmod(0o555)
    (folder / "input.txt").write_text(template)
    given = {"folder": folder, "names": ["size", "rate"], "templates": ["input.txt"], "output": "out.txt"} | options
    return ek.Program(given.pop("command", ["./sim"]), **given)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


@contextmanager
def dask_executor():
    from enkf_dae._cli.workers import open_executor

    with open_executor(1, None) as executor:
        yield executor


EXECUTORS = [
    nullcontext,
    lambda: ThreadPoolExecutor(4),
    lambda: ProcessPoolExecutor(2),
    pytest.param(dask_executor, marks=pytest.mark.dask),
]


def test_values_arrive_whole_and_nothing_is_left(tmp_path, scratch):
    model, u = pickle.loads(pickle.dumps(program(tmp_path))), [0.1 + 0.2, -np.pi * 1e-300]
    before = contents(tmp_path)
    assert model(u).tolist() == u
    assert contents(tmp_path) == before and not list(scratch.iterdir())


def test_values_may_be_arguments_and_the_output_may_be_printed():
    model = ek.Program(["printf", "%s\n", "; exit 1 #", "{{x}}", "{{y}}"], names=["x", "y"], skip_rows=1)
    assert model([1.5, 2]).tolist() == [1.5, 2]


def test_links_do_not_lead_back_to_the_users_files(tmp_path):
    (outside := tmp_path / "mesh").mkdir()
    (outside / "cells").write_text("kept")
    model = program(tmp_path, f"echo lost > mesh/cells; echo lost > log; {ECHO}")
    folder = tmp_path / "a case; $HOME"
    for name, target in {"mesh": outside, "log": outside / "cells", "loop": folder, "dangling": "nowhere"}.items():
        (folder / name).symlink_to(target)
    assert model([1, 2]).tolist() == [1, 2] and (outside / "cells").read_text() == "kept"


@pytest.mark.parametrize("executor", EXECUTORS)
def test_a_fit_is_the_same_on_any_executor(tmp_path, scratch, executor):
    problem = ek.Problem(program(tmp_path), [3, 4], noise_std=0.1)
    with executor() as pool:
        best = ek.minimize(problem, MEMBERS, executor=pool)
    assert best.converged and best.names == ("size", "rate") and not list(scratch.glob("enkf-dae-*"))
    np.testing.assert_allclose(best.estimate, [3, 4])


def test_the_problems_names_decide_the_order(tmp_path):
    problem = ek.Problem(program(tmp_path), [3, 4], noise_std=0.1, names=["rate", "size"])
    np.testing.assert_allclose(ek.minimize(problem, MEMBERS).estimate, [4, 3])
    with pytest.raises(ValueError, match="those of the program"):
        ek.Problem(program(tmp_path), [3, 4], noise_std=0.1, names=["a", "b"])


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (f"{ECHO}; exit 3", "exit code 3"),
        ("kill -SEGV $$", "signal 11"),
        ("sleep 30", "timeout of 0.5 s"),
        ("true", "wrote no out.txt"),
        ("head -n 1 input.txt > out.txt", "only 1 of the 2 values"),
        ("echo diverged > out.txt", "cannot be read"),
    ],
)
def test_a_failure_is_reported_with_the_error_output(tmp_path, script, words):
    model = program(
        tmp_path, f"seq 9999 >&2; echo no convergence >&2; {script}", timeout=0.5 if "sleep" in script else None
    )
    (tmp_path / "a case; $HOME" / "out.txt").write_text("3\n4\n")
    with pytest.raises(RuntimeError, match=f"{words}.*9999 no convergence") as caught:
        ek.minimize(ek.Problem(model, [3, 4], noise_std=0.1), MEMBERS)
    kept = Path(re.search("kept as (.*)", str(caught.value))[1])
    assert len(str(caught.value)) < 1000 and float((kept / "input.txt").read_text().split()[0]) == pytest.approx(
        MEMBERS[0, 0]
    )


@pytest.mark.parametrize("executor", EXECUTORS[:3])
def test_failures_are_replaced_and_only_the_first_are_kept(tmp_path, scratch, executor):
    model = program(tmp_path, f"grep -q ^- input.txt && echo negative >&2 && exit 1; {ECHO}")
    with executor() as pool:
        best = ek.minimize(
            ek.Problem(model, [3, 4], noise_std=0.1), [*MEMBERS, *-MEMBERS, [-1, 1]], failed="resample", executor=pool
        )
    assert best.converged and best.stats.failed_runs == 5 and "negative" in best.message
    assert [len(list(folder.iterdir())) for folder in scratch.iterdir()] == [3]


def family(tmp_path):
    """A child, and an orphan in a session of its own, each of which notes its process."""
    note = f"echo $$ >> {tmp_path / 'pids'}; exec sleep 60"
    return f"(setsid sh -c '{note}' &); sh -c '{note}' & wait"


def started(tmp_path):
    with suppress(FileNotFoundError):
        return list(map(int, (tmp_path / "pids").read_text().split()))
    return []


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.05)
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="It needs setsid.")
def test_a_timeout_ends_the_whole_family(tmp_path):
    with pytest.raises(RuntimeError, match="timeout"):
        program(tmp_path, family(tmp_path), timeout=1)([1, 2])
    assert len(started(tmp_path)) == 2 and eventually(lambda: not any(map(is_alive, started(tmp_path))))


@pytest.mark.skipif(sys.platform != "linux", reason="It needs setsid.")
@pytest.mark.parametrize("executor", EXECUTORS)
def test_ctrl_c_ends_the_whole_family_on_any_executor(tmp_path, scratch, executor):
    model = program(tmp_path, family(tmp_path))

    def interrupt():
        eventually(lambda: len(started(tmp_path)) >= 2)
        os.kill(os.getpid(), signal.SIGINT)

    with executor() as pool:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            ek.minimize(ek.Problem(model, [3, 4], noise_std=0.1), MEMBERS, failed="resample", executor=pool)
        assert eventually(lambda: not (any(map(is_alive, started(tmp_path))) or list(scratch.glob("enkf-dae-*"))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": "./sim -q"}, "list of strings"),
        ({"command": ["./missing"]}, "no file missing"),
        ({"templates": ["../input.txt"]}, "within folder"),
        ({"output": "/out.txt"}, "within folder"),
        ({"output": "input.txt"}, "is the template"),
        ({"template": "{{size}} {{Rate}}"}, "Did you mean 'rate'"),
        ({"template": "{{size}}"}, "has {{rate}}"),
        ({"colums": 1}, "Did you mean 'columns'"),
        ({"timeout": 0}, "timeout must"),
        ({"folder": "nowhere"}, "existing folder"),
    ],
)
def test_a_slip_is_named_before_any_run(tmp_path, options, words):
    with pytest.raises((TypeError, ValueError), match=re.escape(words)):
        program(tmp_path, **options)


def test_the_example_finds_the_values_that_made_its_data(tmp_path):
    for command in (
        ["init", "--program", tmp_path / "x"],
        ["run", tmp_path / "x/problem.toml", "--out", tmp_path / "o"],
    ):
        result = CliRunner().invoke(main, list(map(str, command)))
        assert result.exit_code == 0, result.output
    best = ek.load(tmp_path / "o/result.npz")
    assert best.converged and (np.abs(best.estimate - [0.6, 0.8, 0.3]) < 3 * best.standard_errors).all()
