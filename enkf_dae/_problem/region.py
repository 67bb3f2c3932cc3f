"""The feasible region within the ensemble's span: the equalities that need a multiplier, then the inequalities."""

from __future__ import annotations

import numpy as np

from .._basics.checks import Array
from .._basics.polyhedra import Flat, Polyhedra
from .._basics.rounding import ACCUMULATED, CLEAR, EPS
from .._space.span import Span
from .active import PROJECTION_STEPS, SAMPLED_MEMBERS, ActiveRows
from .calls import require_finite
from .inequalities import Inequalities
from .problem import Problem
from .row_choice import RowNoise
from .rows import CallableRows

#: The error that differences add to a normal may be this many times its estimate.
_BLUR_MARGIN = 10


class Region:
    """Its rows are the `equalities`, the curved inequalities, which make up the members' `own`, and the flat ones.

    Attributes
    ----------
    rows : ActiveRows
    walls : Inequalities
    equalities, own, count : int
    terms, blur : (own,) array
        The size of what sums to each value, and the error in each normal.
    """

    def __init__(self, problem: Problem, span: Span, rows: ActiveRows) -> None:
        frame = span.frame
        u = frame.members(span.x0[:SAMPLED_MEMBERS])
        noise = RowNoise.measure(problem.inequalities, frame, u)
        self.rows, self.walls = rows, Inequalities(problem.inequalities, frame, u[0], noise.by_constraint)
        self.equalities, self.own = rows.count, rows.count + self.walls.curved.count
        self.count, linear = rows.count + self.walls.count, self.walls.stated.linear
        self.terms = np.append(rows.reach * rows.lengths, noise.terms[~linear])
        blur = np.vstack([rows.blur * rows.lengths[:, None], noise.blur[~linear]])
        self.blur = _BLUR_MARGIN * (np.linalg.norm(blur, axis=1) + EPS * self.terms)
        sizes = np.append(noise.terms[linear], (np.abs(frame.origin) + frame.spread)[self.walls.unknowns])
        self.flat = _without_level_rows(self.walls.flat, CLEAR * EPS * sizes)
        self.has_functions = rows.has_functions or any(isinstance(b, CallableRows) for b in self.walls.curved.blocks)

    def linearized(self, x: Array, held: tuple[Array, Array] | None = None) -> Polyhedra:
        """Linearise the rows at x. `held` are the equalities' values and normals, if known. Raises BadValue."""
        values, normals = held or self.rows.evaluate(x)
        if self.walls.curved.count:
            more = [require_finite(part, "an inequality") for part in self.walls.curved.evaluate(x)]
            values, normals = np.hstack([values, more[0]]), np.concatenate([normals, more[1]], axis=1)
        return Polyhedra(x, values, normals, self.terms, self.equalities, self.flat, blur=self.blur)

    def hessians(self, x: Array) -> Array:
        """Return those of the own rows. The first axis has length one if all members share them."""
        parts = self.rows.hessians(x), self.walls.curved.hessians(x)
        members = max(map(len, parts))
        return np.concatenate([np.broadcast_to(part, (members, *part.shape[1:])) for part in parts], axis=1)

    def violations(self, x: Array) -> Array:
        """Return each member's largest value of an inequality, or zero."""
        values = np.hstack([self.walls.curved.values(x), self.flat.values(x, self.flat.broken(x))])
        return values.max(axis=1, initial=0.0)

    def project(self, x: Array) -> Array | None:
        """Return the nearby feasible state, or None if Newton's method finds none."""
        held = self.rows.project(x)
        if held is not None and not self.violations(held).any():
            return held
        previous, rounding, contact = np.inf, EPS * (np.abs(x).max() + self.rows.reach.max(initial=0.0)), None
        for _ in range(PROJECTION_STEPS):
            contact = self.linearized(x).nearest(np.zeros_like(x), guess=contact)
            size = np.abs(contact.v).max()
            if contact.blocked.any() or not np.isfinite(size):
                break
            x = x + contact.v
            if size <= rounding or previous / 2 < size <= ACCUMULATED * rounding or not self.own:
                return x
            previous = size
        return None

    def describe(self, row: int) -> str:
        """Name a row for a message."""
        if row < self.equalities:
            return self.rows.every.describe(self.rows.index[row])
        return self.walls.describe(row - self.equalities)


def _without_level_rows(flat: Flat, noise: Array) -> Flat:
    """Keep a row whose slope in the span is rounding error from ever acting. It holds by itself."""
    level = flat.lengths <= noise
    return Flat(np.where(level[:, None], 0.0, flat.normals), np.where(level, -1.0, flat.offsets), flat.terms)
