"""Files that a release wrote of the chains, of the smoother, and of runs with a flow or a taper."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek

FOLDER = Path(__file__).parent
TIMES, DATA = np.arange(5.0), [1.1, 0.62, 0.31, 0.2, 0.09]
ENSEMBLE = np.array([[1.1, 0.2], [0.9, 0.5], [1.3, 0.7], [1.2, 0.5], [0.7, 0.4], [1.0, 0.8]])
TAPER = np.linspace(0.8, 1.0, 10).reshape(2, 5)


def problem():
    return ek.Problem(lambda u: u[0] * np.exp(-u[1] * TIMES), DATA, noise_std=0.05, bounds=(0, 3), names=["a", "k"])


RUNS = {
    "samples-v1-chain": lambda **more: ek.sample(problem(), ENSEMBLE, 3000, **more),
    "samples-v1-smoother": lambda **more: ek.sample(problem(), ENSEMBLE, method="smoother", localization=TAPER, **more),
    "checkpoint-v1-dynamics": lambda **more: ek.solve(
        problem(), ENSEMBLE, 1.0, method="dop853", rtol=1e-9, dynamics=ek.flows.SquareRoot(), **more
    ),
    "checkpoint-v1-localized": lambda **more: ek.iterate(problem(), ENSEMBLE, 4, 0.25, localization=TAPER, **more),
}


@pytest.mark.parametrize("name", RUNS)
def test_loading_and_saving_again_loses_nothing(name, tmp_path):
    ek.load(path := FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for entry in set(old) - {"header"}:
            assert_array_equal(new[entry], old[entry])
    before, after = ek.load(path), ek.load(tmp_path / "again.npz")
    assert (after.status, after.warnings, after.options) == ("budget", before.warnings, before.options)


@pytest.mark.parametrize("name", RUNS)
def test_it_resumes_to_the_result_of_a_whole_run(name, tmp_path):
    saved = ek.load(path := shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    resumed, whole = RUNS[name](checkpoint=path), RUNS[name]()
    if name.endswith("chain"):
        assert_array_equal(resumed.samples[: len(saved.samples)], saved.samples)
        assert resumed.converged and len(saved.samples) > 0
        # With 400 effective draws each, two means differ by 0.07 standard deviations.
        assert (np.abs(resumed.mean - whole.mean) < 0.3 * whole.std).all()
    elif name.endswith("smoother"):
        assert_allclose(resumed.samples, whole.samples, atol=1e-9)
    else:
        assert_allclose(resumed.ensemble[-1], whole.ensemble[-1], atol=1e-8)
