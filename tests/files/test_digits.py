import pytest
from hypothesis import given
from hypothesis import strategies as st

from enkf_dae._files.digits import held


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.123456789, 3e-5, "0.1235"), (12345.678, 20, "1.23e+4"), (-1e-9, 1e-4, "0.000"), (1.5, float("inf"), "nan")],
)
def test_only_digits_that_hold_are_written(value, error, text):
    assert held(value, error)[0] == text


@given(st.floats(-1e12, 1e12), st.floats(1e-14, 1e3))
def test_the_printed_bound_covers_the_rounding_too(value, error):
    text, bound = held(value, error)
    assert error + abs(float(text) - value) <= bound <= 13 * error
