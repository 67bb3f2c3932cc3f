"""A feasible set with inequalities, and damped steps of least norm into it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._basics.algebra import along
from .._basics.checks import Array
from .._basics.normals import Normals
from .._basics.polyhedra import Contact, Flat, Polyhedra
from .._space.frame import Frame
from .constraints import Group
from .inequalities import Inequalities, listed
from .projection import Unmet
from .rows import Stack

#: The most steps, and the most halvings of one.
_ITERATIONS, _HALVINGS = 60, 20
#: Where the linearised rows contradict each other, a step aims to remove only these shares of the violations.
_SHARES = (0.3, 0.03, 1e-3)
#: A member is drawn back for as long as that cuts its distance from its sample to this share.
_NEARER = 1 - 1e-6
#: A violation within this many rounding errors counts as zero once it stops improving.
_ACCEPTED = 1e3


class Volume:
    """The equalities, and then the inequalities, in a frame. A `margin` (J, inequalities) is added to the latter."""

    def __init__(self, equalities: Group, inequalities: Group, frame: Frame, member: Array) -> None:
        self._held, self.walls = Stack.of(equalities, frame, member), Inequalities(inequalities, frame, member)
        # A member on a row through zero still carries the rounding error of its move there, of about one unit.
        flat = self.walls.flat
        self.walls.flat = Flat(flat.normals, flat.offsets, flat.terms + flat.lengths)
        self._curved = np.append(~self._held.linear, np.ones(self.walls.curved.count, bool))
        self._flat = np.arange(len(self.walls.flat.offsets))
        self._count = self._held.count + self.walls.count
        self.is_curved = bool(self._curved.any())

    def onto_plane(self, x: Array) -> Array:
        x, contact = self._onto_flat_rows(x, None)
        for j in np.flatnonzero(contact.blocked)[:1]:
            # Equalities are always active, so those that play no part are found by leaving each constraint out.
            raise Unmet(f"no point meets {self._named(self._culprits(x[[j]], contact.columns[contact.active[j]]))}")
        return x

    def descend(self, x: Array, margins: Array | None = None, guess: Contact | None = None) -> tuple[Array, np.ndarray]:
        x, met, left = x.copy(), np.zeros(len(x), bool), np.arange(len(x))
        for _ in range(_ITERATIONS):
            own = None if margins is None else margins[left]
            polyhedra = self._at(x[left], own)
            violations, noise = self._violations(polyhedra)
            met[left] = (violations <= _ACCEPTED * noise).all(axis=1)
            moving = np.asarray((violations > noise).any(axis=1) & np.isfinite(violations + noise).all(axis=1))
            if not moving.any():
                break
            contact = self._steps(polyhedra, guess)
            x[left], moved = self._search(polyhedra, own, contact, violations, moving, met[left])
            left, guess = left[moved], contact.of(moved)
            if not len(left):
                break
        return x, met

    def drawn_back(self, x: Array, samples: Array) -> Array:
        """Draw feasible members towards their samples. Newton's method may overshoot, or join them in a corner."""
        x, left = x.copy(), np.arange(len(x))
        for _ in range(_ITERATIONS if self.is_curved else 0):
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
        return self._violations(polyhedra)[0] / self._lengths(polyhedra)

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
        rows = Stack([*blocks, *(self.walls.curved.blocks if curved else ())])
        chosen = curved | ~self._curved
        values[:, chosen], normals[:, chosen] = rows.evaluate(x)
        terms = along(np.abs(normals), np.abs(x) + 1)
        if margins is not None:
            own, margins = np.split(margins, [self.walls.curved.count], axis=1)
            values[:, self._held.count :] += curved * own
        return Polyhedra(x, values, normals, terms, self._held.count, self.walls.flat, margins=margins)

    def _onto_flat_rows(self, x: Array, margins: Array | None) -> tuple[Array, Contact]:
        contact = self._at(x, margins, curved=False).nearest(np.zeros_like(x))
        return x + contact.v, contact

    @staticmethod
    def _lengths(polyhedra: Polyhedra) -> Array:
        return Normals(polyhedra.normals, polyhedra.flat.normals).lengths()

    def _violations(self, polyhedra: Polyhedra) -> tuple[Array, Array]:
        excess, noise = polyhedra.excess(np.zeros_like(polyhedra.x), self._flat)
        excess[:, : self._held.count] = np.abs(excess[:, : self._held.count])
        return np.maximum(excess, 0.0), noise

    def _steps(self, polyhedra: Polyhedra, guess: Contact | None) -> Contact:
        rest, values = np.zeros_like(polyhedra.x), polyhedra.values
        contact = polyhedra.nearest(rest, guess=guess)
        eased = self._curved & ((values > 0) | (np.arange(len(self._curved)) < self._held.count))
        for share in _SHARES:
            if contact.blocked.any():
                values = np.where(eased & contact.blocked[:, None], share * polyhedra.values, values)
                contact = replace(polyhedra, values=values).nearest(rest, guess=contact)
        return contact

    def _search(
        self,
        polyhedra: Polyhedra,
        margins: Array | None,
        contact: Contact,
        violations: Array,
        moving: np.ndarray,
        met: np.ndarray,
    ) -> tuple[Array, np.ndarray]:
        """Halve each member's step until it brings the member closer. Return the members that moved."""
        x, step = polyhedra.x.copy(), np.where(contact.blocked[:, None], 0.0, contact.v)
        lengths = self._lengths(polyhedra)
        before, waiting = np.linalg.norm(violations / lengths, axis=1), moving & step.any(axis=1)
        moved = np.zeros_like(moving)
        for _ in range(_HALVINGS):
            if not waiting.any():
                break
            trial = x + waiting[:, None] * step
            walls = np.maximum(self.walls.values(trial) + (0.0 if margins is None else margins), 0.0)
            closer = waiting & (np.linalg.norm(np.hstack([self._held.values(trial), walls]) / lengths, axis=1) < before)
            x[closer], moved, waiting, step = trial[closer], moved | closer, waiting & ~closer & ~met, step / 2
        return x, moved

    def _in_the_way(self, x: Array, margins: Array | None) -> np.ndarray:
        """Tell which rows (J, all) members fail, or would meet in a step that mends those."""
        polyhedra = self._at(x, margins)
        (violations, noise), contact = self._violations(polyhedra), polyhedra.nearest(np.zeros_like(x))
        return ~(violations <= _ACCEPTED * noise) | contact.spread(contact.active, self._count)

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
        return listed([self._held.describe(i) if i < count else self.walls.describe(i - count) for i in rows])
