"""Checkpoints that a release wrote, each a few steps into its run, open whole and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import Reference, relative_error

import enkf_dae as ek

FOLDER = Path(__file__).parent
MATRIX, DATA = np.array([[1.0, 0.2], [0.0, 1.0], [0.5, 0.5]]), [0.5, 0.9, 0.4]
ENSEMBLE = np.array([[1.0, 0.0], [0.8, 0.6], [0.6, 0.8], [0.0, 1.0]])


def problem(forward=MATRIX):
    return ek.Problem(forward, DATA, noise_std=0.5, constraint=ek.QuadraticEquality([1, 1], c=-0.5))


def solve(forward=MATRIX, **options):
    return lambda **more: ek.solve(problem(forward), ENSEMBLE, 1.0, **options, **more)


RUNS = {
    "ida": solve(method="ida", inflation=0.1, rtol=1e-8),
    "assimulo-ida": solve(method=ek.AssimuloIDA(formulation="ggl"), rtol=1e-8),
    "radau5": solve(MATRIX.dot, method="radau5", rtol=1e-8),
    "shared": solve(method="dop853", multipliers="shared", rtol=1e-8),
    "frozen": solve(method="dop853", multipliers=np.full((4, 1), 0.3), rtol=1e-8),
    "imex": solve(method=ek.IMEX(dt=0.05)),
    "filter": lambda **more: ek.iterate(problem(), ENSEMBLE, 10, 0.1, **more),
}
MARKS = {"ida": pytest.mark.ida, "assimulo-ida": pytest.mark.assimulo, "radau5": pytest.mark.assimulo}


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_checkpoint_opens_whole(name):
    path = FOLDER / f"checkpoint-v1-{name}.npz"
    solution = ek.load(path)
    with np.load(path) as archive:
        header = json.loads(archive["header"].tobytes())
        for entry in set(archive) - {"header"}:
            group, _, field = entry.partition("_")
            owner, field = (
                (getattr(solution, group), field) if group in ("history", "prediction") else (solution, entry)
            )
            np.testing.assert_array_equal(getattr(owner, field), archive[entry])
    assert (solution.status, solution.options, header["format_version"]) == ("callback", header["options"], 1)
    assert header["stats"].items() <= vars(solution.stats).items()


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in RUNS])
def test_a_version_1_checkpoint_resumes(name, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint-v1-{name}.npz", tmp_path)
    left = ek.load(path)
    resumed = RUNS[name](checkpoint=path)
    assert resumed.status == "finished" and 0 < left.t[-1] < resumed.t[-1]
    np.testing.assert_array_equal(resumed.history.t[: len(left.history.t)], left.history.t)
    assert relative_error(resumed.ensemble[-1], RUNS[name]().ensemble[-1]) <= 1e-7
    if name in MARKS:
        reference = Reference(MATRIX, DATA, 0.25, lambda u: u, resumed.options["inflation"])
        assert relative_error(resumed.ensemble[-1], reference.solve(ENSEMBLE, [1.0])[0][0]) <= 1e-7
