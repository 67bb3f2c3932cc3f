"""The feasible set within the ensemble's span: the equalities that need a multiplier, then the inequalities."""

from functools import cached_property

import numpy as np

from .._basics import CLEAR, EPS, TINY, Array
from .._basics.calls import require_finite
from .._basics.polyhedra.nearest_point import Contact, Flat, Polyhedra
from .._constraints.declared import Group
from .._constraints.inequalities import Inequalities
from .._constraints.rows import CallableRows
from .._space.span import Span
from .active import SAMPLED_MEMBERS, ActiveRows
from .newton import NEARBY_STEPS, Correction, newton
from .row_choice import RowRounding

#: The error that differences add to a normal may be this many times its estimate.
_BLUR_MARGIN = 10


class FeasibleSet:
    """Its rows are the `equalities`, the curved inequalities, which make up the members' `own`, and the flat ones.

    Attributes
    ----------
    rows : ActiveRows
    inequalities : Inequalities
    equalities, own, count : int
    terms, blur : (own,) array
        The size of what sums to each value, and the error in each normal.
    """

    def __init__(self, group: Group, span: Span, rows: ActiveRows) -> None:
        frame, self._start = span.frame, span.x0[:SAMPLED_MEMBERS]
        u = frame.members(self._start)
        rounding = RowRounding.measure(group, frame, u)
        self.rows, self.inequalities = rows, Inequalities(group, frame, u[0], rounding.by_constraint)
        self.equalities, self.own = rows.count, rows.count + self.inequalities.curved.count
        self.count, linear = rows.count + self.inequalities.count, self.inequalities.declared.linear
        self.terms = np.append(rows.reach * rows.lengths, rounding.terms[~linear])
        blur = np.vstack([rows.blur * rows.lengths[:, None], rounding.blur[~linear]])
        self.blur = _BLUR_MARGIN * (np.linalg.norm(blur, axis=1) + EPS * self.terms)
        sizes = np.append(rounding.terms[linear], (np.abs(frame.origin) + frame.spread)[self.inequalities.unknowns])
        self.flat = _without_level_rows(self.inequalities.flat, CLEAR * EPS * sizes)
        self.has_functions = rows.has_functions or any(
            isinstance(b, CallableRows) for b in self.inequalities.curved.blocks
        )

    @cached_property
    def lengths(self) -> Array:
        """The typical length of each own row's normal: the longest at the start."""
        lengths = np.linalg.norm(self.evaluate(self._start)[1], axis=2).max(axis=0)
        return np.where(lengths > 0, lengths, 1.0)

    @property
    def reach(self) -> Array:
        """The distance in x whose rounding error equals that of each own row."""
        return self.terms / self.lengths

    def evaluate(self, x: Array, held: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """Return the own rows' values and normals. `held` are those of the equalities, if known. Raises BadValue."""
        values, normals = held or self.rows.evaluate(x)
        if self.inequalities.curved.count:
            more = [require_finite(part, "an inequality") for part in self.inequalities.curved.evaluate(x)]
            values, normals = np.hstack([values, more[0]]), np.concatenate([normals, more[1]], axis=1)
        return values, normals

    def linearized(self, x: Array, held: tuple[Array, Array] | None = None) -> Polyhedra:
        return Polyhedra(x, *self.evaluate(x, held), self.terms, self.equalities, self.flat, blur=self.blur)

    def hessians(self, x: Array) -> Array:
        """Return those of the own rows. The first axis has length one if all members share them."""
        parts = self.rows.hessians(x), self.inequalities.curved.hessians(x)
        members = max(map(len, parts))
        return np.concatenate([np.broadcast_to(part, (members, *part.shape[1:])) for part in parts], axis=1)

    def violations(self, x: Array) -> Array:
        """Return each member's largest value of an inequality, or zero."""
        values = np.hstack([self.inequalities.curved.values(x), self.flat.values(x, self.flat.broken(x))])
        return values.max(axis=1, initial=0.0)

    def project(self, x: Array) -> Array | None:
        """Return the nearby feasible state, or None if Newton's method finds none."""
        held = self.rows.project(x)
        if held is not None and not self.violations(held).any():
            return held
        rows = self.restored(x)
        return None if rows is None else rows.x

    def restored(self, x: Array, factor: Array | None = None, guess: Contact | None = None) -> Polyhedra | None:
        """Return the rows at a feasible state near x, in the metric of a `factor`, or None. Raises BadValue."""
        rows, contact = None, guess

        def correct(x: Array, _: np.ndarray) -> Correction:
            nonlocal rows, contact
            rows = self.linearized(x)
            violations, rounding = rows.violations()
            if (worst := np.array((violations / (rounding + TINY)).max(initial=0.0))) <= 1:
                return Correction(x, worst, 1.0)
            contact = rows.nearest(np.zeros_like(x), factor, contact, eager=guess is not None)
            blocked = contact.blocked.any() and worst > CLEAR
            return Correction(
                x + np.where(contact.blocked[:, None], 0.0, contact.v), worst * (np.nan if blocked else 1), 1.0, CLEAR
            )

        return rows if newton(correct, x, steps=NEARBY_STEPS, contraction=CLEAR)[1].all() else None

    def describe(self, row: int) -> str:
        """Name a row for a message."""
        if row < self.equalities:
            return self.rows.describe(row)
        return self.inequalities.describe(row - self.equalities)


def _without_level_rows(flat: Flat, rounding: Array) -> Flat:
    """Keep a row whose slope in the span is rounding error from ever acting. It holds by itself."""
    level = flat.lengths <= rounding
    return Flat(np.where(level[:, None], 0.0, flat.normals), np.where(level, -1.0, flat.offsets), flat.terms)
