"""Complex data, and several data sets, against least squares on their stacked values."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import enkf_dae as ek
from enkf_dae._files.results import write_fit

RANDOM = np.random.default_rng(0)
A, Z = RANDOM.normal(size=(5, 2)), RANDOM.normal(size=(3, 2)) + 1j * RANDOM.normal(size=(3, 2))
YA, YZ = A @ [1, 2] + RANDOM.normal(0, 0.1, 5), Z @ [1, 2] + RANDOM.normal(0, 0.2, (3, 2)) @ [1, 1j]
STACKED, Y, STD = np.vstack([A, Z.real, Z.imag]), np.r_[YA, YZ.real, YZ.imag], np.r_[[0.1] * 5, [0.2] * 6]
DATA, NOISE, MEMBERS = {"a": YA, "z": YZ}, {"z": 0.2, "a": 0.1}, RANDOM.normal(1.5, 0.5, (6, 2))


def model(u):
    return {"z": Z @ u, "a": A @ u}


def assert_fits(problem, rows=slice(None), std=STD):
    best, weighted = ek.minimize(problem, MEMBERS), (STACKED / std[:, None])[rows]
    np.testing.assert_allclose(best.estimate, np.linalg.lstsq(weighted, (Y / std)[rows])[0], rtol=1e-7)
    np.testing.assert_allclose(best.parameter_covariance, np.linalg.inv(weighted.T @ weighted), rtol=1e-5)
    assert best.degrees_of_freedom == len(weighted) - 2
    return best


@pytest.mark.parametrize(
    "options",
    [
        {"forward": lambda u: Z @ u},
        {"forward": lambda u: STACKED[5:] @ u},
        {"forward": lambda u: u @ Z.T, "vectorized": True},
        {"forward": lambda u: Z @ u, "forward_jac": lambda u: Z},
        {"forward": Z},
        {"forward": sparse.csr_array(Z)},
        {"forward": aslinearoperator(Z)},
        {"forward": Z, "noise_std": None, "noise_cov": 0.04 * np.eye(3)},
        {"forward": Z, "noise_std": None, "noise_cov": 0.04 * np.eye(6)},
    ],
)
def test_complex_data_are_their_stacked_parts(options):
    best = assert_fits(ek.Problem(data=YZ, **{"noise_std": 0.2} | options), slice(5, None))
    np.testing.assert_allclose(best.prediction.mean, Z @ best.estimate)


def test_complex_noise_gives_each_part_its_own():
    assert_fits(ek.Problem(Z, YZ, noise_std=0.2 + 0.5j), slice(5, None), np.r_[STD[:8], [0.5] * 3])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"forward": lambda u: [A @ u, Z @ u]},
        {"forward": lambda u: STACKED @ u},
        {"forward": lambda u: {"z": u @ Z.T, "a": u @ A.T}, "vectorized": True},
        {"forward": lambda u: [u @ A.T, u @ Z.T], "vectorized": True},
        {"forward_jac": lambda u: {"z": Z, "a": A}},
        {"forward": {"z": Z, "a": sparse.csr_array(A)}},
        {"forward": STACKED},
        {"noise_std": [0.1, 0.2]},
        {"noise_std": pd.Series(NOISE)},
        {"noise_std": STD},
        {"noise_std": None, "noise_cov": {"z": 0.04 * np.eye(3), "a": 0.01 * np.eye(5)}},
        {"noise_std": None, "noise_cov": linalg.block_diag(*STD**2)},
        {"data": [YA, YZ], "forward": lambda u: (A @ u, Z @ u), "noise_std": [STD[:5], 0.2]},
    ],
)
def test_several_data_sets_are_fitted_together(options):
    assert_fits(ek.Problem(**{"forward": model, "data": DATA, "noise_std": NOISE} | options))


def test_a_missing_complex_datum_loses_both_parts():
    data = DATA | {"z": np.ma.array(YZ, mask=[False, True, False])}
    best = assert_fits(ek.Problem(model, data, noise_std=NOISE), [0, 1, 2, 3, 4, 5, 7, 8, 10])
    assert best.prediction.index["z"].tolist() == [[0], [2]]
    np.testing.assert_array_equal(best.prediction.data["z"], YZ[[0, 2]])


def test_series_of_one_length_keep_their_own_labels():
    data = [pd.Series([1.0, 2.0], ["x", "y"]), pd.Series([3.0, 4.0], ["y", "x"])]
    for forward in (lambda u: u.reshape(2, 2), lambda u: [pd.Series(u[:2], ["x", "y"])[::-1], u[2:]]):
        np.testing.assert_allclose(
            ek.minimize(ek.Problem(forward, data, noise_std=1), np.ones(4)).estimate, [1, 2, 3, 4]
        )


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("pack", [lambda u: list(map(model, u)), lambda u: [u @ A.T, u @ Z.T], lambda u: u @ STACKED.T])
def test_outputs_are_told_by_member_or_by_set(pack, count):
    jobs = ek.Filter(ek.Problem(None, DATA, noise_std=NOISE), MEMBERS[:count], 1)
    while not jobs.done:
        jobs.tell(pack(jobs.ask()))
    plain = ek.iterate(ek.Problem(STACKED, Y, noise_std=STD), MEMBERS[:count], 1)
    np.testing.assert_allclose(jobs.solution.ensemble, plain.ensemble, rtol=1e-9)


@pytest.mark.parametrize(
    ("forward", "words"),
    [
        (lambda u: {"a": A @ u, "Z": Z @ u}, "keys of data"),
        (lambda u: [Z @ u, A @ u], "forward['a']"),
        (lambda u: [A @ u, Z @ u, A @ u], "each of the 2 data sets"),
        (lambda u: np.append(STACKED @ u, 0), "all 11 values in a row"),
    ],
)
def test_an_output_of_another_form_is_refused(forward, words):
    with pytest.raises((TypeError, ValueError), match=re.escape(words)):
        ek.minimize(ek.Problem(forward, DATA, noise_std=NOISE), MEMBERS)


def test_results_keep_the_structure(tmp_path):
    data = DATA | {"z": YZ + np.array([0, 9j, 0])}
    ek.minimize(ek.Problem(model, data, noise_std=NOISE), MEMBERS).save(tmp_path / "fit.npz")
    best = ek.load(tmp_path / "fit.npz")
    assert any("data['z'][1].imag" in warning for warning in best.warnings)
    assert list(best.prediction.mean) == ["a", "z"]
    np.testing.assert_allclose(best.prediction.mean["z"], Z @ best.estimate)
    write_fit(best, tmp_path / "fit.csv")
    last = list(csv.DictReader((tmp_path / "fit.csv").read_text().splitlines()))[-1]
    assert (last["set"], last["part"], last["datum"], float(last["data"])) == ("z", "imag", "2", YZ[2].imag)
    figure = ek.plots.fit(best, grid={"a": np.arange(5), "z": [10, 20, 30]})
    curves = {line.get_label(): line.get_xydata() for line in figure.axes[2].lines}
    np.testing.assert_allclose(curves["imag"], np.c_[[10, 20, 30], Z.imag @ best.estimate])
    assert [panel.get_ylabel() for panel in ek.plots.estimate(best).axes[:2]] == ["a", "z"]
    pyplot.close("all")
