"""Move samples into a feasible set that may have inequalities.

Nearest points would pile up on the boundary, and the ensemble would have no spread across it. So a sample that is
outside goes in by a depth of its own, much as if it were reflected.
"""

from contextlib import suppress

import numpy as np

from ..._basics import Array
from ..._constraints.declared import Group
from ..._constraints.rows import Stack
from ..._space.box import Box, fixed_unknowns
from ..._space.frame import Frame
from .boxed import BoxedSet
from .equalities import onto_equalities
from .inequalities import InequalitySet
from .search import Unmet, pinned, search

#: A sample goes in by this share of how much further out it was than the nearest. A mirror would merge opposite ones.
_REFLECTED = 0.7
#: And by this share of their spread, so that none ends on the boundary.
_LEAST_DEPTH = 0.1
#: The depths are scaled to fit into this share of the room between two bounds.
_ROOM = 0.9
#: Depths that leave no room shrink by this factor.
_SHRINK = 0.3
#: This many rounds take any down to rounding error.
_ROUNDS = 40
#: Beyond this many unknowns, a row for each bound costs more than the search that can name a contradiction is worth.
_MANY_BOUNDS = 100


def nearest(equalities: Group, inequalities: Group, samples: Array, scale: Array) -> Array:
    """Return feasible members next to samples that are almost feasible. Raises Unmet."""
    if not inequalities and equalities.box is None:
        return onto_equalities(equalities, samples, scale, persist=False) if equalities else samples
    return _project(equalities, inequalities, samples, scale, inwards=False)


def project(equalities: Group, inequalities: Group, samples: Array, scale: Array) -> Array:
    """Return feasible members near `samples`, which keep their rank. Raises Unmet."""
    if not inequalities and equalities.box is None:
        return onto_equalities(equalities, samples, scale) if equalities else samples
    return _project(equalities, inequalities, samples, scale, inwards=True)


def _project(equalities: Group, inequalities: Group, samples: Array, scale: Array, inwards: bool) -> Array:
    box, fixed = equalities.box, fixed_unknowns(equalities.box, samples.shape[1])
    boxed = samples if box is None else _into_box(box, samples) if inwards else box.clip(samples)
    if not (equalities or inequalities):
        return boxed
    samples = np.where(fixed, boxed, samples)
    members, free = _untouched(equalities, inequalities, samples, scale, (boxed == samples).all(axis=1))
    if free.all():
        return members
    frame = Frame(samples[0] * fixed, scale * ~fixed, scale, box=box)
    if box is not None and samples.shape[1] > _MANY_BOUNDS:
        rest = _among_many_bounds(BoxedSet(equalities, inequalities, frame, boxed[0]), frame, boxed, ~free, inwards)
        if rest is not None:
            members[~free] = rest
            return members
    target, start = InequalitySet(equalities, inequalities, frame, boxed[0]), samples / scale * ~fixed
    x = search(target, np.where(free[:, None], members / scale * ~fixed, start), persist=inwards)
    if inwards and target.inequalities.count:
        x[~free], flat = target.drawn_back(x[~free], start[~free]), target.inequalities.flat
        values = np.hstack([target.inequalities.curved.values(boxed / scale), start @ flat.normals.T + flat.offsets])
        bounded = target.inequalities.unknowns
        room = np.zeros(0) if box is None else np.subtract(*box.sized(len(scale))[::-1])[bounded]
        depths = _depths(values, np.append(np.full(target.inequalities.count - len(bounded), np.inf), room))
        x[~free] = _moved_in(target, x[~free], start[~free], depths[~free])
    return np.where(free[:, None], members, frame.members(pinned(x, start)))


def _among_many_bounds(target: BoxedSet, frame: Frame, boxed: Array, which: np.ndarray, inwards: bool) -> Array | None:
    """Return some of the members, or None if one is not found. `boxed` are the samples, within the bounds."""
    assert frame.box is not None
    box, moves = frame.box.sized(len(frame.spread)), frame.basis > 0
    lower, upper, x = (moves * side / frame.spread for side in (*np.where(moves, box, 0.0), boxed))
    values = target.inequalities.values(x)
    margins = inwards * _depths(values, np.full(values.shape[1], np.inf))
    # No unknown ends nearer to a bound than a share of where it was, which differs between the members.
    gaps = [inwards * _LEAST_DEPTH * np.tanh(gap) for gap in (x - lower, upper - x)]
    share, found = 1.0, []
    for j in np.flatnonzero(which).tolist():
        if not target.nearest(x[j], lower, upper, 0 * margins[j])[1]:
            return None
        for _ in range(_ROUNDS):
            member, met = target.nearest(
                x[j], lower + share * gaps[0][j], upper - share * gaps[1][j], share * margins[j]
            )
            if met:
                break
            share *= _SHRINK
        else:
            return None
        found.append(member)
    return frame.members(np.array(found))


def _untouched(
    equalities: Group, inequalities: Group, samples: Array, scale: Array, inside: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Heed only the equalities. Return the members, and which of them came out feasible."""
    members, free = samples.copy(), np.zeros_like(inside)
    with suppress(Unmet):
        if inside.any() and equalities:
            members[inside] = onto_equalities(equalities, samples[inside], scale, persist=False)
        free = inside if equalities.box is None else inside & (equalities.box.clip(members) == members).all(axis=1)
    if free.any() and inequalities:
        rows = Stack.of(inequalities, Frame.scaling(np.ones_like(scale)), members[free][0])
        free[free] = (rows.values(members[free]) <= 0).all(axis=1)
    return members, free


def _into_box(box: Box, samples: Array) -> Array:
    lower, upper = box.sized(samples.shape[1])
    members = samples.copy()
    for sign, limits in ((-1.0, lower), (1.0, upper)):
        which = np.flatnonzero((sign * (samples - limits) > 0).any(axis=0))
        values = sign * (samples[:, which] - limits[which])
        inside = limits[which] - sign * _depths(values, (upper - lower)[which])
        members[:, which] = np.where(values > 0, inside, members[:, which])
    return box.clip(members)


def _depths(values: Array, room: Array) -> Array:
    """Return how far inside each row (J, rows) to put each sample. One that is inside is asked for less than it has."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    outside, sizes = values > 0, np.abs(values)
    least = [sizes.min(axis=0, where=side, initial=np.inf) for side in (outside, ~outside)]
    depths = _REFLECTED * (sizes - np.where(outside, *least)) + _LEAST_DEPTH * values.std(axis=0)
    depths = np.where(outside, depths, np.minimum(depths / 2, sizes))
    deepest = depths.max(axis=0)
    depths *= np.divide(_ROOM * room, deepest, out=np.ones_like(room), where=deepest > _ROOM * room)
    return np.where(outside, depths, np.minimum(depths, (1 - _ROOM) / 2 * room))


def _moved_in(target: InequalitySet, x: Array, samples: Array, depths: Array) -> Array:
    # Members in one corner differ only by where they came from. A curved row allows just a short step back there.
    back = samples - x
    if target.is_curved:
        back /= np.maximum(np.linalg.norm(back, axis=1, keepdims=True), 1.0)
    left, origins = np.arange(len(x)), x + back
    for _ in range(_ROUNDS):
        moved, met, blamed = target.tightened(origins[left], depths[left])
        x[left[met]] = moved[met]
        depths[left] *= np.where(blamed, _SHRINK, 1.0)
        if not len(left := left[~met]):
            break
    return x
