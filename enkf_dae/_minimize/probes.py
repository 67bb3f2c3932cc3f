"""Slopes of the residual from members that are placed around a centre, within the bounds, and run at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._basics import ROUNDING, TINY, Array
from .._basics.polyhedra.nearest_point import Flat, Polyhedra
from .._geometry.feasible_set import FeasibleSet
from .objective import Objective, Trial

#: A member that failed is tried again at these multiples of its distance.
_RETRIES = (0.9, -1.1, 0.75, -0.8, 1.2, -0.6, 0.5, -0.95)
#: A probe is at most this share of the distance over which the model bends.
LONGEST = 0.3


class Probed(NamedTuple):
    """For each move (n, r) that was made: the residual's change (n, K) to first order, and the norm of the rest."""

    moves: Array
    changes: Array
    bends: Array
    still: np.ndarray


class Probes:
    def __init__(self, objective: Objective, feasible_set: FeasibleSet) -> None:
        self._objective, flat = objective, feasible_set.flat
        rows = slice(len(flat.offsets) - len(feasible_set.inequalities.unknowns), None)
        self._bounds = Flat(flat.normals[rows], flat.offsets[rows], flat.terms[rows])

    def run(self, at: Trial, moves: Array, paired: bool) -> Probed:
        """Probe along each move: once, or `paired` for second order, in mirrored pairs where the bounds allow."""
        moves = self.fitted(at.x, moves, 2.0 if paired else 1.0, paired)
        places: Array = np.ones((len(moves), 1 + paired))
        if paired:
            places[:, 1] = np.where(self._inside(at.x, -moves), -1.0, 2.0)
        places, changes = self._changes(at, moves, places)
        still = np.asarray(~changes.any(axis=(1, 2)))
        if not paired:
            return Probed(moves * places, changes[:, 0], np.zeros(len(moves)), still)
        terms = np.linalg.solve(np.stack([places, places**2], axis=2), changes)
        return Probed(moves, terms[:, 0], np.linalg.norm(terms[:, 1], axis=1), still)

    def fitted(self, x: Array, moves: Array, reach: float = 1.0, mirrored: bool = False) -> Array:
        """Return each move, its opposite, or the move tilted inwards, so that `reach` times it stays in the bounds."""
        kept, found = self._inside(x, reach * moves), moves.copy()
        if mirrored:
            kept |= self._inside(x, moves) & self._inside(x, -moves)
        others = np.flatnonzero(~kept)
        for k, is_inside in zip(others, self._inside(x, -reach * moves[others]), strict=True):
            found[k] = -moves[k] if is_inside else self._tilted(x, moves[k], reach)
        return found

    def _tilted(self, x: Array, move: Array, reach: float) -> Array:
        margins = reach * np.abs(self._bounds.normals @ move)
        room = Polyhedra.of_flat(x, self._bounds)
        while True:
            found = replace(room, margins=margins[None]).nearest(np.zeros((1, len(x))))
            if not found.blocked[0] or not margins.any():
                inwards = found.v[0] / reach
                return inwards + (move if inwards @ move >= 0 else -move)
            move, margins = move / 2, margins / 2

    def has_room(self, x: Array, move: Array) -> bool:
        return bool(self._inside(x, np.array([move, -move])).all())

    def _inside(self, x: Array, moves: Array) -> np.ndarray:
        rises = moves @ self._bounds.normals.T
        gaps = np.maximum(-(self._bounds.normals @ x + self._bounds.offsets), 0.0)
        return np.asarray((rises <= gaps + ROUNDING * np.abs(rises).max(axis=1, initial=TINY)[:, None]).all(axis=1))

    def _changes(self, at: Trial, moves: Array, places: Array) -> tuple[Array, Array]:
        """Run the model at ``x + place * move``. Return the places that worked, and the changes there."""
        changes, first = np.full((*places.shape, len(at.residual)), np.nan), places.copy()
        for retry in (1.0, *_RETRIES):
            which, side = np.nonzero(np.isnan(changes).any(axis=2))
            if not len(which):
                return places, changes
            wanted = retry * first[which, side]
            allowed = self._inside(at.x, wanted[:, None] * moves[which])
            places[which, side] = np.where(allowed, wanted, first[which, side] * abs(retry) / (1 + abs(retry)))
            offsets = places[which, side, None] * moves[which]
            changes[which, side] = self._objective.residuals(at.x + offsets) - at.residual
        if np.isnan(changes).any():
            raise self._objective.give_up()
        return places, changes
