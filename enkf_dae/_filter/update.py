"""One update of the filter: from members and their outputs to the members whose outputs are wanted next."""

from typing import Any, NamedTuple

import numpy as np

from .._basics import SINGLE_PRECISION, Array, checks
from .._flow.flow import Flow, Point
from .._flow.schemes import kalman_step
from .._geometry.nearest.roots import Root, nearest_feasible, nearest_inside
from .._setup.fit import weighted_misfit

ADAPTIVE = "adaptive"
#: An adaptive update leaves at least this share of the misfit that it could remove, since the model is not linear.
_LEAST_LEFT = 0.003
#: It aims at this share of the discrepancy level, so that the last one does not fall just short.
_UNDERSHOOT = 0.8
#: Its length is chosen from this many, which are a few percent apart.
_CANDIDATES = 400
#: The shortest is this share of the fastest time scale, below which an update changes nothing.
_WEAKEST = 1e-2
#: The longest shrinks a direction by this factor, beyond which the ensemble would collapse in one update.
_STRONGEST = 1e3
#: The data have had their due weight at t = 1, so a later update is no longer than this multiple of t.
_GROWTH = 3.0
#: One that finds no feasible point is tried at these shares of its length.
_SHORTER = np.array([1.0, 0.1, 0.01, 0.001])


class FilterState(NamedTuple):
    """The ensemble after `taken` updates, with its outputs. `sources` are as in `Evaluation`.

    The next update has been halved `halvings` times, since the model failed where it led.
    """

    t: float
    taken: int
    point: Point
    sources: np.ndarray | None
    halvings: int = 0


class Update(NamedTuple):
    """The next members (J, r), and the multipliers that held them."""

    t: float
    x: Array
    multipliers: Array


def checked_dt(dt: Any) -> float | str:
    return (
        checks.choice(dt, "dt, unless it is a number,", [ADAPTIVE]) if isinstance(dt, str) else checks.number(dt, "dt")
    )


def update(flow: Flow, state: FilterState, dt: float | str) -> Update | None:
    """Return the next members, or None if one has no feasible minimum. The model is not run."""
    survivors = survivors_of(flow, state)
    level, share = flow.problem.data.size, 0.5**state.halvings
    sizes = adaptive_dt(survivors, state.t, level, share) * _SHORTER if isinstance(dt, str) else [dt]
    for size in sizes:
        if (root := kalman_step(survivors, size)) is not None:
            t = state.t + float(size) if isinstance(dt, str) else (state.taken + 1) * dt
            return Update(t, *_resampled(flow, state, root))
    return None


def survivors_of(flow: Flow, state: FilterState) -> Point:
    """Return the ensemble without the members that only stand in for failed ones."""
    point = state.point
    if state.sources is None:
        return point
    works = state.sources == np.arange(len(point.x))
    return flow.at(point.t, point.x[works], point.fit.outputs_of(point.x, works))


def _resampled(flow: Flow, state: FilterState, root: Root) -> Root:
    """Add members for those that failed. They are drawn from the Gaussian of the others, and made feasible."""
    if state.sources is None:
        return root
    works = state.sources == np.arange(len(state.sources))
    x, multipliers = (part[(works.cumsum() - 1)[state.sources]] for part in root)
    mean, count = root[0].mean(axis=0), len(root[0])
    _, sizes, axes = np.linalg.svd((root[0] - mean) / np.sqrt(count))
    # Too few survivors would lose directions for good, so those get the least spread of the others.
    sizes = np.pad(sizes[: count - 1], (0, max(len(axes) - count + 1, 0)), "edge")
    factor = sizes[:, None] * axes
    drawn = mean + np.random.default_rng(state.taken).standard_normal(x[~works].shape) @ factor
    found = nearest_feasible(flow.rows, x[~works], drawn, factor)
    if flow.feasible_set is not None:
        found = nearest_inside(flow.feasible_set, x[~works], drawn, factor, found)
    if found is not None:
        x[~works] = found[0]
    return x, multipliers


def adaptive_dt(point: Point, t: float, level: float, share: float = 1.0) -> float:
    """Return the dt at which a linear model's weighted misfit would lose most of what the update can remove.

    It aims no lower than a little below `level`, so as not to fit the noise. With a `share`, the outputs move only
    that share of the way.
    """
    residuals = point.fit.residuals
    _, gains, right = np.linalg.svd((residuals - residuals.mean(axis=0)) / np.sqrt(len(residuals)), full_matrices=False)
    useful = gains > SINGLE_PRECISION * gains[0]
    if not useful.any():
        return 1.0
    rates, parts = gains[useful] ** 2, np.square(residuals @ right[useful].T).mean(axis=0)
    total, surplus = parts.sum(), weighted_misfit(point.fit) - _UNDERSHOOT * level
    aim = max(total - surplus, _LEAST_LEFT * total)
    steps = np.geomspace(_WEAKEST / rates[0], min(_STRONGEST / rates[0], _GROWTH * max(t, 1.0)), _CANDIDATES)
    enough = (parts / (1 + steps[:, None] * rates) ** 2).sum(axis=1) <= aim
    chosen = int(np.argmax(enough)) if enough.any() else -1
    moves = np.sqrt((parts * (1 - 1 / (1 + steps[:, None] * rates)) ** 2).sum(axis=1))
    return float(steps[chosen] if share == 1 else np.interp(share * moves[chosen], [0, *moves], [0, *steps]))
