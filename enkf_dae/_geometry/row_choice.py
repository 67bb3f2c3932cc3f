"""Decide, against rounding error, which constraint rows act on the ensemble's span and which repeat others."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._basics import CLEAR, EPS, INDEPENDENT, Array
from .._basics.algebra import along, upper_factor
from .._basics.calls import require_finite
from .._constraints.declared import Group
from .._constraints.rows import Stack
from .._space.differences import FIRST_STEP
from .._space.frame import Frame
from .._space.span import Span
from .closure import Closure

#: A slope within the span must be this many times the error of its differences, since a multiplier divides by it.
_ABOVE_BLUR = 100
#: A change of slope need only be seen.
_TURNS_ABOVE_BLUR = 10
#: Exact normals have only their rounding errors.
_EXACT_MATCH = 1e-11

#: Curvature is sought at distances that grow by this factor, so that a square law stands out.
_FURTHER = 4.0
#: They end at this share of the members' size, beyond which a function may not be defined.
_FARTHEST = 1e-2


@dataclass(frozen=True)
class RowRounding:
    """What rounding does to each constraint row.

    Attributes
    ----------
    terms, slopes : (m,) array
        The size of the terms that sum to a row's value, and to its change over one spread.
    blur : (m, r) array
        The error that differences add to its normal along each axis.
    by_constraint : list of arrays
        The rounding error of each constraint's values.
    """

    terms: Array
    slopes: Array
    blur: Array
    by_constraint: list[Array]

    @classmethod
    def measure(cls, constraints: Group, frame: Frame, u: Array) -> "RowRounding":
        whole = Stack.of(constraints, Frame.scaling(frame.spread), u[0])
        normals = require_finite(whole.evaluate(u / frame.spread)[1], "a constraint's derivative")
        terms = along(np.abs(normals), np.abs(u) / frame.spread + 1).max(axis=0)
        blur = np.zeros((whole.count, frame.rank))
        if whole.differenced.any():
            blur = np.outer(EPS * terms * whole.differenced, 1 / (FIRST_STEP * frame.lengths(u).min(axis=0)))
        rounding = [EPS * terms[whole.owners == i] for i in range(len(constraints))]
        return cls(terms, np.abs(normals).sum(axis=2).max(axis=0), blur, rounding)


def least_normals(rounding: RowRounding, rows: np.ndarray, rank: int) -> Array:
    """Return the length below which the normal of each of some rows may be rounding error."""
    return CLEAR * EPS * np.sqrt(rank) * rounding.terms[rows] + _ABOVE_BLUR * np.linalg.norm(
        rounding.blur[rows], axis=1
    )


def choose_rows(
    stack: Stack, rows: np.ndarray, rounding: RowRounding, span: Span, closure: Closure
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return the rows of `stack` that act, an independent set among them, and the lengths of all their normals.

    `rows` are their places in `rounding`. As many are kept as the normals have rank, clear of rounding.
    """
    x = span.x0
    normals = require_finite(stack.evaluate(x)[1], "a constraint's derivative")
    if not span.is_whole:
        normals = normals @ upper_factor((x - x.mean(axis=0)) / np.sqrt(len(x))).T
    turning = np.linalg.norm(normals - normals.mean(axis=0), axis=2).max(axis=0)
    normals = closure.side_by_side(normals)
    norms, blur = np.linalg.norm(normals, axis=2).max(axis=0), np.linalg.norm(rounding.blur[rows], axis=1)
    floor = np.maximum(least_normals(rounding, rows, x.shape[1]), np.where(blur > 0, INDEPENDENT, _EXACT_MATCH) * norms)
    # The basis's rounding errors tilt all normals alike. A normal that differs between members is curved.
    curved = turning > CLEAR * EPS * rounding.slopes[rows] + _TURNS_ABOVE_BLUR * blur
    floor = np.where(curved, np.minimum(floor, norms / 2), floor)
    acting = np.flatnonzero(norms > floor)
    if len(acting) < 2:
        return acting, acting, norms
    clear = normals[:, acting] / floor[acting, None]
    ranks = (np.linalg.svd(clear, compute_uv=False) > 1).sum(axis=1)
    order = linalg.qr(clear[np.argmax(ranks)].T, mode="r", pivoting=True)[1]
    return acting, np.sort(acting[order[: ranks.max()]]), norms


def hidden_curvature(stack: Stack, terms: Array, frame: Frame) -> np.ndarray:
    """Tell for each row whether it bends along the span, further out than a narrow ensemble reaches.

    A second difference counts once it stands clear of rounding and grows like the square of the distance, which
    that of a kink does not.
    """
    direction = np.sin(np.arange(1.0, frame.rank + 1))
    farthest = _FARTHEST * np.abs(frame.origin).max() / np.abs(direction @ frame.basis).max()
    bends, distance = [], 1.0
    # So far from the members, a function need not be defined.
    with suppress(Exception):
        while distance <= farthest:
            behind, here, ahead = stack.values(np.outer([-distance, 0.0, distance], direction))
            bends.append(np.abs(ahead - 2 * here + behind))
            distance *= _FURTHER
    if len(bends) < 3:
        return np.zeros(stack.count, bool)
    sizes = np.array(bends)
    square = np.abs(np.log2(sizes[1:] / sizes[:-1] / _FURTHER**2)) < 1
    return np.asarray((square[1:] & square[:-1] & (sizes[2:] > CLEAR * EPS * terms)).any(axis=0))
