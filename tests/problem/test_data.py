"""Data of any shape, with gaps and labels, give the fit of the plain vector that they stand for."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import enkf_dae as ek

_rng = np.random.default_rng(0)
BASIS, DATA, STD = _rng.normal(size=(4, 3, 2)), _rng.normal(size=(4, 3)), _rng.uniform(0.5, 2, (4, 3))
MATRIX, START = BASIS.reshape(12, 2), _rng.normal(size=(4, 2))
GAPS = np.isin(np.arange(12), [1, 7]).reshape(4, 3)
ROWS, COLUMNS = list("abcd"), ["x", "y", "z"]


def best(covariance, kept=slice(None)):
    weighted = np.linalg.solve(covariance[kept][:, kept], MATRIX[kept])
    return np.linalg.solve(weighted.T @ MATRIX[kept], weighted.T @ DATA.ravel()[kept])


def estimate(forward, data, start=START, **options):
    return ek.minimize(ek.Problem(forward, data, **options), start).estimate


MODELS = {
    "function": {"forward": lambda u: np.where(GAPS, np.nan, BASIS @ u)},
    "flat function": {"forward": lambda u: MATRIX @ u},
    "with jacobian": {"forward": lambda u: BASIS @ u, "forward_jac": lambda u: BASIS},
    "vectorized": {"forward": lambda u: np.einsum("ijk,nk->nij", BASIS, u), "vectorized": True},
    "array": {"forward": np.where(GAPS[:, :, None], np.nan, BASIS)},
    "sparse": {"forward": sparse.csr_array(MATRIX)},
    "operator": {"forward": aslinearoperator(MATRIX)},
}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_missing_data_are_left_out_with_their_rows_of_the_covariance(model, masked):
    covariance = np.diag(STD.ravel() ** 2) + 0.2
    data = np.ma.masked_array(np.where(GAPS, -9999, DATA), GAPS) if masked else np.where(GAPS, np.nan, DATA)
    problem = ek.Problem(data=data, noise_cov=covariance, missing="raise" if masked else "omit", **MODELS[model])
    run = ek.minimize(problem, START)
    assert run.estimate == pytest.approx(best(covariance, ~GAPS.ravel())) and run.degrees_of_freedom == 8
    assert run.kkt_residual(problem)[-1].max() < 1e-7
    assert np.array_equal(run.prediction.index, np.argwhere(~GAPS))


@pytest.mark.parametrize("noise", [STD, STD.ravel(), STD[0], STD[:, :1], np.where(GAPS, np.nan, STD)])
def test_noise_broadcasts_to_the_data(noise):
    whole = np.broadcast_to(noise.reshape(4, 3) if noise.size == 12 else noise, (4, 3))
    found = estimate(lambda u: BASIS @ u, np.ma.masked_array(DATA, GAPS), noise_std=noise)
    assert found == pytest.approx(best(np.diag(whole.ravel() ** 2), ~GAPS.ravel()))


def frame(values):
    return pd.DataFrame(values, ROWS, COLUMNS)


def cube(values):
    return xr.DataArray(values, {"site": ROWS, "gas": COLUMNS}, ("site", "gas"))


@pytest.mark.parametrize(
    ("labelled", "shuffled"),
    [
        (frame, lambda table: table.iloc[::-1, [1, 2, 0]]),
        (cube, lambda table: table[::-1].T),
        (lambda values: frame(values).stack(), lambda series: series.iloc[::-1]),
    ],
)
def test_outputs_and_noise_are_matched_by_label(labelled, shuffled):
    found = estimate(lambda u: shuffled(labelled(BASIS @ u)), labelled(DATA), noise_std=shuffled(labelled(STD)))
    assert found == pytest.approx(best(np.diag(STD.ravel() ** 2)))


def test_noise_along_one_labelled_axis_and_labelled_matrices():
    expected = best(np.diag(np.repeat(STD[:, 0] ** 2, 3)))
    assert estimate(BASIS, frame(DATA), noise_std=frame(STD)["x"][::-1]) == pytest.approx(expected)
    assert estimate(BASIS, cube(DATA), noise_std=cube(STD)[::-1, 0]) == pytest.approx(expected)
    index, covariance = list("abcdefghijkl"), np.diag(STD.ravel()) + 0.1
    options = {"noise_cov": pd.DataFrame(covariance, index, index).iloc[::-1], "names": ["p", "q"]}
    matrix, start = pd.DataFrame(MATRIX, index, ["p", "q"]).iloc[::-1, ::-1], pd.DataFrame(START, columns=["q", "p"])
    assert estimate(matrix, pd.Series(DATA.ravel(), index), start, **options) == pytest.approx(best(covariance))


@pytest.mark.parametrize(
    ("forward", "data", "options", "words"),
    [
        (lambda u: (BASIS @ u).T, DATA, {}, "looks transposed"),
        (BASIS, DATA, {"noise_std": STD[:, 0]}, r"fit the shape \(4, 3\)"),
        (BASIS, np.where(GAPS, np.nan, DATA), {}, r'data\[0, 1\] is nan.*missing="omit"'),
        (BASIS, np.full((4, 3), np.nan), {"missing": "omit"}, "no value to fit"),
        (BASIS, frame(DATA), {"noise_std": frame(np.where(GAPS, 0, STD))}, r"0 for data\[0, 1\] \(a, y\)"),
        (BASIS, frame(DATA), {"noise_std": frame(STD).rename({"a": "e"})}, "labels of noise_std differ.*'a'"),
        (lambda u: pd.Series(MATRIX @ u), pd.Series(DATA.ravel(), range(1, 13)), {}, "labels of the model's output"),
        (BASIS, DATA, {"names": ["a", "a"]}, "more than once"),
        (BASIS, DATA, {"names": ["a"]}, "names has 1"),
        (BASIS, DATA, {"names": ["rate", "size"], "bounds": ([0, 2], 1)}, r"size \(lower 2"),
        (BASIS, DATA, {"names": ["rate", "size"], "bounds": ([-9, 5], 9)}, "size = .*beyond its bound"),
    ],
)
def test_data_that_do_not_fit_are_refused_by_name(forward, data, options, words):
    with pytest.raises(ValueError, match=words):
        estimate(forward, data, **{"noise_std": 1.0} | options)


@pytest.mark.parametrize("kind", ["banded", "scattered blocks"])
def test_a_sparse_covariance_stays_sparse(kind):
    size, rng = 100_000, np.random.default_rng(0)
    matrix, data, order = rng.normal(size=(size, 2)), rng.normal(size=size), np.arange(size)
    diagonal, beside = rng.uniform(1, 2, size), np.full(size - 1, 0.4)
    if kind != "banded":
        beside[4::5], order = 0.0, rng.permutation(size)
    weighted = linalg.solveh_banded([np.append(0, beside), diagonal], matrix)
    covariance = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")[order][:, order]
    tracemalloc.start()
    problem = ek.Problem(matrix[order], data[order], noise_cov=covariance)
    run = ek.minimize(problem, START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.estimate == pytest.approx(np.linalg.solve(weighted.T @ matrix, weighted.T @ data)) and peak < 2e8
    assert run.kkt_residual(problem)[-1].max() < 1e-7
    with pytest.raises(ValueError, match="not positive definite"):
        ek.Problem(matrix, data, noise_cov=covariance - 0.99 * sparse.eye_array(size))


@pytest.mark.parametrize("flag", [-9999, -999.9, 9.96921e36, -32768])
def test_a_flag_among_the_data_is_named_unless_it_is_an_ordinary_value(flag):
    with pytest.warns(UserWarning, match=r"data\[0, 1\] is .* looks like a flag"):
        problem = ek.Problem(BASIS, np.where(GAPS, flag, DATA), noise_std=1)
    assert "flag" in ek.iterate(problem, START, 1).warnings[0]
    assert not ek.iterate(ek.Problem(BASIS, np.where(GAPS, -99, 100 * DATA), noise_std=100), START, 1).warnings


@pytest.mark.parametrize(("noise", "remarked", "warned"), [(1, False, False), (0.2, True, True), (0.03, True, True)])
def test_a_misfit_far_above_the_noise_is_reported(noise, remarked, warned):
    run = ek.minimize(ek.Problem(BASIS, DATA, noise_std=noise), START)
    assert ("times their noise" in run.message, bool(run.warnings)) == (remarked, warned)


def test_names_reach_messages_files_and_figures(tmp_path):
    names = ["$a_$", "_idle"]
    run = ek.minimize(ek.Problem(lambda u: BASIS[:, :, 0] * u[0], DATA, noise_std=1, names=names), START)
    run.save(tmp_path / "run.npz")
    assert ek.load(tmp_path / "run.npz").names == tuple(names) and "do not determine _idle" in run.warnings[0]
    figure = ek.plots.estimate(run)
    figure.savefig(tmp_path / "estimate.png", dpi=20)
    assert [row.get_yticklabels()[0].get_text().strip("\u200b") for row in figure.axes[-1].child_axes] == [
        r"\$a_\$",
        "_idle",
    ]
    assert len(ek.plots.fit(run, grid=[0, 1, 2, 4]).axes[1].lines) == 4
