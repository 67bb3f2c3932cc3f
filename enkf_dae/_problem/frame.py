"""Affine coordinates for the unknowns, and finite differences along their axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .checks import EPS, Array

#: Maps a stack of whole ensembles (n, J, d) to values (n, J, p).
Batched = Callable[[Array], Array]

#: Relative steps that balance rounding against truncation, for first and for second derivatives.
FIRST_STEP, _SECOND_STEP = 5e-4, 2e-4
#: The values that a first derivative costs along each axis.
STENCIL = 4
_BATCH_FLOATS = 2_000_000


@dataclass(frozen=True)
class Frame:
    """The map ``u = origin + x @ basis`` from r coordinates to d unknowns.

    Attributes
    ----------
    origin : (d,) array
    basis : (r, d) array, or (d,) array for a diagonal map
    spread : (d,) array
        A positive typical variation of each unknown.
    """

    origin: Array
    basis: Array
    spread: Array

    @classmethod
    def scaling(cls, spread: Array) -> Frame:
        """Return the frame that only divides each unknown by `spread`."""
        return cls(np.zeros_like(spread), spread, spread)

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def is_diagonal(self) -> bool:
        return self.basis.ndim == 1

    def members(self, x: Array) -> Array:
        """Return the unknowns (..., d) at coordinates x (..., r)."""
        u = x * self.basis if self.is_diagonal else x @ self.basis
        u += self.origin
        return u

    def pull(self, jacobian: Any) -> Array:
        """Turn a derivative by the unknowns (p, d) into one by the coordinates (p, r)."""
        axes = sparse.diags_array(self.basis) if self.is_diagonal else self.basis.T
        product = jacobian @ axes
        return product.toarray() if sparse.issparse(product) else np.asarray(product)

    def axes(self, which: Any) -> Array:
        """Return some of the basis vectors as rows."""
        if not self.is_diagonal:
            return self.basis[which]
        index = np.arange(self.rank)[which]
        return (index[:, None] == np.arange(self.rank)) * self.basis

    @cached_property
    def _relative_axes(self) -> Array:
        return (self.basis / self.spread) ** 2

    def lengths(self, u: Array, least: float = 0.2) -> Array:
        """Return the distance (J, r) along each axis over which a function may be expected to bend.

        An unknown's own size is the usual guess. It is at least `least` spreads, for unknowns
        near zero, and damped for unknowns that are far larger than their spread.
        """
        size = np.abs(u) / self.spread
        weights = np.maximum(least, np.minimum(size, 10 * size**0.2)) ** -2.0
        axes = self._relative_axes
        return (weights * axes if self.is_diagonal else weights @ axes.T) ** -0.5

    def slopes(self, fun: Batched, u: Array, step: float = FIRST_STEP) -> Array:
        """Return the central differences (J, p, r) of `fun` along every axis, of fourth order.

        Second order would cost half as much, but its rounding noise is a hundred times larger, and on
        an ill-conditioned problem that noise stalls the integrator's error control.
        """
        h = step * self.lengths(u).T[:, :, None]
        width = max(1, _BATCH_FLOATS // (STENCIL * u.size))
        parts = []
        for start in range(0, self.rank, width):
            which = slice(start, start + width)
            moves = h[which] * self.axes(which)[:, None]
            near, far = np.split(np.subtract(*_both_sides(fun, u, np.concatenate([moves, 2 * moves]))), 2)
            parts.append((8 * near - far) / (12 * h[which]))
        return np.ascontiguousarray(np.concatenate(parts).transpose(1, 2, 0))

    def curvatures(self, fun: Batched, u: Array) -> Array:
        """Return the second differences (J, p, r, r) of `fun`, from r(r + 1) further values each."""
        h = _SECOND_STEP * self.lengths(u, least=1.0).T[:, :, None]
        moves = h * self.axes(slice(None))[:, None]
        twice_centre = 2 * fun(u[None])
        bends = np.add(*_both_sides(fun, u, moves)) - twice_centre
        result = np.empty((self.rank, *bends.shape))
        for i in range(self.rank):
            result[i, i] = bends[i] / h[i] ** 2
            if i:
                mixed = np.add(*_both_sides(fun, u, moves[:i] + moves[i])) - twice_centre
                result[i, :i] = result[:i, i] = (mixed - bends[:i] - bends[i]) / (2 * h[:i] * h[i])
        return result.transpose(2, 3, 0, 1)


def _both_sides(fun: Batched, u: Array, moves: Array) -> tuple[Array, Array]:
    values = fun(np.concatenate([u + moves, u - moves]))
    return values[: len(moves)], values[len(moves) :]


def typical_spread(u: Array) -> Array:
    """Return each unknown's standard deviation, or its size (else one) where it does not vary."""
    spread, size = u.std(axis=0), np.abs(u).max(axis=0)
    return np.where(spread > 16 * EPS * size, spread, np.where(size > 0, size, 1.0))
