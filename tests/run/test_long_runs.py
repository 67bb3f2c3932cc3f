"""Checkpoints that are in use, and budgets that must end a run or say why it cannot advance."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import small

import enkf_dae as ek
from enkf_dae._run import launch

HOLDER = """import sys, small, enkf_dae as ek
ek.iterate(*small.setup(), 3, checkpoint=sys.argv[1], callback=lambda info: print(flush=True) or input())"""


def test_a_checkpoint_is_locked_until_its_process_dies(tmp_path):
    path = tmp_path / "run.npz"
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use by another run"):
            ek.iterate(*small.setup(), 3, checkpoint=path)
        holder.kill()
    assert ek.iterate(*small.setup(), 3, checkpoint=path).t[-1] == 3 and os.listdir(tmp_path) == ["run.npz"]


def test_a_checkpoint_is_locked_within_one_process_too(tmp_path):
    def run(callback=None):
        return ek.iterate(*small.setup(), 3, checkpoint=tmp_path / "run.npz", callback=callback)

    with pytest.raises(ValueError, match="in use"):
        run(lambda info: run())
    assert run().success


def test_a_budget_that_allows_no_step_says_so():
    with pytest.warns(UserWarning, match="too small"):
        assert (
            ek.solve(*small.setup(small.model), 1, method="dop853", stop=ek.Budget(forward_evaluations=12)).t[-1] == 0
        )


@pytest.mark.parametrize("hangs_at", [1, 30])
def test_a_budget_of_seconds_ends_a_run_whose_workers_hang(hangs_at, monkeypatch):
    monkeypatch.setattr(launch, "_GRACE", 0.0)
    freed = threading.Event()
    model = small.Counted(lambda u: (len(model.seen) < hangs_at or freed.wait()) and small.model(u))
    with ThreadPoolExecutor(1) as pool:
        try:
            ending = ek.iterate(*small.setup(model), 9, executor=pool, stop=ek.Budget(seconds=0.6)).message
        except TimeoutError as error:
            ending = str(error)
        finally:
            freed.set()
    assert ("evaluated the start" if hangs_at == 1 else "have not answered") in ending
