"""Coordinates in the affine span of the initial ensemble, which the members never leave."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from .._basics import EPS, MEMBER_ROUNDING, SINGLE_PRECISION, Array, require_memory
from .._basics.algebra import unit_rows, upper_factor
from .frame import Frame, typical_spread

#: A direction must be this many times wider than the move onto the constraints, which could have made it.
_MOVE_MARGIN = 4
#: An unknown whose spread is a smaller share of its size does not set the noise level of the others.
_NEARLY_CONSTANT = 1e-4


@dataclass(frozen=True)
class Span:
    """A frame of the span, and the initial members x0 (J, r) in it.

    Every coordinate has mean zero and variance one at the start. They need not be uncorrelated.
    """

    frame: Frame
    x0: Array
    #: Whether the axes are all the unknowns, in units that need not be the members' own spread.
    is_whole: bool = False

    @classmethod
    def of(cls, u: Array, given: Array) -> "Span":
        """Find the principal axes of the members u, which are `given` moved onto the constraints."""
        origin = u[0] + (u - u[0]).mean(axis=0)
        deviations = u - origin
        spread, size = typical_spread(u), np.abs(u).max(axis=0)
        # Each unknown carries noise from rounding, and from the move onto the constraints. One that is nearly
        # constant gets a unit above its spread, just large enough that its noise is no worse than the others'.
        own = MEMBER_ROUNDING * size + _MOVE_MARGIN * np.sqrt(np.mean((u - given) ** 2, axis=0))
        level = (own / np.maximum(spread, _NEARLY_CONSTANT * size)).max()
        units = np.maximum(spread, own / max(level, EPS)) * np.sqrt(len(u))
        rounding = MEMBER_ROUNDING * np.sqrt(len(u)) * np.linalg.norm(size / units)
        rounding += _MOVE_MARGIN * np.linalg.norm((u - given) / units)
        scaled = deviations / units
        if u.shape[1] > len(u):
            scaled = upper_factor(scaled.T).T
        vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
        rank = min(int((values > rounding).sum()), len(u) - 1)
        if not rank:
            return cls._point(u)
        x0 = np.sqrt(len(u)) * vectors[:, :rank]
        return cls(Frame(origin, (x0.T / len(u)) @ deviations, spread), x0)

    @classmethod
    def whole(cls, u: Array, units: Array, fixed: np.ndarray, cure: str = "Use fewer members.") -> "Span":
        """Return the space of the unknowns that are not `fixed`, each in the larger of its spread and `units`."""
        require_memory(8.0 * len(units) ** 2, "Work in the whole space", cure)
        origin, units = u[0] + (u - u[0]).mean(axis=0), np.maximum(u.std(axis=0), units)
        return cls(
            Frame(origin, np.diag(units)[~fixed], units), ((u - origin) / units)[:, ~fixed].copy(), is_whole=True
        )

    def aligned(self) -> "Span":
        """Return the same span in axes that each move as few unknowns as they can, by one spread."""
        if self.frame.aligned is None:
            return self
        frame, mixing = self.frame.aligned
        return Span(frame, self.x0 @ mixing, self.is_whole)

    def within(self, normals: Array) -> "Span":
        """Return the part of a whole space that is orthogonal to these normals (m, r)."""
        axes = linalg.null_space(unit_rows(normals))
        return self.transformed(axes, axes.T)

    @classmethod
    def _point(cls, u: Array) -> "Span":
        """Return a line through members that are identical, which serves to hold them where they are."""
        spread = typical_spread(u)
        return cls(Frame(u[0], spread[None], spread), np.zeros((len(u), 1)))

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each unknown can move."""
        return np.asarray(np.abs(self.frame.basis).max(axis=0) > SINGLE_PRECISION * self.frame.spread)

    def transformed(self, forward: Array, inverse: Array) -> "Span":
        """Return the same span in the coordinates ``x @ forward``."""
        return Span(replace(self.frame, basis=inverse @ self.frame.basis), self.x0 @ forward, self.is_whole)

    def completed(self) -> "Span":
        """Add the axes outside the span, along which the members do not differ yet."""
        frame = self.frame
        require_memory(4.0 * len(frame.origin) ** 2, "A perturbation that leaves the span", "Use fewer unknowns.")
        scaled = frame.basis / frame.spread
        others = linalg.qr(scaled.T)[0][:, frame.rank :].T * frame.spread
        x0 = np.pad(self.x0, ((0, 0), (0, len(others))))
        return Span(replace(frame, basis=np.vstack([frame.basis, others])), x0)

    @cached_property
    def dual(self) -> Array:
        """The (d, r) matrix that takes displacements of the unknowns to coordinates."""
        q, triangle = np.linalg.qr((self.frame.basis / self.frame.spread).T)
        return linalg.solve_triangular(triangle, q.T).T / self.frame.spread[:, None]

    def coordinates(self, u: Array) -> Array:
        """Return the coordinates of members that lie in the span."""
        return (u - self.frame.origin) @ self.dual

    def error_units(self) -> Array:
        """Return the error in each coordinate that counts as one initial spread.

        Integrators average errors over the coordinates. Axes that carry more than their share of the
        ensemble's variance get a smaller unit, so the average also bounds the error in the unknowns.
        """
        shares = ((self.frame.basis / self.frame.spread) ** 2).sum(axis=1)
        return np.maximum(1.0, shares / shares.mean()) ** -0.5

    def tolerances(self, atol: Array) -> Array:
        """Return the error in each coordinate that keeps every unknown within `atol` (d,)."""
        return 1 / (np.abs(self.frame.basis) / atol).max(axis=1) / np.sqrt(self.frame.rank)
