"""Find out whether a constraint is less accurate than double precision."""

from contextlib import suppress

import numpy as np

from .._basics import ACCUMULATED, EPS, TINY, Array
from .._space.evaluation_error import SHORT, in_words, measure
from .._space.frame import Frame, typical_spread
from .declared import Group
from .rows import CallableRows, Stack


def imprecise_constraint(groups: tuple[Group, ...], u: Array) -> str:
    """Return a sentence on a constraint that is noisy between the first two members, if there is one."""
    ends = np.array([u[0], u[1] if len(u) > 1 and (u[0] != u[1]).any() else u[0] + SHORT * typical_spread(u)])
    # This serves to explain another fault, which may strike here too.
    with suppress(Exception), np.errstate(all="ignore"):
        for group in groups:
            for rows in Stack.of(group, Frame.scaling(np.ones(u.shape[1])), ends[0]).blocks:
                if isinstance(rows, CallableRows) and (share := _share(rows, ends)) > ACCUMULATED * EPS:
                    return f" But {rows.name} has {in_words(share)}. Compute it in float64."
    return ""


def _share(rows: CallableRows, ends: Array) -> float:
    def values_at(places: Array) -> Array:
        return rows.values(ends[0] + places[:, None] * (ends[1] - ends[0]))

    units = np.abs(ends).max(axis=0) + TINY
    size = float(np.abs(rows.normals_at(ends, Frame.scaling(units))).sum(axis=2).max()) + TINY
    return measure(values_at, EPS * size).size / size
