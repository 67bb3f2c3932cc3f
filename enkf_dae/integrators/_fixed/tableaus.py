"""Butcher tableaus: the classical families, a few others by name, and a user's own."""

import math
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._basics import INDEPENDENT, Array, checks

FAMILIES = ("radau2a", "radau1a", "gauss", "lobatto3a", "lobatto3c")
#: With this many stages, the error of any step is far below rounding.
_MOST_STAGES = 20
_TWO = 1 - math.sqrt(0.5)
#: The root of 6γ³ - 18γ² + 9γ - 1 that makes three stages L-stable.
_THREE = 1 + math.sqrt(2) * math.cos((math.acos(2 * math.sqrt(2) / 3) - 2 * math.pi) / 3)
_SDIRK3 = [(-6 * _THREE**2 + 16 * _THREE - 1) / 4, (6 * _THREE**2 - 20 * _THREE + 5) / 4, _THREE]
_TR_BDF2 = [(1 - _TWO) / 2, (1 - _TWO) / 2, _TWO]
#: The rows of A, without their last zeros, and then b.
_NAMED: dict[str, list[list[float]]] = {
    "euler": [[], [1]],
    "heun": [[], [1], [1 / 2, 1 / 2]],
    "hem3": [[], [1 / 3], [-1, 2], [0, 3 / 4, 1 / 4]],
    "rk4": [[], [1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    "sdirk2": [[_TWO], [1 - _TWO, _TWO], [1 - _TWO, _TWO]],
    "sdirk3": [[_THREE], [(1 - _THREE) / 2, _THREE], _SDIRK3, _SDIRK3],
    "tr-bdf2": [[], [_TWO, _TWO], _TR_BDF2, _TR_BDF2],
}


class Tableau(NamedTuple):
    A: Array
    b: Array

    @property
    def c(self) -> Array:
        return self.A.sum(axis=1)

    @property
    def is_explicit(self) -> bool:
        return not np.triu(self.A).any()

    @property
    def is_stiffly_accurate(self) -> bool:
        return bool(np.abs(self.A[-1] - self.b).max() <= INDEPENDENT)


def tableau_of(given: Any) -> Tableau:
    """Return the one that a name, a pair (A, b) or an object stands for."""
    if isinstance(given, str):
        return _named(given)
    parts = (given.A, given.b) if hasattr(given, "A") and hasattr(given, "b") else given
    if not isinstance(parts, list | tuple) or len(parts) not in (2, 3):
        raise TypeError(f'tableau must be a name such as "radau2a-3", (A, b), or have .A and .b, not {given!r}.')
    A, b = checks.finite_array(parts[0], "The tableau's A"), checks.vector(parts[1], "The tableau's b")
    if np.atleast_2d(A).shape != (len(b), len(b)):
        raise ValueError(f"The tableau's b has {len(b)} stages, so A must be square of that size, not {A.shape}.")
    tableau = Tableau(np.atleast_2d(A), b)
    if abs(b.sum() - 1) > INDEPENDENT:
        raise ValueError(f"The tableau is inconsistent: its weights b sum to {b.sum():.12g}, and not to 1.")
    nodes = parts[2] if len(parts) == 3 else getattr(given, "c", None)
    if nodes is not None and np.abs(checks.vector(nodes, "The tableau's c", len(b)) - tableau.c).max() > INDEPENDENT:
        raise ValueError(f"The tableau is inconsistent: c must be the row sums of A, which are {tableau.c}.")
    # Stages at the end of an explicit tableau that have no weight serve only to estimate the error.
    used = np.flatnonzero(b)[-1] + 1 if tableau.is_explicit else len(b)
    return Tableau(tableau.A[:used, :used], b[:used])


def family_of(name: Any) -> tuple[str, int] | None:
    """Return the family and the stages in a name such as "gauss-2"."""
    found = re.fullmatch(rf"({'|'.join(FAMILIES)})-(\d+)", name) if isinstance(name, str) else None
    return found and (found[1], int(found[2]))


def is_invertible(matrix: Array) -> bool:
    return bool(np.linalg.matrix_rank(matrix, rtol=INDEPENDENT) == len(matrix))


@cache
def _named(name: str) -> Tableau:
    if (found := family_of(name)) is None:
        rows = _NAMED[checks.choice(name, "tableau", [*_NAMED, *(f"{family}-3" for family in FAMILIES)])]
        table = np.array([np.pad(np.array(row, float), (0, len(rows) - 1 - len(row))) for row in rows])
        return Tableau(table[:-1], table[-1])
    family, stages = found
    if not (least := 1 + family.startswith("lobatto")) <= stages <= _MOST_STAGES:
        raise ValueError(f"The tableau {family}-s needs s between {least} and {_MOST_STAGES}, not {stages}.")
    c = _nodes(family, stages)
    A, b = _integrals(c, c), _integrals(c, np.ones(1))[0]
    if family == "radau1a":
        A = b * (1 - A.T / b[:, None])
    elif family == "lobatto3c":
        A = np.column_stack([np.full(stages, b[0]), _integrals(c[1:], c) - b[0] * lagrange(c[1:], np.zeros(1))])
    return Tableau(A, b)


def _nodes(family: str, stages: int) -> Array:
    """Those inside the step are the roots of a Jacobi polynomial."""
    from scipy.special import roots_jacobi

    left, right = family not in ("gauss", "radau2a"), family not in ("gauss", "radau1a")
    count = stages - left - right
    inner = (roots_jacobi(count, float(right), float(left))[0] + 1) / 2 if count else []
    return np.array([*[0.0] * left, *inner, *[1.0] * right])


def lagrange(nodes: Array, places: Array) -> Array:
    """Return the values (..., n) of the Lagrange polynomials of n nodes."""
    others = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1.0)
    return np.asarray(np.prod((places[..., None, None] - nodes) / gaps, axis=-1, where=others))


def _integrals(nodes: Array, ends: Array) -> Array:
    """Return their integrals from zero to each of the `ends`, by Gauss's rule."""
    places, weights = np.polynomial.legendre.leggauss(len(nodes))
    return np.asarray(ends[:, None] / 2 * (weights @ lagrange(nodes, ends[:, None] * (places + 1) / 2)))
