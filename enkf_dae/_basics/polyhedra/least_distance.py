"""For each member, the shortest w with ``B w + excess = 0`` in the first rows, and ``≤ 0`` in the others.

The rows that act change seldom from one call to the next, so a guess of them is tried on all members at once, and
mended a few times. What is left goes to non-negative least squares, which finds them from nothing, even where they
depend on each other.
"""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..rounding import EPS, ROUNDING, TINY
from .held import HeldRows
from .nonnegative import nonnegative_fit
from .normals import Normals

#: The trials of a guess, after which a fresh solve is cheaper. Each drops the rows that pull, and adds the worst.
_TRIALS = 6
#: Steps of iterative refinement. What this many leave, more would not remove.
_REFINEMENTS = 2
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
    left, rows = np.arange(len(guess)), HeldRows(normals)
    # A fresh solve costs about as much as a trial for each row that acts.
    for _ in range(max(_TRIALS, normals.own.shape[2] // _TRIALS**2)):
        parts = (part if len(left) == len(guess) else part[left] for part in (lengths, excess, rounding, found.active))
        w, multipliers, done, found.active[left] = _try(rows, left, equalities, eager, *parts)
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
    rows: HeldRows,
    members: np.ndarray,
    equalities: int,
    eager: bool,
    lengths: Array,
    excess: Array,
    rounding: Array,
    guess: np.ndarray,
) -> tuple[Array, Array, np.ndarray, np.ndarray]:
    """Hold the guessed rows as equalities. Return w, the multipliers, whether they are right, and a better guess."""
    normals, multipliers = rows.normals.of(members), rows.multipliers(members, excess, guess)
    w = -normals.combine(multipliers)
    after, resolved = excess + normals.along(w), rounding + ROUNDING * np.abs(excess)
    # The Gram matrix of rows that are almost parallel loses digits, which refinement wins back.
    for _ in range(_REFINEMENTS):
        if not (guess & (np.abs(after) > resolved)).any():
            break
        change = rows.multipliers(members, after, guess)
        multipliers, w = multipliers + change, w - normals.combine(change)
        after = excess + normals.along(w)
    size = np.sqrt(np.vecdot(w, w))
    cancelled = np.minimum(np.vecdot(np.abs(multipliers), lengths), _MOST_CANCELLED * size)
    beyond = (np.where(guess, np.abs(after), after) - resolved) / lengths
    beyond -= (ROUNDING * size + _LOOSER * EPS * cancelled)[:, None]
    pulling = multipliers < 0
    pulling[:, :equalities] = False
    done = (beyond.max(axis=1) <= 0) & ~pulling.any(axis=1)
    beyond[guess] = 0.0
    better, each, worst = guess & ~pulling, np.arange(len(w)), beyond.argmax(axis=1)
    better[each, worst] |= beyond[each, worst] > 0
    if eager:
        # More rows than unknowns cannot be independent, and their Gram matrix would only be dear.
        most = min(w.shape[1], beyond.shape[1])
        better |= (beyond > 0) & (beyond >= np.partition(beyond, -most, axis=1)[:, -most, None])
        better &= (better.sum(axis=1) <= 2 * w.shape[1])[:, None] | guess
    return w, multipliers, done, better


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
