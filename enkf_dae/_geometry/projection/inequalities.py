"""A feasible set with inequalities, and damped steps of least norm into it."""

from dataclasses import replace

import numpy as np

from ..._basics import CLEAR, Array, listed
from ..._basics.algebra import along
from ..._basics.polyhedra.nearest_point import Contact, Flat, Polyhedra
from ..._basics.polyhedra.normals import Normals
from ..._constraints.declared import Group
from ..._constraints.inequalities import Inequalities
from ..._constraints.rows import Stack
from ..._space.frame import Frame
from ..newton import STEPS
from .search import Linearized, Unmet, descend

#: Where the linearised rows contradict each other, a step aims to remove only these shares of the violations.
_SHARES = (0.3, 0.03, 1e-3)
#: A member is drawn back for as long as that cuts its distance from its sample to this share.
_NEARER = 1 - 1e-6


class InequalitySet:
    """The equalities, and then the inequalities, in a frame. A `margin` (J, inequalities) is added to the latter."""

    def __init__(self, equalities: Group, inequalities: Group, frame: Frame, member: Array) -> None:
        self._held, self.inequalities = Stack.of(equalities, frame, member), Inequalities(inequalities, frame, member)
        # A member on a row through zero still carries the rounding error of its move there, of about one unit.
        flat = self.inequalities.flat
        self.inequalities.flat = Flat(flat.normals, flat.offsets, flat.terms + flat.lengths)
        self._curved = np.append(~self._held.linear, np.ones(self.inequalities.curved.count, bool))
        self._flat = np.arange(len(self.inequalities.flat.offsets))
        self._count = self._held.count + self.inequalities.count
        self.is_curved = bool(self._curved.any())

    def onto_plane(self, x: Array) -> Array:
        x, contact = self._onto_flat_rows(x, None)
        for j in np.flatnonzero(contact.blocked)[:1]:
            # Equalities are always active, so those that play no part are found by leaving each constraint out.
            raise Unmet(f"no point meets {self._named(self._culprits(x[[j]], contact.columns[contact.active[j]]))}")
        return x

    def descend(self, x: Array, margins: Array | None = None, guess: Contact | None = None) -> tuple[Array, np.ndarray]:
        guessed = np.arange(len(x))

        def linearized(x: Array, left: np.ndarray) -> Linearized:
            own = None if margins is None else margins[left]
            polyhedra = self._at(x[left], own)
            violations, rounding = polyhedra.violations()

            def steps(_: np.ndarray) -> Array:
                nonlocal guess, guessed
                guess, guessed = self._steps(polyhedra, guess and guess.of(np.isin(guessed, left))), left
                return np.where(guess.blocked[:, None], 0.0, guess.v)

            def trial(step: Array) -> tuple[Array, Array]:
                ends = polyhedra.x + step
                beyond = np.maximum(self.inequalities.values(ends) + (0.0 if own is None else own), 0.0)
                return ends, np.hstack([self._held.values(ends), beyond])

            return Linearized(violations, rounding, CLEAR * rounding, self._lengths(polyhedra), steps, trial)

        return descend(linearized, x)

    def drawn_back(self, x: Array, samples: Array) -> Array:
        """Draw feasible members towards their samples. Newton's method may overshoot, or join them in a corner."""
        x, left = x.copy(), np.arange(len(x))
        for _ in range(STEPS if self.is_curved else 0):
            contact = self._at(x[left], None).nearest(samples[left] - x[left])
            trial, met = self.descend(x[left] + np.where(contact.blocked[:, None], 0.0, contact.v), guess=contact)
            before, after = (np.linalg.norm(end - samples[left], axis=1) for end in (x[left], trial))
            closer = met & (after < before)
            x[left[closer]] = trial[closer]
            if not len(left := left[closer & (after < _NEARER * before)]):
                break
        return x

    def tightened(self, x: Array, margins: Array) -> tuple[Array, np.ndarray, np.ndarray]:
        """Move members in by the margins. Return them, which got there, and which rows held the others up."""
        moved, contact = self._onto_flat_rows(x, margins)
        blamed, met = contact.spread(contact.active, self._count), ~contact.blocked
        tried = np.flatnonzero(met)
        if len(tried):
            moved[tried], met[tried] = self.descend(moved[tried], margins[tried], contact.of(tried))
        if len(stuck := tried[~met[tried]]):
            blamed[stuck] = self._in_the_way(moved[stuck], margins[stuck])
        return moved, met, blamed[:, self._held.count :]

    def distances(self, x: Array) -> Array:
        polyhedra = self._at(x, None)
        return polyhedra.violations()[0] / self._lengths(polyhedra)

    def complaint(self, x: Array, member: int) -> str:
        x = x[[member]]
        polyhedra = self._at(x, None)
        gaps = -polyhedra.excess(np.zeros_like(x), self._flat)[0] / self._lengths(polyhedra)
        rows = np.flatnonzero(self._in_the_way(x, None) & ~(gaps > self.distances(x).max()))
        return f"no point was found that meets {self._named(rows)}, for member {member}"

    def _at(self, x: Array, margins: Array | None, curved: bool = True) -> Polyhedra:
        """Linearise the rows. Unless `curved`, no function is run, and only the linear rows are not zero."""
        values, normals = np.zeros((len(x), len(self._curved))), np.zeros((len(x), len(self._curved), x.shape[1]))
        blocks = [
            b for i, b in enumerate(self._held.blocks) if curved or self._held.linear[self._held.owners == i].all()
        ]
        rows = Stack([*blocks, *(self.inequalities.curved.blocks if curved else ())])
        chosen = curved | ~self._curved
        values[:, chosen], normals[:, chosen] = rows.evaluate(x)
        terms = along(np.abs(normals), np.abs(x) + 1)
        if margins is not None:
            own, margins = np.split(margins, [self.inequalities.curved.count], axis=1)
            values[:, self._held.count :] += curved * own
        return Polyhedra(x, values, normals, terms, self._held.count, self.inequalities.flat, margins=margins)

    def _onto_flat_rows(self, x: Array, margins: Array | None) -> tuple[Array, Contact]:
        contact = self._at(x, margins, curved=False).nearest(np.zeros_like(x))
        return x + contact.v, contact

    @staticmethod
    def _lengths(polyhedra: Polyhedra) -> Array:
        return Normals(polyhedra.normals, polyhedra.flat.normals).lengths()

    def _steps(self, polyhedra: Polyhedra, guess: Contact | None) -> Contact:
        rest, values = np.zeros_like(polyhedra.x), polyhedra.values
        contact = polyhedra.nearest(rest, guess=guess)
        eased = self._curved & ((values > 0) | (np.arange(len(self._curved)) < self._held.count))
        for share in _SHARES:
            if contact.blocked.any():
                values = np.where(eased & contact.blocked[:, None], share * polyhedra.values, values)
                contact = replace(polyhedra, values=values).nearest(rest, guess=contact)
        return contact

    def _in_the_way(self, x: Array, margins: Array | None) -> np.ndarray:
        """Tell which rows (J, all) members fail, or would meet in a step that mends those."""
        polyhedra = self._at(x, margins)
        (violations, rounding), contact = polyhedra.violations(), polyhedra.nearest(np.zeros_like(x))
        return ~(violations <= CLEAR * rounding) | contact.spread(contact.active, self._count)

    def _culprits(self, x: Array, rows: np.ndarray) -> np.ndarray:
        polyhedra, kept = self._at(x, None, curved=False), ~self._curved
        for owner in range(len(self._held.blocks)):
            without = kept.copy()
            without[: self._held.count] &= self._held.owners != owner
            trial = replace(polyhedra, values=polyhedra.values * without, normals=polyhedra.normals * without[:, None])
            contact = trial.nearest(np.zeros_like(x))
            if contact.blocked[0]:
                kept, rows = without, contact.columns[contact.active[0]]
        return rows[np.append(kept, np.ones(len(self._flat), bool))[rows]]

    def _named(self, rows: np.ndarray) -> str:
        count = self._held.count
        return listed(
            [self._held.describe(i) if i < count else self.inequalities.describe(i - count) for i in rows], " and "
        )
