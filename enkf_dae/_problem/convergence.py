"""Decide whether members have merged, and whether they did so at a KKT point.

No one yardstick will do: the initial spread may be far too wide or too narrow, an unknown may be zero or far from
it, and the noise may be a guess. So a move is negligible if it is so by two of the three.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._basics.algebra import upper_factor
from .._basics.checks import Array
from .._basics.rounding import CLEAR, EPS, ROUNDING, TINY
from .._space.frame import Frame
from .calls import require_finite
from .constraints import LinearEquality
from .model import Model
from .problem import Problem
from .rows import Stack

#: A negligible move, as a share of the initial spread or of the unknown's size; and in standard errors.
_SHARE, STANDARD_ERRORS = 3e-5, 1e-3
#: A slope that has fallen to this share of its size at the start is zero, as it is where a residual has its minimum.
_FLATTENED = 1e-6
#: Unit normals with a smaller singular value repeat each other, to the accuracy of differences.
INDEPENDENT = 1e-8
#: Differences are taken in units of at least this share of an unknown, since the members may have no spread.
_LEAST_UNIT = 1e-3
#: The test is dense. These are the most unknowns for it, and the most directions to difference a model along.
MOST_UNKNOWNS, _MOST_DIFFERENCED = 2000, 50


class Linearization(NamedTuple):
    """The whitened residual (K,) at a member, its slopes (K, n) along some axes, and those at the start, if known."""

    residual: Array
    slopes: Array
    first_slopes: Array | None = None


def negligible(moves: Array, standard_errors: float, u: Array, spread: Array) -> np.ndarray:
    """Tell for each unknown whether a move (d,) from u is negligible."""
    moves, size = np.abs(moves), np.abs(u)
    votes = (moves <= _SHARE * spread).astype(int) + (moves <= _SHARE * size) + (standard_errors <= STANDARD_ERRORS)
    return np.asarray((votes >= 2) | (moves <= ROUNDING * size))


class Tangent:
    """The constraint set at a member, to first order.

    Attributes
    ----------
    axes : (t, d) array
        The directions that keep every row, orthonormal in `units`.
    correction : (d,) array
        The least move onto the set.
    """

    def __init__(self, problem: Problem, u: Array, spread: Array) -> None:
        self._problem, self.u, self.units = problem, u, np.maximum(spread, _LEAST_UNIT * np.abs(u))
        self._rows = Stack.of(problem.constraints, Frame.scaling(self.units), u)
        values, normals = (
            require_finite(part, "a constraint")[0] for part in self._rows.evaluate(u[None] / self.units)
        )
        lengths = np.linalg.norm(normals, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        left, sizes, right = np.linalg.svd(normals / lengths[:, None])
        rank = int((sizes > INDEPENDENT).sum())
        self._inverse = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T / lengths
        self.axes, self.correction = right[rank:] * self.units, -(self._inverse @ values) * self.units

    def multipliers(self, gradient: Array) -> Array:
        """Return those that cancel the most of a gradient, which is given in `units`."""
        return -gradient @ self._inverse

    def newton_step(self, at: Linearization, multipliers: Array) -> tuple[Array, float]:
        """Return the move (d,) to the nearest KKT point, and its length in standard errors. `at` is along `axes`."""
        # The slopes' own axes come first, since forming their Gram matrix would lose the weak ones to rounding.
        axes = np.linalg.svd(upper_factor(at.slopes))[2].T if at.slopes.size else np.eye(len(self.axes))
        slopes, misfit = at.slopes @ axes, np.linalg.norm(at.residual)
        noise = CLEAR * EPS * np.linalg.norm(slopes) * misfit
        if at.first_slopes is not None:
            noise = noise + _FLATTENED * misfit * np.linalg.norm(at.first_slopes @ axes, axis=0)
        gradient = at.residual @ slopes
        gradient = np.where(np.abs(gradient) <= noise, 0.0, gradient)
        hessian = slopes.T @ slopes + axes.T @ self._bending(multipliers) @ axes
        scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()), EPS * np.abs(hessian).max(axis=1, initial=TINY)))
        sizes, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
        gradient = gradient / scales @ vectors
        step = -gradient / np.maximum(np.abs(sizes), EPS)
        move = axes @ (vectors @ step / scales) @ self.axes
        return self.correction + move, float(np.sqrt(np.abs(gradient * step).sum()))

    def _bending(self, multipliers: Array) -> Array:
        """Return the constraints' part of the Lagrangian's Hessian."""
        count = len(self.axes)
        total, frame = np.zeros((count, count)), Frame(self.u, self.axes, self.units)
        for index, constraint in enumerate(self._problem.constraints if count else ()):
            weights = multipliers[self._rows.owners == index]
            if weights.any() and not isinstance(constraint, LinearEquality):
                total += np.tensordot(
                    weights, Stack.of([constraint], frame, self.u).hessians(np.zeros((1, count)))[0], 1
                )
        return np.nan_to_num(total, posinf=0.0, neginf=0.0)


def linearized(model: Model, u: Array, axes: Array, units: Array) -> Linearization | None:
    """Run the model for its slopes along `axes`, or return None if that would take too many runs."""
    slopes = model.slopes(u, Frame(u, axes, units), _MOST_DIFFERENCED)
    if slopes is None:
        return None
    residual, slopes = model.noise(model(u[None])[0] - model.problem.data), model.noise(slopes.T)
    if model.prior is not None:
        mean, weights = model.prior
        residual, slopes = np.append(residual, weights(u - mean)), np.hstack([slopes, weights(axes)])
    return Linearization(residual, slopes.T)
