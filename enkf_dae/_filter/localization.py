"""Kalman updates in the unknowns themselves, whose gain is tapered. Nothing here has d × d entries."""

from typing import Any

import numpy as np
from scipy import sparse

from .._basics import SINGLE_PRECISION, Array, BadValue, Failure, checks
from .._basics.intake import Axis
from .._geometry.projection import interior
from .._geometry.projection.search import Unmet
from .._problem.data.noise import Whitener
from .._problem.problem import Problem, axis_of_unknowns, observed_of, require_problem
from .._space.frame import typical_spread

#: The entries of the gain, or of their factors, that are formed at once.
_BLOCK = 2_000_000
#: A projection, or a member that is drawn afresh, cannot raise the mean variance by this factor.
_GROWN = 2.0


def taper_for(problem: Problem, ensemble: Any, value: Any) -> Any:
    """Return the taper (d, K) for the data that are fitted, or None."""
    if value is None:
        return None
    require_problem(problem)
    observed, unknowns = observed_of(problem), axis_of_unknowns(problem)
    size = checks.members(ensemble, "ensemble", problem.dimension, unknowns).shape[1]
    data = observed.sets[0].flat if len(observed.sets) == 1 else Axis()
    taper = checks.matrix(value, "localization", [unknowns, data])
    if len(observed.sets) == 1 and observed.sets[0].is_complex and taper.shape[1] == observed.size // 2:
        taper = taper[:, np.tile(np.arange(taper.shape[1]), 2)]
    if taper.shape not in ((size, observed.size), (size, problem.data.size)):
        hint = " It looks transposed." * (taper.shape[::-1] == (size, observed.size))
        raise ValueError(
            f"localization must have shape {(size, observed.size)}, with a row for each unknown and a column for each "
            f"datum, not {taper.shape}.{hint}"
        )
    if taper.min() < 0 or taper.max() > 1 + SINGLE_PRECISION:
        raise ValueError(f"localization must lie between 0 and 1, but ranges from {taper.min():g} to {taper.max():g}.")
    return taper[:, observed.kept] if taper.shape[1] > problem.data.size else taper


def kalman_moves(
    u: Array, outputs: Array, data: Array, noise: Whitener, dt: float, taper: Any = None, square_root: bool = False
) -> Array:
    """Return the gain, for the noise covariance over `dt`, times each member's miss of the data.

    With `square_root`, the deviations get a lesser gain than the mean, which leaves them the posterior's covariance.
    """
    root_count, mean = np.sqrt(len(u)), outputs.mean(axis=0)
    deviations, centred = (u - u.mean(axis=0)) / root_count, (outputs - mean) / root_count
    left, gains, _ = np.linalg.svd(noise(centred), full_matrices=False)
    information, seen = 1 + dt * gains**2, left.T @ noise.precision(centred)
    weights = left * (dt / information) @ seen
    if not square_root:
        return _applied(deviations, weights, data - outputs, taper)
    lesser = left * (dt / (information + np.sqrt(information))) @ seen
    moves = _applied(deviations, lesser, mean - outputs, taper)
    moves += _applied(deviations, weights, (data - mean)[None], taper)
    return moves


def _applied(deviations: Array, weights: Array, misses: Array, taper: Any) -> Array:
    """Multiply `misses` (n, K) by the gain ``deviationsᵀ weights``, whose entries are multiplied by the taper's."""
    if taper is None:
        return np.asarray(misses @ weights.T @ deviations)
    moves = np.empty((len(misses), deviations.shape[1]))
    rows, columns = np.ascontiguousarray(deviations.T), np.ascontiguousarray(weights.T)
    work = taper.nnz * len(weights) if sparse.issparse(taper) else taper.size
    for part in np.array_split(np.arange(len(rows)), min(work // _BLOCK + 1, len(rows))):
        block = taper[part[0] : part[-1] + 1]
        if sparse.issparse(block):
            gain = block.tocoo(copy=True)
            gain.data *= np.vecdot(rows[part[gain.row]], columns[gain.col])
        else:
            gain = block * (rows[part] @ weights)
        moves[:, part] = (gain @ misses.T).T
    return moves


def require_stable(start: Array, members: Array) -> None:
    """Raise Failure if the members have spread out, which no true Kalman update makes them do."""
    units = typical_spread(start)
    if (growth := np.mean((members.std(axis=0) / units) ** 2)) > _GROWN:
        raise Failure(
            "inaccurate",
            f"The localised updates diverge: the members' variance has grown {growth:.2g}-fold. The taper cuts into "
            "a gain whose entries cancel, as for precise data that overlap. Use a wider taper, or fewer and shorter "
            "updates.",
        )


def made_feasible(problem: Problem, u: Array) -> Array:
    """Return members near these that meet the constraints. Raises BadValue."""
    if not np.isfinite(u).all():
        raise BadValue("the update is not finite")
    try:
        return interior.project(problem.constraints, problem.inequalities, u, typical_spread(u))
    except Unmet as error:
        raise BadValue(f"the members cannot be brought back to the constraints: {error}") from None


def working(sources: np.ndarray | None, count: int) -> np.ndarray:
    """Tell which of `count` members have no stand-in."""
    return np.full(count, True) if sources is None else np.asarray(sources == np.arange(count))


def with_replacements(survivors: Array, works: np.ndarray, rng: np.random.Generator) -> Array:
    """Return all the members. Those that failed are drawn from the Gaussian of the others."""
    if works.all():
        return survivors
    members, mean = np.empty((len(works), survivors.shape[1])), survivors.mean(axis=0)
    mixing = rng.standard_normal(((~works).sum(), len(survivors))) / np.sqrt(len(survivors))
    members[works], members[~works] = survivors, mean + mixing @ (survivors - mean)
    return members


def taper_entries(taper: Any) -> Array:
    """Return its shape and whether it is sparse, and then the row, column and value of each entry, as (n, 3)."""
    entries = sparse.coo_array(taper)
    return np.vstack(
        [[*taper.shape, sparse.issparse(taper)], np.column_stack([entries.row, entries.col, entries.data])]
    )


def taper_from(entries: Array) -> Any:
    (*shape, is_sparse), (rows, columns, values) = entries[0].astype(int), entries[1:].T
    taper = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)
    return taper if is_sparse else taper.toarray()
