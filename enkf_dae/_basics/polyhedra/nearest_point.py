"""A polyhedron for each member, and its nearest point in a metric."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra import along
from ..checks import Array
from ..rounding import EPS
from .least_distance import shortest
from .normals import Normals, joined

#: The rounding error of a row's value, in those of its largest term.
_ROUNDING = 8 * EPS
#: Once this share of the flat rows is in play, taking all costs less than checking the others afterwards.
_MOST = 0.5


class Contact(NamedTuple):
    """The nearest points v (J, n), and the rows that hold them there.

    Attributes
    ----------
    flat : (s,) array
        The flat rows that were in play. The columns of the others are the members' own rows, and then these.
    lengths, multipliers, active : (J, q + s) array
        Each row's length in the metric, its multiplier, and whether it acts.
    blocked : (J,) array
        Whether a member's polyhedron is empty. Its active rows then contradict each other.
    """

    v: Array
    flat: np.ndarray
    lengths: Array
    multipliers: Array
    active: np.ndarray
    blocked: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        """The places of the columns among all rows."""
        own = self.active.shape[1] - len(self.flat)
        return np.append(np.arange(own), own + self.flat)

    def of(self, members: np.ndarray) -> "Contact":
        return Contact(self.v[members], self.flat, *(part[members] for part in self[2:]))

    def spread(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return values of the columns as values of all `count` rows."""
        every = np.zeros((len(values), count), values.dtype)
        every[:, self.columns] = values
        return every


class Flat:
    """Rows ``normals @ x + offsets`` that all members share. `terms` is the size of what sums to each offset."""

    def __init__(self, normals: Array, offsets: Array, terms: Array) -> None:
        self.normals, self.offsets, self.terms = normals, offsets, terms
        self.lengths = np.sqrt(np.vecdot(normals, normals))

    def values(self, x: Array, rows: np.ndarray) -> Array:
        return x @ self.normals[rows].T + self.offsets[rows]

    def broken(self, x: Array, weight: float = 1.0, known: np.ndarray | None = None) -> np.ndarray:
        """Return the rows at which ``normals @ x + weight * offsets`` is positive for some member, except the `known`.

        Only those that come near the members' bounding sphere cost a product.
        """
        centre = x.mean(axis=0)
        gaps = x - centre
        middle = self.normals @ centre + weight * self.offsets
        if known is not None:
            middle[known] = -np.inf
        near = np.flatnonzero(middle + np.sqrt(np.vecdot(gaps, gaps).max()) * self.lengths > 0)
        if not len(near):
            return near
        normals = self.normals if len(near) == len(middle) else self.normals[near]
        return near[(gaps @ normals.T).max(axis=0) + middle[near] > 0]


@dataclass(frozen=True)
class Polyhedra:
    """The v with ``normals @ v + weight * values ≤ 0``, for rows that are linearised at the members x (J, n).

    Attributes
    ----------
    values, normals, terms : (J, q), (J, q, n) and (q,) or (J, q) arrays
        The members' own rows, of which the first `equalities` must be zero, and the size of what sums to each value.
    margins : (J, all flat rows) array or None
        Added to the values of the flat rows.
    blur : (q,) array or float
        The error in the own rows' normals.
    thinnest : float
        An inequality across which the metric is thinner than this is taken to hold by itself.
    """

    x: Array
    values: Array
    normals: Array
    terms: Array
    equalities: int
    flat: Flat
    weight: float = 1.0
    margins: Array | None = None
    blur: Array | float = 0.0
    thinnest: float = 0.0

    @classmethod
    def of_flat(cls, x: Array, flat: Flat) -> "Polyhedra":
        """Return that of one point (n,) with no rows of its own."""
        return cls(x[None], np.zeros((1, 0)), np.zeros((1, 0, len(x))), np.zeros(0), 0, flat)

    def nearest(
        self, start: Array, factor: Array | None = None, guess: Contact | None = None, eager: bool = False
    ) -> Contact:
        """Return the points ``start + w @ factor`` with the shortest w. The factor is (k, n), (J, k, n) or I.

        `eager` suits rows that are nearly orthogonal in the metric, as bounds are in that of I.
        """
        own, count = self.values.shape[1], len(self.flat.offsets)
        active = np.zeros((len(start), own + count), bool) if guess is None else guess.spread(guess.active, own + count)
        rows = np.flatnonzero(active[:, own:].any(axis=0))
        if self.margins is not None or len(rows) > _MOST * count:
            rows = np.arange(count)
        while True:
            contact = self._among(
                rows, start, factor, active[:, np.append(np.arange(own), own + rows)], eager or factor is None
            )
            if len(rows) == count:
                return contact
            if not len(more := self.flat.broken(contact.v + self.weight * self.x, self.weight, rows)):
                return contact
            rows, active = np.union1d(rows, more), contact.spread(contact.active, own + count)

    def excess(self, v: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """Return the value at v of the own rows and these flat ones, and its rounding error."""
        flat, weight = self.flat, self.weight
        shared = (v + weight * self.x) @ flat.normals[rows].T
        shared += weight * flat.offsets[rows]
        if self.margins is not None:
            shared += self.margins[:, rows]
        excess = joined(along(self.normals, v) + weight * self.values, shared)
        speed = np.sqrt(np.vecdot(v, v))[:, None]
        size = speed + weight * np.sqrt(np.vecdot(self.x, self.x))[:, None]
        own = (
            size * np.sqrt(np.vecdot(self.normals, self.normals)) + weight * self.terms + speed * self.blur / _ROUNDING
        )
        sizes, terms = np.hstack([size, np.full_like(size, weight)]), np.stack([flat.lengths[rows], flat.terms[rows]])
        return excess, joined(_ROUNDING * own, sizes @ (_ROUNDING * terms))

    def violations(self) -> tuple[Array, Array]:
        """Return by how much the members x fail each row (J, all rows), and the rounding error of that."""
        excess, rounding = self.excess(np.zeros_like(self.x), np.arange(len(self.flat.offsets)))
        excess[:, : self.equalities] = np.abs(excess[:, : self.equalities])
        return np.maximum(excess, 0.0), rounding

    def _among(self, rows: np.ndarray, start: Array, factor: Array | None, guess: np.ndarray, eager: bool) -> Contact:
        if not guess.size:
            return Contact(start, rows, np.ones(guess.shape), np.zeros(guess.shape), guess, np.zeros(len(start), bool))
        normals = Normals(self.normals, self.flat.normals[rows])
        whitened = normals if factor is None else normals.times(factor.mT)
        lengths, (excess, rounding) = whitened.lengths(), self.excess(start, rows)
        if self.thinnest:
            level = (lengths < self.thinnest * normals.lengths()) & (np.arange(guess.shape[1]) >= self.equalities)
            excess, guess = np.where(level, -1.0, excess), guess & ~level
        w, *found = shortest(whitened, lengths, excess, rounding, self.equalities, guess, eager)
        move = w if factor is None else w @ factor if factor.ndim == 2 else (w[:, None] @ factor)[:, 0]
        return Contact(start + move, rows, lengths, *found)
