"""Move samples onto the constraint set by damped Gauss-Newton steps of least norm."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from .._basics.algebra import along, combine, gram
from .._basics.checks import Array
from .._basics.rounding import EPS
from .._space.frame import Frame
from .constraints import Group
from .rows import LinearRows, Stack

#: Newton's method gains only a digit in three steps where a gradient vanishes on the constraint.
_ITERATIONS = 100
#: A step that is a billionth of Newton's and still no better will not get better.
_HALVINGS = 30
#: Each retry starts a caught sample halfway nearer to a feasible member.
_RETRIES = 6
#: Then it is kicked by these shares of its distance from the constraints, which is at most this many times its size.
_KICKS, _FARTHEST = np.geomspace(1e-3, 30, 16), 100.0
#: Unit normals with a smaller singular value, or a smaller eigenvalue of their Gram matrix, repeat each other.
_REPEATED_PLANE, _REPEATED_NORMAL = 1e-13, 1e-14
#: An unknown left with this share of its samples' range is fixed by the constraints, and with this, fixed at zero.
_PINNED, _ZERO = 1e-13, 1e-15
#: A value this small beside the terms that make it up counts as zero once it stops improving.
_ACCEPTED = 1e-11


class Unmet(Exception):
    """No feasible point was found for a member."""


class Set(Protocol):
    """A feasible set, with a local method that moves members (J, d) onto it."""

    is_curved: bool

    def onto_plane(self, x: Array) -> Array:
        """Return the nearest points that meet the linear rows."""

    def descend(self, x: Array) -> tuple[Array, np.ndarray]:
        """Return the improved members, and which of them are feasible."""

    def distances(self, x: Array) -> Array:
        """Return how far (J, rows) members are from each row, to first order."""

    def complaint(self, x: Array, member: int) -> str:
        """Say which constraints a member fails."""


def project(constraints: Group, samples: Array, scale: Array, persist: bool = True) -> Array:
    """Return members near `samples` that meet the equalities, with distances measured in units of `scale`."""
    frame = Frame.scaling(scale)
    x = search(_Surface(Stack.of(constraints, frame, samples[0])), samples / scale, persist)
    return frame.members(pinned(x, samples / scale))


def search(surface: Set, samples: Array, persist: bool) -> Array:
    """Return a point of the set for each sample, or raise Unmet. To `persist` is to try other starts too."""
    start = surface.onto_plane(samples).copy()
    x, met = surface.descend(start)
    for _ in range(_RETRIES * persist):
        if met.all() or not met.any():
            break
        # A sample can be caught in a local minimum of |A|. Start it again, halfway to a feasible member.
        guides = x[met][np.arange((~met).sum()) % met.sum()]
        start[~met] = (start[~met] + guides) / 2
        x, met = surface.descend(np.where(met[:, None], x, start))
    if persist and surface.is_curved and not met.all():
        x, met = _escape(surface, x, met, samples)
    if not met.all():
        raise Unmet(surface.complaint(x, int(np.argmin(met))))
    return x


def pinned(x: Array, samples: Array) -> Array:
    """Give one value to each unknown that the constraints fix, in the place of a spread made of rounding errors."""
    same = np.ptp(x, axis=0) <= _PINNED * np.ptp(samples, axis=0)
    if same.any():
        value = np.median(x[:, same], axis=0)
        x[:, same] = np.where(np.abs(value) <= _ZERO * np.ptp(samples, axis=0)[same], 0.0, value)
    return x


def _escape(surface: Set, x: Array, met: np.ndarray, samples: Array) -> tuple[Array, np.ndarray]:
    """Free the members that are caught, by kicks that grow until Newton's method works from where they land.

    It is caught where a gradient has no part along an unknown that must move, as for a squared slack at zero.
    """
    rng = np.random.default_rng(0)
    for share in _KICKS:
        distances = np.nan_to_num(surface.distances(x[~met]), nan=0.0, posinf=0.0).max(axis=1, keepdims=True)
        # The distance is infinite at a minimum of |A|, so the sample's own size limits it.
        reach = 1 + np.minimum(distances, _FARTHEST * (1 + np.abs(samples[~met]).max(axis=1, keepdims=True)))
        kicked = samples[~met] + share * reach * rng.standard_normal(x[~met].shape)
        # A kick may leave a function's domain, which is no fault of the user's.
        with suppress(Exception):
            found, freed = surface.descend(surface.onto_plane(kicked))
            which = np.flatnonzero(~met)[freed]
            x[which], met[which] = found[freed], True
        if met.all():
            break
    return x, met


class _Surface:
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
            self.inverse = np.linalg.pinv(self.normals, rtol=_REPEATED_PLANE).T

    def onto_plane(self, x: Array) -> Array:
        for _ in range(2 if self.flat else 0):
            x = x - (x @ self.normals.T + self.offset) @ self.inverse
        return x

    def descend(self, x: Array) -> tuple[Array, np.ndarray]:
        moving: Any = np.ones(len(x), bool)
        met: Any = moving.copy()
        for _ in range(_ITERATIONS if self.curved.count else 0):
            values, normals = self.curved.evaluate(x)
            norms, terms = _norms(normals), along(np.abs(normals), np.abs(x))
            met = (np.abs(values) <= _ACCEPTED * (terms + norms * normals.any(axis=2))).all(axis=1)
            moving &= (np.abs(values) > EPS * (terms + EPS * norms)).any(axis=1)
            moving &= np.isfinite(values + terms).all(axis=1)
            if not moving.any():
                break
            step = np.zeros_like(x)
            step[moving] = self._step((values / norms)[moving], (normals / norms[:, :, None])[moving])
            x, moving = self._search(x, step, values, norms, moving, met)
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
        weights = np.divide(along(vectors.mT, values), sizes, out=np.zeros_like(sizes), where=sizes > _REPEATED_NORMAL)
        return combine(along(vectors, weights), normals)

    def _search(
        self, x: Array, step: Array, values: Array, norms: Array, moving: np.ndarray, met: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """Halve each member's step until it brings the member closer. Return the members that moved."""
        before = np.linalg.norm(values / norms, axis=1)
        waiting, moved = moving.copy(), np.zeros_like(moving)
        for _ in range(_HALVINGS):
            trial = self.onto_plane(x - waiting[:, None] * step)
            closer = waiting & (np.linalg.norm(self.curved.values(trial) / norms, axis=1) < before)
            x = np.where(closer[:, None], trial, x)
            moved |= closer
            waiting &= ~closer & ~met
            if not waiting.any():
                break
            step = step / 2
        return x, moved


def _norms(normals: Array) -> Array:
    norms = np.sqrt(np.vecdot(normals, normals))
    return np.where(norms > 0, norms, 1.0)
