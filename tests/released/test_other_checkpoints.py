"""Checkpoints that a release wrote of `minimize`, of adaptive updates, and of runs with inequalities."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek

FOLDER = Path(__file__).parent
TIMES, DATA = np.arange(5.0), [1.1, 0.62, 0.31, 0.2, 0.09]
ENSEMBLE = np.array([[0.1, 0.2], [0.6, 0.1], [0.3, 0.7], [0.5, 0.5], [0.7, 0.4], [0.2, 0.4]])


def decay(u):
    return u[0] * np.exp(-u[1] * TIMES)


def fails_on_a_strip(u):
    return decay(u) * (np.nan if 0.85 < u[1] < 0.9 else 1.0)


def problem(forward=decay, room=1.0):
    limits = {"constraint": ek.QuadraticInequality([1, 1], c=-0.45 * room**2), "bounds": (0, 0.85 * room)}
    return ek.Problem(forward, DATA, noise_std=0.02, names=["size", "rate"], **limits)


def solve(**options):
    return lambda **more: ek.solve(problem(), ENSEMBLE, 1.0, rtol=1e-8, **options, **more)


RUNS = {
    "minimize": lambda **more: ek.minimize(problem(), ENSEMBLE, **more),
    "inequalities": solve(method="dop853", dense_output=True, stop=ek.Event(lambda t, u: u.max() - 2)),
    "complementarity": solve(method=ek.IDA(formulation="complementarity")),
    "projected": lambda **more: ek.solve(problem(), ENSEMBLE, 0.05, method=ek.IMEX(step_fraction=0.1), **more),
    "adaptive": lambda **more: ek.iterate(
        problem(fails_on_a_strip, 2.0), ENSEMBLE, 3, "adaptive", failed="resample", **more
    ),
}
EACH = [pytest.param(name, marks=[pytest.mark.ida] * (name == "complementarity")) for name in RUNS]


@pytest.mark.parametrize("name", RUNS)
def test_loading_and_saving_again_loses_nothing(name, tmp_path):
    path = FOLDER / f"checkpoint-v1-{name}.npz"
    ek.load(path).save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert {"inequality_multipliers", "bound_multipliers"} <= set(old)
        for entry in set(old) - {"header"}:
            assert_array_equal(new[entry], old[entry])
    before, after = ek.load(path), ek.load(tmp_path / "again.npz")
    assert (after.message, after.warnings, after.options) == (before.message, before.warnings, before.options)


@pytest.mark.parametrize("name", EACH)
def test_it_resumes_to_the_result_of_a_whole_run(name, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint-v1-{name}.npz", tmp_path)
    left, resumed, whole = ek.load(path), RUNS[name](checkpoint=path), RUNS[name]()
    assert left.status == "callback" and left.t[-1] < resumed.t[-1]
    assert (resumed.status, resumed.converged) == (whole.status, whole.converged)
    assert len(resumed.warnings) == len(whole.warnings)
    assert_array_equal(resumed.history.t[: len(left.history.t)], left.history.t)
    assert_allclose(resumed.ensemble[-1], whole.ensemble[-1], rtol=1e-7)
    for kind in ("inequality_multipliers", "bound_multipliers"):
        assert_allclose(getattr(resumed, kind)[-1], getattr(whole, kind)[-1], rtol=1e-4, atol=1e-6)
    if name == "minimize":
        assert_allclose(resumed.standard_errors, whole.standard_errors, rtol=1e-4)
