"""A feasible set without inequalities, whose steps need no quadratic program."""

from typing import Any

import numpy as np

from ..._basics import EPS, ROUNDING, Array
from ..._basics.algebra import along, combine, gram
from ..._constraints.declared import Group
from ..._constraints.rows import LinearRows, Stack
from ..._space.frame import Frame
from .search import Linearized, descend, pinned, search

#: A value this small beside the terms that make it up counts as zero once it stops improving.
_ACCEPTED = 1e-11


def onto_equalities(constraints: Group, samples: Array, scale: Array, persist: bool = True) -> Array:
    """Return members near `samples` that meet the equalities, with distances measured in units of `scale`."""
    frame = Frame.scaling(scale)
    x = search(EqualitySet(Stack.of(constraints, frame, samples[0])), samples / scale, persist)
    return frame.members(pinned(x, samples / scale))


class EqualitySet:
    """The constraint set: a plane from the linear rows, which all members share, and curved rows in it."""

    def __init__(self, rows: Stack) -> None:
        self.rows = rows
        self.flat = [block for block in rows.blocks if isinstance(block, LinearRows)]
        self.curved = Stack([block for block in rows.blocks if not isinstance(block, LinearRows)])
        self.is_curved = self.curved.count > 0
        if self.flat:
            normals = np.vstack([block.normals for block in self.flat])
            norms = _norms(normals)
            self.normals = normals / norms[:, None]
            self.offset = np.concatenate([block.offset for block in self.flat]) / norms
            self.inverse = np.linalg.pinv(self.normals, rtol=ROUNDING).T

    def onto_plane(self, x: Array) -> Array:
        for _ in range(2 if self.flat else 0):
            x = x - (x @ self.normals.T + self.offset) @ self.inverse
        return x

    def descend(self, x: Array) -> tuple[Array, np.ndarray]:
        x, met = descend(self._linearized, x) if self.is_curved else (x, np.full(len(x), True))
        return x, met & self._on_plane(x).all(axis=1)

    def distances(self, x: Array) -> Array:
        values, normals = self.curved.evaluate(x)
        return np.abs(values) / _norms(normals)

    def complaint(self, x: Array, member: int) -> str:
        values, normals = self.rows.evaluate(x)
        distances = np.abs(values[member]) / _norms(normals[member])
        row = int(np.argmax(np.nan_to_num(distances, nan=np.inf)))
        return f"{self.rows.describe(row)} stays at {values[member, row]:.3g} for member {member}"

    def _on_plane(self, x: Array) -> np.ndarray:
        if not self.flat:
            return np.ones((len(x), 0), bool)
        terms = (np.abs(x) + 1) @ np.abs(self.normals).T
        return np.abs(x @ self.normals.T + self.offset) <= _ACCEPTED * terms

    def _step(self, values: Array, normals: Array) -> Array:
        if self.flat:
            normals = normals - (normals @ self.normals.T) @ self.inverse
        sizes, vectors = np.linalg.eigh(gram(normals, normals))
        weights = np.divide(along(vectors.mT, values), sizes, out=np.zeros_like(sizes), where=sizes > ROUNDING)
        return combine(along(vectors, weights), normals)

    def _linearized(self, x: Array, moving: np.ndarray) -> Linearized:
        """All the members are evaluated, so that an error in a user's function names the right one."""
        # A slice makes no copies of a large ensemble.
        left: Any = slice(None) if len(moving) == len(x) else moving
        values, normals = (part[left] for part in self.curved.evaluate(x))
        norms, terms = _norms(normals), along(np.abs(normals), np.abs(x[left]))

        def steps(wanted: np.ndarray) -> Array:
            step = np.zeros_like(x[left])
            units = normals[wanted]
            units /= norms[wanted, :, None]
            step[wanted] = self._step(-(values / norms)[wanted], units)
            return step

        def trial(step: Array) -> tuple[Array, Array]:
            ends = x.copy()
            ends[left] += step
            ends = self.onto_plane(ends)
            return ends[left], self.curved.values(ends)[left]

        accepted = _ACCEPTED * (terms + norms * normals.any(axis=2))
        return Linearized(np.abs(values), EPS * (terms + EPS * norms), accepted, norms, steps, trial)


def _norms(normals: Array) -> Array:
    norms = np.sqrt(np.vecdot(normals, normals))
    return np.where(norms > 0, norms, 1.0)
