"""For each member, the shortest w with ``B w + excess = 0`` in the first rows, and ``≤ 0`` in the others.

The rows that act change seldom from one call to the next, so a guess of them is tried on all members at once, and
mended a few times. What is left goes to non-negative least squares, which finds them from nothing, even where they
depend on each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..algebra import solve_each
from ..checks import Array
from ..rounding import EPS, ROUNDING, TINY
from .nonnegative import nonnegative_fit
from .normals import Normals, Selection

#: The trials of a guess, after which a fresh solve is cheaper. Each drops the rows that pull, and adds the worst.
_TRIALS = 6
#: Steps of iterative refinement. What this many leave, more would not remove.
_REFINEMENTS = 2
#: A loop over the members is faster from this many rows each.
_MANY = 12
#: It needs the Gram matrix of all rows, which pays up to this many entries for each row that is held.
_GRAM_REUSE = 500
#: Forces that cancel excuse their rounding error up to this many times w. Beyond it, the rows contradict.
_MOST_CANCELLED = 1e5
#: A unit row with less than this outside the equalities' span repeats them, to the accuracy of differences.
_REPEATS = 1e-9
#: Rows contradict each other if they allow no w within this multiple of the largest violation.
_FARTHEST = 1e9
#: Beyond this multiple, the least-squares problem is badly scaled, and is solved again.
_FAR = 30.0
#: Contradictory rows are loosened by this many times their rounding error, which may be all that is wrong.
_LOOSER = 10.0


class Shortest(NamedTuple):
    """The answer ``w = -Bᵀ multipliers`` (J, n), and the rows that act (J, rows).

    A member that is `blocked` (J,) has no answer, and its `active` rows are those that contradict each other.
    """

    w: Array
    multipliers: Array
    active: np.ndarray
    blocked: np.ndarray


def shortest(
    normals: Normals,
    lengths: Array,
    excess: Array,
    rounding: Array,
    equalities: int,
    guess: np.ndarray,
    eager: bool = False,
) -> Shortest:
    """Solve every member's problem. `lengths` are the normals'. An excess within `rounding` makes no row act.

    With `eager`, a trial adds all the rows that fail, which suits rows that are nearly orthogonal.
    """
    found = Shortest(np.zeros(normals.own.shape[::2]), np.zeros(excess.shape), guess.copy(), np.zeros(len(guess), bool))
    found.active[:, :equalities] = True
    left = np.arange(len(guess))
    # A fresh solve costs about as much as a trial for each row that acts.
    for _ in range(max(_TRIALS, normals.own.shape[2] // _TRIALS**2)):
        w, multipliers, done, found.active[left] = _try(
            normals.of(left), lengths[left], excess[left], rounding[left], equalities, found.active[left], eager
        )
        found.w[left], found.multipliers[left], left = w, multipliers, left[~done]
        if not len(left):
            break
    for j in left:
        unit = normals.of([j]).dense()[0] / lengths[j, :, None]
        gaps, errors = excess[j] / lengths[j], rounding[j] / lengths[j]
        found.w[j], nu, found.blocked[j] = _from_nothing(unit, gaps, errors, equalities)
        found.multipliers[j], found.active[j, equalities:] = nu / lengths[j], nu[equalities:] > 0
    found.multipliers[found.blocked] = 0.0
    return found


def _try(
    normals: Normals, lengths: Array, excess: Array, rounding: Array, equalities: int, guess: np.ndarray, eager: bool
) -> tuple[Array, Array, np.ndarray, np.ndarray]:
    """Hold the guessed rows as equalities. Return w, the multipliers, whether they are right, and a better guess."""
    many = guess.sum() > _MANY * len(guess) and guess.shape[1] ** 2 < guess.sum() * _GRAM_REUSE
    solver = _one_by_one if many else _all_at_once
    multipliers = solver(normals, excess, guess)
    w = -normals.combine(multipliers)
    after = excess + normals.along(w)
    # The Gram matrix of rows that are almost parallel loses digits, which refinement wins back.
    for _ in range(_REFINEMENTS):
        if many or not (guess & (np.abs(after) > rounding + ROUNDING * np.abs(excess))).any():
            break
        change = solver(normals, after, guess)
        multipliers, w = multipliers + change, w - normals.combine(change)
        after = excess + normals.along(w)
    size = np.sqrt(np.vecdot(w, w))
    cancelled = np.minimum(np.vecdot(np.abs(multipliers), lengths), _MOST_CANCELLED * size)
    allowed = rounding + ROUNDING * np.abs(excess) + lengths * (ROUNDING * size + _LOOSER * EPS * cancelled)[:, None]
    beyond = (np.where(guess, np.abs(after), after) - allowed) / lengths
    pulling = multipliers < 0
    pulling[:, :equalities] = False
    done = (beyond <= 0).all(axis=1) & ~pulling.any(axis=1)
    beyond[guess] = 0.0
    better, members, worst = guess & ~pulling, np.arange(len(w)), beyond.argmax(axis=1)
    better[members, worst] |= beyond[members, worst] > 0
    if eager:
        # More rows than unknowns cannot be independent, and their Gram matrix would only be dear.
        most = min(w.shape[1], beyond.shape[1])
        better |= (beyond > 0) & (beyond >= np.partition(beyond, -most, axis=1)[:, -most, None])
        better &= (better.sum(axis=1) <= 2 * w.shape[1])[:, None] | guess
    return w, multipliers, done, better


def _all_at_once(normals: Normals, excess: Array, held: np.ndarray) -> Array:
    """Return the multipliers with which the `held` rows are equalities."""
    selection = Selection(held)
    rows = selection.rows(normals)
    if not rows.size:
        return np.zeros(excess.shape)
    return selection.scatter(solve_each(selection.gram(rows, rows), selection.gather(excess)))


def _one_by_one(normals: Normals, excess: Array, held: np.ndarray) -> Array:
    """Return the same, from one Gram matrix of the shared rows and a Cholesky factor of each member's own size."""
    count, multipliers = normals.own.shape[1], np.zeros(excess.shape)
    gram = np.pad(normals.shared @ normals.shared.T, (count, 0))
    own = np.concatenate([normals.own @ normals.own.mT, normals.own @ normals.shared.T], axis=2)
    for j in np.flatnonzero(held.any(axis=1)):
        if count:
            gram[:count], gram[:, :count] = own[j], own[j].T
        index = held[j].nonzero()[0]
        _, solution, failed = dposv(
            gram.take(index, 0).take(index, 1).T, excess[j, index], lower=True, overwrite_a=True
        )
        multipliers[j, index] = np.nan if failed else solution
    return multipliers


