"""Affine coordinates for the unknowns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from .._basics import EPS, Array
from .._basics.algebra import times_columns
from .box import Box

#: A smaller spread, relative to an unknown's size, is the rounding error of a constant.
_CONSTANT = 16 * EPS
#: A function is taken to bend over no fewer spreads than this, even where the unknown is near zero.
_LEAST_LENGTH = 0.2
#: Far from zero, that length grows only like this power of the distance.
_FAR_POWER = 0.2
#: With this factor, far means beyond about 18 spreads.
_FAR_FACTOR = 10
#: It is at most this many times the room between an unknown's bounds, so that every stencil fits in that.
_ROOMS = 10


@dataclass(frozen=True)
class Frame:
    """The map ``u = origin + x @ basis`` from r coordinates to d unknowns.

    Attributes
    ----------
    origin : (d,) array
    basis : (r, d) array, or (d,) array for a diagonal map
    spread : (d,) array
        A positive typical variation of each unknown.
    step_share : float
        A factor on the steps of first differences.
    box : Box or None
        Bounds that no member and no difference leaves.
    """

    origin: Array
    basis: Array
    spread: Array
    step_share: float = 1.0
    box: Box | None = None

    @classmethod
    def scaling(cls, spread: Array) -> "Frame":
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
        return u if self.box is None else self.box.clip(u)

    def within(self, box: Box | None) -> "Frame":
        """Return the frame with these bounds."""
        return self if box is self.box else replace(self, box=box)

    def pull(self, jacobian: Any) -> Array:
        """Turn a derivative by the unknowns (p, d) into one by the coordinates (p, r)."""
        if not self.is_diagonal:
            return times_columns(jacobian, self.basis.T)
        if isinstance(jacobian, np.ndarray):
            return jacobian * self.basis
        return times_columns(
            jacobian, np.diag(self.basis) if isinstance(jacobian, LinearOperator) else sparse.diags_array(self.basis)
        )

    def axes(self, which: Any) -> Array:
        """Return some of the basis vectors as rows."""
        if not self.is_diagonal:
            return self.basis[which]
        index = np.arange(self.rank)[which]
        return (index[:, None] == np.arange(self.rank)) * self.basis

    @cached_property
    def _relative_axes(self) -> Array:
        return (self.basis / self.spread) ** 2

    def lengths(self, u: Array, least: float = _LEAST_LENGTH) -> Array:
        """Return the distance (J, r) along each axis over which a function may be expected to bend.

        An unknown's own size is the usual guess. It is at least `least` spreads, for unknowns
        near zero, and damped for unknowns that are far larger than their spread.
        """
        size = np.abs(u) / self.spread
        lengths = np.maximum(least, np.minimum(size, _FAR_FACTOR * size**_FAR_POWER))
        if self.box is not None:
            room = (self.box.upper - self.box.lower) / self.spread
            lengths = np.minimum(lengths, np.where(room > 0, _ROOMS * room, np.inf))
        weights, axes = lengths**-2.0, self._relative_axes
        bends = weights * axes if self.is_diagonal else weights @ axes.T
        # The axis of a fixed unknown is zero, and any length will do.
        return np.where(bends > 0, bends, 1.0) ** -0.5

    @cached_property
    def aligned(self) -> "tuple[Frame, Array] | None":
        """Return the same space with axes that each move as few unknowns as it can, and M with basis = M @ axes.

        Along a mixed axis, the error of a sensitive unknown's derivative would drown that of a gentle one.
        """
        if self.is_diagonal or self.rank > len(self.origin):
            return None
        pivots = linalg.qr(self.basis / self.spread, mode="r", pivoting=True)[1][: self.rank]
        mixing = (self.basis / self.spread)[:, pivots]
        axes = np.linalg.solve(mixing, self.basis)
        axes[:, pivots] = np.diag(self.spread[pivots])
        return replace(self, basis=axes), mixing


def typical_spread(u: Array) -> Array:
    """Return each unknown's standard deviation, or its size (else one) where it does not vary."""
    spread, size = u.std(axis=0), np.abs(u).max(axis=0)
    return np.where(spread > _CONSTANT * size, spread, np.where(size > 0, size, 1.0))
