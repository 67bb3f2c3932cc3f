"""Affine coordinates for the unknowns, and finite differences along their axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .calls import BadValue
from .checks import EPS, Array

#: Maps a stack of whole ensembles (n, J, d) to values (n, J, p).
Batched = Callable[[Array], Array]

#: Relative steps that balance rounding against truncation, for first and for second derivatives.
FIRST_STEP, _SECOND_STEP = 5e-4, 2e-4
#: The values that a first derivative costs along each axis.
STENCIL = 4
#: A step is too long if the stencil's two second-order estimates differ by this share of the largest slope.
#: It is then divided by eight, up to this many times.
_ROUGH, _REFINEMENTS = 1e-4, 6
#: The weight at which a slope that changes by a tenth within one step counts as such a difference.
_BEND = 40 * _ROUGH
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

    def slopes(self, fun: Batched, u: Array, step: float = FIRST_STEP, noise: Array | float = 0.0) -> Array:
        """Return the central differences (J, p, r) of `fun` along every axis, of fourth order.

        Second order would cost half as much, but its rounding noise is a hundred times larger, and on
        an ill-conditioned problem that noise stalls the integrator's error control. A step is shortened
        where the function bends within it, or is not defined at its end. `noise` is the rounding error
        of a function whose terms cancel.
        """
        frame, mixing = self._aligned or (self, None)
        slopes = np.ascontiguousarray(frame._refined(fun, u, step, noise)[0].transpose(1, 2, 0))
        return slopes if mixing is None else slopes @ mixing.T

    @cached_property
    def _aligned(self) -> tuple[Frame, Array] | None:
        """Return the same space with axes that each move as few unknowns as it can, and M with basis = M @ axes.

        Along a mixed axis, the error of a sensitive unknown's derivative would drown that of a gentle one.
        """
        if self.is_diagonal or self.rank > len(self.origin):
            return None
        pivots = linalg.qr(self.basis / self.spread, mode="r", pivoting=True)[1][: self.rank]
        mixing = (self.basis / self.spread)[:, pivots]
        axes = np.linalg.solve(mixing, self.basis)
        axes[:, pivots] = np.diag(self.spread[pivots])
        return Frame(self.origin, axes, self.spread), mixing

    def _refined(self, fun: Batched, u: Array, step: float, noise: Array | float) -> tuple[Array, Array]:
        """Return the slopes (r, J, p), and the share (r, J, 1) of the usual step that they needed."""
        h = usual = step * self.lengths(u).T[:, :, None]
        for retries_left in range(_REFINEMENTS, -1, -1):
            try:
                slopes, gaps = self._differences(fun, u, h, noise)
                break
            except BadValue:
                if not retries_left:
                    raise
                h = h / 8
        # A value that is rough along one axis is refined along all, since a gentle axis can hide the same fault.
        needed, rough = h, np.asarray(~(gaps <= _ROUGH).all(axis=0))
        for _ in range(_REFINEMENTS):
            if not rough.any():
                break
            h = np.where(rough.any(axis=1, keepdims=True), h / 8, h)
            finer, gaps = self._differences(fun, u, h, 0.0)
            # Noise never converges, so it never replaces the first estimate.
            converged = rough & (gaps <= _ROUGH).all(axis=0) & finer.any(axis=0)
            slopes, rough = np.where(converged, finer, slopes), rough & ~converged
            needed = np.where(converged.any(axis=1, keepdims=True), h, needed)
        return slopes, needed / usual

    def _differences(self, fun: Batched, u: Array, h: Array, noise: Array | float) -> tuple[Array, Array]:
        """Return the slopes (r, J, p) for the steps h, and the relative gap between their two estimates."""
        width = max(1, _BATCH_FLOATS // (STENCIL * u.size))
        parts = []
        for start in range(0, self.rank, width):
            which = slice(start, start + width)
            moves = h[which] * self.axes(which)[:, None]
            ahead, behind = _both_sides(fun, u, np.concatenate([moves, 2 * moves]))
            near, far = np.split(ahead - behind, 2)
            # The odd part's estimates can agree by chance at a long step, but the even part is then large.
            gap = np.maximum(3 * np.abs(2 * near - far), _BEND * np.abs(np.subtract(*np.split(ahead + behind, 2))))
            gap = np.maximum(gap - 300 * (noise + EPS * np.abs(ahead[: len(near)])), 0.0)
            parts.append(np.stack([8 * near - far, gap]) / (12 * h[which]))
        slopes, gaps = np.concatenate(parts, axis=1)
        return slopes, gaps / np.fmax.reduce(np.abs(slopes), axis=(0, 1), initial=1e-300)

    def curvatures(self, fun: Batched, u: Array, noise: Array | float = 0.0, weights: Array | None = None) -> Array:
        """Return the second differences (J, p, r, r) of `fun`, from r(r + 1) values beyond its slopes'.

        With `weights` (J, p), each member's values are summed with them first, and p is one.
        """
        frame, mixing = self._aligned or (self, None)
        curvatures = frame._second_differences(fun, u, noise, weights)
        return curvatures if mixing is None else mixing @ curvatures @ mixing.T

    def _second_differences(self, fun: Batched, u: Array, noise: Array | float, weights: Array | None) -> Array:
        h = _SECOND_STEP * self.lengths(u, least=1.0).T[:, :, None] * self._refined(fun, u, FIRST_STEP, noise)[1]
        moves = h * self.axes(slice(None))[:, None]
        summed = fun if weights is None else lambda stack: np.vecdot(fun(stack), weights)[:, :, None]
        twice_centre = 2 * summed(u[None])
        bends = np.add(*_both_sides(summed, u, moves)) - twice_centre
        result = np.empty((self.rank, *bends.shape))
        for i in range(self.rank):
            result[i, i] = bends[i] / h[i] ** 2
            if i:
                mixed = np.add(*_both_sides(summed, u, moves[:i] + moves[i])) - twice_centre
                result[i, :i] = result[:i, i] = (mixed - bends[:i] - bends[i]) / (2 * h[:i] * h[i])
        return result.transpose(2, 3, 0, 1)


def _both_sides(fun: Batched, u: Array, moves: Array) -> tuple[Array, Array]:
    values = fun(np.concatenate([u + moves, u - moves]))
    return values[: len(moves)], values[len(moves) :]


def typical_spread(u: Array) -> Array:
    """Return each unknown's standard deviation, or its size (else one) where it does not vary."""
    spread, size = u.std(axis=0), np.abs(u).max(axis=0)
    return np.where(spread > 16 * EPS * size, spread, np.where(size > 0, size, 1.0))