def _from_nothing(rows: Array, excess: Array, rounding: Array, equalities: int) -> tuple[Array, Array, bool]:
    """Solve one member's problem, with unit rows, in the space that its equalities leave free."""
    if not np.isfinite(rows.sum() + excess.sum()):
        return np.zeros(rows.shape[1]), np.zeros(len(rows)), True
    held, others = rows[:equalities], rows[equalities:]
    inverse = np.linalg.pinv(held, rtol=_REPEATS)
    base, mixing = -inverse @ excess[:equalities], others @ inverse
    free, rest = others - mixing @ held, excess[equalities:] + others @ base
    rounding = rounding[equalities:] + np.abs(mixing) @ rounding[:equalities] + ROUNDING * np.linalg.norm(base)
    repeats = np.linalg.norm(free, axis=1) <= _REPEATS
    free[repeats] = 0.0
    rest[repeats] -= rounding[repeats] + _REPEATS * np.linalg.norm(base)
    w, nu = _least_distance(free, np.where(rest > rounding, rest, np.minimum(rest, 0.0)))
    if w is None:
        w, nu = _least_distance(free, rest - _LOOSER * (rounding + ROUNDING * np.abs(rest)))
    if w is None:
        return base, np.append(np.zeros(equalities), nu), True
    return base + w, np.append(-base @ inverse - nu @ mixing, nu), False


def _least_distance(rows: Array, excess: Array) -> tuple[Array | None, Array]:
    """Return w and its multipliers; or None, and the weights at which the rows contradict each other.

    The reduction to non-negative least squares is that of Lawson and Hanson, Solving Least Squares Problems, ch. 23.
    """
    unit = first = excess.max(initial=0.0)
    if not unit > 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    aim = np.append(np.zeros(rows.shape[1]), 1.0)
    while True:
        columns = np.column_stack([rows, excess / unit])
        sizes = np.linalg.norm(columns, axis=1) + TINY
        weights = nonnegative_fit(columns.T / sizes, aim)
        residual = np.linalg.norm(weights / sizes @ columns - aim)
        if residual * _FARTHEST * first <= unit:
            return None, np.where(weights > _REPEATS * weights.max(), weights, 0.0)
        if residual * _FAR >= 1:
            multipliers = unit * weights / sizes / residual**2
            # The multipliers may be large and cancel, so w comes from the rows that act.
            acting = weights > 0
            return -np.linalg.lstsq(rows[acting], excess[acting])[0], multipliers
        unit /= residual
