"""Write a number with only the digits that its error bound leaves."""

import math
from decimal import ROUND_UP, Context, Decimal


def held(value: float, error: float) -> tuple[str, float]:
    """Return the text, whose last digit is off by one at most, and a bound on the error of that text."""
    if not error:
        return repr(float(value)), 0.0
    if not math.isfinite(error):
        return "nan", error
    rounded = Decimal(float(value)).quantize(
        Decimal(1).scaleb(math.ceil(math.log10(2 * error))), context=Context(prec=400)
    )
    bound = Context(prec=2, rounding=ROUND_UP).create_decimal(float(error + abs(float(rounded) - value)))
    return f"{rounded or rounded + 0:g}", float(bound)
