"""A preconditioner for a stiff flow of unknown structure, found from products with its Jacobian.

With B the bordered preconditioner for ``M = cj I``, the operator ``E = J B⁻¹`` is the identity but for the flow's own
rates. An approximate inverse of E comes before B⁻¹, so the border is still that of the current iterate.

A wrong guess at the structure could hide a slow direction from Newton's test of convergence, and so spoil the solution
in silence. It is therefore used only if it is seen to converge as an iteration.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ..._basics import TINY, Array
from ..._basics.algebra import apply_each, inverses

Operator = Callable[[Array], Array]
#: Up to this many unknowns, E is assembled if it has no simpler structure. Beyond it, GMRES is left to itself.
_LARGEST_DENSE = 2500
#: After this many iterations, what is left of an error lies in the directions that converge worst.
_TRIALS = 4
#: The last must shrink that by this factor.
_CONTRACTION = 0.5


def approximate_inverse(system: Any, product: Operator, border: Operator) -> Operator:
    """Return that of E, given the Jacobian's `product` and B⁻¹."""

    def operator(v: Array) -> Array:
        return product(border(v))

    x, blocks = system.split(np.arange(system.size))
    own = np.hstack([x, *blocks]) if blocks.shape[1] == len(x) else x
    with suppress(np.linalg.LinAlgError):
        inverse = _by_members(operator, own, system.size)
        if _converges(lambda v: border(inverse(product(v))), system):
            return inverse
    if system.size > _LARGEST_DENSE:
        return np.copy
    matrix = np.array([operator(unit) for unit in np.eye(system.size)]).T
    scales = 1 / (np.abs(matrix).max(axis=1) + TINY)
    factors = linalg.lapack.dgetrf(scales[:, None] * matrix)[:2]
    solve = partial(linalg.lu_solve, factors, check_finite=False)
    return lambda right: solve(scales * right)


def _by_members(operator: Operator, own: np.ndarray, size: int) -> Operator:
    """Invert ``E v_j = (v_j - mean v) A_j + (mean v) B_j``, which is exact if members feel only their own mean.

    `own` (J, q) are each member's places in z.
    """

    def responses(weights: Array) -> Array:
        probes = np.zeros((own.shape[1], size))
        probes[np.arange(len(probes))[:, None], own.T] = weights
        return np.stack([operator(probe)[own] / weights[:, None] for probe in probes], axis=1)

    signs = (-1.0) ** np.arange(len(own))
    apart, together = responses(signs - signs.mean()), responses(np.ones(len(own)))
    each = inverses(apart)
    coupling = (together - apart) @ each
    of_mean = np.linalg.inv(np.eye(own.shape[1]) + coupling.mean(axis=0))

    def inverse(right: Array) -> Array:
        found, alone = right.copy(), apply_each(right[own], each)
        found[own] = alone - alone.mean(axis=0) @ of_mean @ coupling
        return found

    return inverse


def _converges(preconditioned: Operator, system: Any) -> bool:
    error = np.pad(np.sin(np.arange(system.states) ** 2 + 1.0), (0, system.size - system.states))
    for _ in range(_TRIALS):
        error = error / (np.linalg.norm(error[: system.states]) + TINY)
        error = error - preconditioned(error)
    return bool(np.linalg.norm(error[: system.states]) <= _CONTRACTION)


class Probed:
    """The preconditioner at one iterate."""

    def __init__(self, border: Any, inverse: Operator) -> None:
        self._border, self._inverse = border, inverse

    def solve(self, right: Array, out: Array) -> Array:
        return np.asarray(self._border.solve(self._inverse(right), out))

    def times(self, v: Array, out: Array) -> Array:
        """Write into `out` the product that the border inverts."""
        return np.asarray(self._border.times(v, out))
