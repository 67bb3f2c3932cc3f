"""Files that a release wrote with the format's optional entries open whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import enkf_dae as ek

FOLDER = Path(__file__).parent
MATRIX, DATA = np.array([[1.0, 0.2], [0.0, 1.0], [0.5, 0.5]]), [0.5, 0.9, np.nan]
ENSEMBLE = np.array([[0.1, 0.2], [0.6, 0.1], [0.3, 0.7], [0.5, 0.5]])


def problem(forward=MATRIX):
    disc = ek.QuadraticInequality([1, 1], c=-0.5)
    return ek.Problem(forward, DATA, noise_std=0.5, constraint=disc, bounds=(0, 0.8), names=["a", "b"], missing="omit")


@pytest.mark.parametrize(
    ("name", "optional"),
    [
        ("verified", {"error", "bound_multiplier_error", "inequality_multipliers", "dense_terms", "prediction_index"}),
        ("minimized", {"estimate", "posterior_factor", "bound_multipliers"}),
    ],
)
def test_loading_and_saving_again_loses_nothing(name, optional, tmp_path):
    path = FOLDER / f"solution-v1-{name}.npz"
    ek.load(path).save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert optional <= set(old)
        for entry in set(old) - {"header"}:
            np.testing.assert_array_equal(new[entry], old[entry])
        before, after = (json.loads(archive["header"].tobytes()) for archive in (old, new))
    for key in ("status", "message", "converged", "warnings", "names", "options", "versions"):
        assert after[key] == before[key]


def test_a_filter_that_waits_for_its_jobs_goes_on():
    jobs = ek.Filter.load(FOLDER / "filter-v1.npz", problem(None))
    jobs.tell(jobs.ask() @ MATRIX.T)
    expected = ek.iterate(problem(MATRIX.dot), ENSEMBLE, 2, 0.1)
    np.testing.assert_allclose(jobs.solution.ensemble[-1], expected.ensemble[-1], rtol=1e-10)
