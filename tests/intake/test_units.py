"""Quantities are converted to the unit of the data, with pint and astropy themselves where they are installed."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import volts
import xarray as xr

import enkf_dae as ek

G = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3]])
Y, STD = np.array([1.1, 1.9, 3.2, 3.9]), np.array([0.1, 0.2, 0.1, 0.2])
BEST = np.linalg.lstsq(G / STD[:, None], Y / STD)[0]
ERRORS = np.sqrt(np.diag(np.linalg.inv(G.T / STD**2 @ G)))


def pints(value, unit):
    import pint

    return pint.Quantity(value, unit)


def astropys(value, unit):
    from astropy import units

    return units.Quantity(value, unit)


LIBRARIES = [pytest.param(make, marks=pytest.mark.units) for make in (pints, astropys)]


def assert_right(best):
    np.testing.assert_allclose(best.estimate, BEST, rtol=1e-7)
    np.testing.assert_allclose(best.standard_errors, ERRORS, rtol=1e-6)


@pytest.mark.parametrize("make", [volts.Quantity, *LIBRARIES])
@pytest.mark.parametrize("as_list", [False, True])
def test_the_noise_and_the_output_are_converted(make, as_list):
    def in_millivolts(values):
        return [make(1e3 * value, "mV") for value in values] if as_list else make(1e3 * values, "mV")

    problem = ek.Problem(lambda u: in_millivolts(G @ u), make(Y, "V"), noise_std=in_millivolts(STD))
    assert_right(ek.minimize(problem, [0, 0]))


@pytest.mark.parametrize("make", LIBRARIES)
def test_a_covariance_has_the_square_of_the_unit(make):
    assert_right(ek.minimize(ek.Problem(G, make(Y, "V"), noise_cov=make(1e6 * np.diag(STD**2), "mV**2")), [0, 0]))
    with pytest.raises(ValueError, match="cannot be converted to the unit"):
        ek.Problem(G, make(Y, "V"), noise_cov=make(np.diag(STD), "V"))


@pytest.mark.parametrize("make", LIBRARIES)
def test_another_dimension_is_refused_by_name(make):
    with pytest.raises(ValueError, match=r"noise_std has the unit (s|second), which cannot"):
        ek.Problem(G, make(Y, "V"), noise_std=make(1, "s"))


@pytest.mark.parametrize("make", LIBRARIES)
def test_a_pure_number_needs_no_unit_to_convert_to(make):
    assert_right(ek.minimize(ek.Problem(G, Y, noise_std=make(1e3 * STD, "mV/V")), [0, 0]))


@pytest.mark.parametrize("make", LIBRARIES)
def test_each_data_set_keeps_its_own_unit(make):
    data, noise = [make(Y[:2], "V"), make(Y[2:], "A")], [make(1e3 * STD[:2], "mV"), make(1e3 * STD[2:], "mA")]
    assert_right(
        ek.minimize(ek.Problem(lambda u: [G[:2] @ u, make(1e3 * G[2:] @ u, "mA")], data, noise_std=noise), [0, 0])
    )


@pytest.mark.units
@pytest.mark.parametrize("unit", ["K", "degC", "delta_degC"])
def test_noise_is_a_difference_of_temperatures_and_an_output_is_not(unit):
    problem = ek.Problem(lambda u: pints(G @ u + 273.15, "K"), pints(Y, "degC"), noise_std=pints(STD, unit))
    assert_right(ek.minimize(problem, [1, 1]))


@pytest.mark.units
def test_a_unit_counts_beneath_labels_and_masks():
    from astropy.table import MaskedColumn
    from astropy.utils.masked import Masked

    noise = xr.DataArray(pints(1e3 * STD[::-1], "mV"), {"t": [3, 2, 1, 0]})
    assert_right(ek.minimize(ek.Problem(G, xr.DataArray(pints(Y, "V"), {"t": range(4)}), noise_std=noise), [0, 0]))
    noise = pd.Series([pints(1e3 * std, "mV") for std in STD], dtype=object)
    assert_right(ek.minimize(ek.Problem(G, pints(Y, "V"), noise_std=noise), [0, 0]))
    values, mask, noise = np.append(Y, -9.0), np.arange(5) == 4, astropys(np.append(1e3 * STD, 1), "mV")
    for data in (MaskedColumn(values, mask=mask, unit="V"), Masked(astropys(values, "V"), mask)):
        assert_right(ek.minimize(ek.Problem(np.vstack([G, G[0]]), data, noise_std=noise), [0, 0]))


def millivolts(u):
    return pints(1e3 * G @ u, "mV")


@pytest.mark.units
def test_a_unit_comes_back_from_another_process():
    with ProcessPoolExecutor(1) as pool:
        assert_right(ek.minimize(ek.Problem(millivolts, pints(Y, "V"), noise_std=STD), [0, 0], executor=pool))
