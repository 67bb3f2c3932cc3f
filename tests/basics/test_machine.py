"""Memory limits, and files that survive a crash."""

import os
import stat
import subprocess
import sys

import pytest

from enkf_dae._basics.machine import memory
from enkf_dae._basics.machine.replacing import replacing

UNDER_ULIMIT = """
import resource, numpy as np, psutil, enkf_dae as ek
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28, resource.RLIM_INFINITY))
members = np.random.default_rng(0).standard_normal((100, 100))
ek.solve(ek.Problem(np.eye(100), np.ones(100), noise_std=1), members, 1, method="dop853", t_eval=np.arange(9e3) / 9e3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_request_beyond_ulimit_is_refused_in_words():
    run = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True, check=False)
    assert "ValueError" in run.stderr
    assert "the memory limit is 0.2" in run.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_group_limits", memory._group_limits.__wrapped__)
    assert memory.memory_limit() == 123456789


@pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
def test_the_file_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    target, synced = tmp_path / "result", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), target.exists())))
    with replacing(target) as file:
        file.write(b"new")
    assert synced == [(False, False), (True, True)]


def test_a_rename_is_retried_while_a_reader_holds_the_file(tmp_path, monkeypatch):
    refusals, rename = [PermissionError(), PermissionError()], os.replace

    def held(source, target):
        if refusals:
            raise refusals.pop()
        rename(source, target)

    monkeypatch.setattr(os, "replace", held)
    with replacing(tmp_path / "result") as file:
        file.write(b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]
