"""Non-negative least squares is right on dependent columns, whatever SciPy answers."""

from itertools import combinations

import numpy as np
import pytest
import scipy.optimize

from enkf_dae._basics.polyhedra.nonnegative import nonnegative_fit


def least_misfit(columns, aim):
    """Try every set of columns that could be free."""
    subsets = (
        list(chosen) for size in range(1, len(aim) + 1) for chosen in combinations(range(columns.shape[1]), size)
    )
    fits = ((columns[:, chosen], np.linalg.lstsq(columns[:, chosen], aim)[0]) for chosen in subsets)
    return min([np.linalg.norm(aim), *(np.linalg.norm(part @ w - aim) for part, w in fits if (w >= 0).all())])


def refusing(*_, **__):
    raise RuntimeError("Maximum number of iterations reached.")


@pytest.mark.parametrize("library", [scipy.optimize.nnls, lambda a, b, **_: (np.ones(a.shape[1]), 0.0), refusing])
def test_the_answer_is_the_least(library, monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", library)
    rng = np.random.default_rng(0)
    for _ in range(30):
        columns, aim = rng.integers(-1, 2, (4, 7)).astype(float), rng.integers(-3, 4, 4).astype(float)
        weights = nonnegative_fit(columns, aim)
        assert (weights >= 0).all()
        assert np.linalg.norm(columns @ weights - aim) == pytest.approx(least_misfit(columns, aim), abs=1e-12)
