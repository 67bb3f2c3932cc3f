"""The constraints' Hessians from the normals that Newton's method evaluates anyway."""

import numpy as np

from ..._basics import INDEPENDENT, SINGLE_PRECISION, Array


class SecantHessians:
    """They start from the line through the members' normals, which is exact for a quadric if those span the space.

    Each member's is then updated by its own steps, with the symmetric formula of rank one.
    """

    def __init__(self, x: Array, normals: Array) -> None:
        (count, rows, rank), self._x, self._normals = normals.shape, x.copy(), normals.copy()
        changes = (normals - normals.mean(axis=0)).reshape(count, -1)
        line = np.linalg.lstsq(x - x.mean(axis=0), changes, INDEPENDENT)[0].reshape(rank, rows, rank).swapaxes(0, 1)
        self._first = (line + line.mT) / 2
        self._hessians = np.tile(self._first, (count, 1, 1, 1))

    def forget(self, which: np.ndarray) -> None:
        """Drop what some members have learnt on a way that led nowhere."""
        self._hessians[np.broadcast_to(which, len(self._x))] = self._first

    def at(self, which: np.ndarray, x: Array, normals: Array) -> Array:
        """Return those (n, m, r, r) of some members, which are now at x (n, r)."""
        steps, hessians = (x - self._x[which])[:, None], self._hessians[which]
        misses = normals - self._normals[which] - (hessians @ steps[..., None])[..., 0]
        overlaps, lengths = np.vecdot(misses, steps), np.linalg.norm(steps, axis=2)
        # A step that is too short shows only the normals' errors.
        usable = (np.abs(overlaps) > np.sqrt(SINGLE_PRECISION) * lengths * np.linalg.norm(misses, axis=2)) & (
            lengths > SINGLE_PRECISION
        )
        scaled = misses / np.where(usable, overlaps, np.inf)[:, :, None]
        hessians += scaled[..., None] * misses[:, :, None]
        self._x[which], self._normals[which], self._hessians[which] = x, normals, hessians
        return hessians
