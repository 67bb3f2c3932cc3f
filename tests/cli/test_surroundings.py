"""Closed pipes, full disks, restarted workers and other things that happen around a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import enkf_dae as ek

PROBLEM = "forward = [[1, 0], [0, 1]]\ndata = [1, 2]\nnoise_std = 0.1\nensemble = 'u.csv'\n[minimize]\n"


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return os.fdopen(writer, "w")


@pytest.mark.skipif(sys.platform != "linux", reason="It needs /dev/full.")
@pytest.mark.parametrize(("stream", "complaint"), [(closed_pipe, ""), (lambda: open("/dev/full", "w"), "No space")])  # noqa: SIM115
def test_a_run_that_cannot_print_still_writes_its_files(tmp_path, stream, complaint):
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "u.csv").write_text("a,b\n0,0\n1,0\n0,1\n")
    with stream() as out:
        command = [sys.executable, "-m", "enkf_dae", "run", "p.toml", "--out", "o"]
        done = subprocess.run(command, cwd=tmp_path, stdout=out, stderr=subprocess.PIPE, text=True)
    np.testing.assert_allclose(ek.load(tmp_path / "o/result.npz").estimate, [1, 2])
    assert done.returncode == 1 and complaint in done.stderr and len(done.stderr.splitlines()) == bool(complaint)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not let a locked file be read.")
def test_a_model_that_copies_its_folder_does_not_release_the_checkpoint(tmp_path):
    (folder := tmp_path / "case").mkdir()
    rival = "import enkf_dae as ek; ek.minimize(ek.Problem([[1]], 1, noise_std=1), 2, checkpoint='run.npz')"
    seen = []

    def model(u):
        if not seen:
            shutil.copytree(folder, tmp_path / "copy")
            seen.append(subprocess.run([sys.executable, "-c", rival], cwd=folder, capture_output=True, text=True))
        return u

    ek.minimize(ek.Problem(model, 1, noise_std=1), 2, checkpoint=folder / "run.npz")
    assert "in use by another run" in seen[0].stderr


@pytest.mark.dask
def test_a_restarted_worker_can_still_start_processes():
    from multiprocessing import current_process

    from enkf_dae._cli.workers import open_executor

    with open_executor(1, None) as executor:
        first = executor.submit(os.getpid).result()
        executor._client.restart()
        assert executor.submit(os.getpid).result() != first
        assert not executor.submit(lambda: current_process().daemon).result()


@pytest.mark.kernels
def test_sources_that_hide_the_compiled_copy_say_so(tmp_path):
    package = Path(ek.__file__).parent
    shutil.copytree(package, tmp_path / "enkf_dae", ignore=shutil.ignore_patterns("compiled*", "__pycache__"))
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    done = subprocess.run(
        [sys.executable, "-c", "import enkf_dae"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "has no compiled kernels" in done.stderr


def test_a_figure_that_a_user_saves_has_no_type_3_font(tmp_path):
    figure = ek.plots.fit(ek.minimize(ek.Problem(np.eye(2), [1, 2], noise_std=1), [0, 0]))
    figure.savefig(tmp_path / "fit.pdf")
    pyplot.close(figure)
    content = (tmp_path / "fit.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
