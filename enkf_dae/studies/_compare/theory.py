"""The orders that theory gives for methods with fixed steps, in u and in the method's own λ.

Those of the Runge-Kutta families are Hairer, Lubich and Roche's (1989), and for Lobatto IIIA on index 2 Jay's (1993).
"""

from ... import BDF, IMEX, RungeKutta
from .._core import Method, family_of

#: Of other tableaus: on index 1, and on index 2.
_NAMED = {
    "euler": ((1, 1), (1, 1)),
    "heun": ((2, 2), (2, 1)),
    "hem3": ((3, 3), (3, 2)),
    "rk4": ((4, 4), (None, None)),
    "sdirk2": ((2, 2), (2, 1)),
    "sdirk3": ((3, 3), (2, 1)),
    "tr-bdf2": ((2, 2), (2, 2)),
}
Orders = tuple[int | None, int | None]


def expected_orders(method: Method) -> Orders:
    """Return None where the package knows of no result."""
    if isinstance(method, IMEX | BDF):
        return method.order, method.order
    if not isinstance(method, RungeKutta) or method.project or method.formulation == "ggl":
        return None, None
    if (found := family_of(method.tableau)) is None:
        return _NAMED.get(method.tableau, 2 * ((None, None),))[method.formulation == "index2"]
    (family, s), odd = found, found[1] % 2
    return {
        "radau2a": ((2 * s - 1, 2 * s - 1), (2 * s - 1, s)),
        "radau1a": ((2 * s - 1, s), (s, max(s - 1, 1))),
        "gauss": ((2 * s, s + odd), (s + odd, s - 2 + odd)),
        "lobatto3a": ((2 * s - 2, 2 * s - 2), (2 * s - 2, s - odd)),
        "lobatto3c": ((2 * s - 2, 2 * s - 2), (2 * s - 2, s - 1)),
    }[family][method.formulation == "index2"]
