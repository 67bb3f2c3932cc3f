"""Say why a run cannot reach its discrepancy level."""

import numpy as np

from ..._basics import INDEPENDENT, Array
from ..._basics.polyhedra.nearest_point import Polyhedra
from ..._flow.flow import Flow
from ..._setup.fit import LinearData
from ..crossing import Level
from ..record import Snapshot
from .outcome import MOST_UNKNOWNS, WIDEN


def why_unreached(flow: Flow, level: Level, last: Snapshot) -> str:
    """Return a sentence, with a space before it, or nothing if a longer run may well reach the level."""
    rank, count = flow.span.frame.rank, len(flow.span.x0)
    is_narrow, cure = rank == count - 1 < len(flow.span.frame.origin), f"Add members, or {WIDEN}."
    if not isinstance(flow.data, LinearData) or rank > MOST_UNKNOWNS:
        return f" The span of the {count} members may hold no better fit. {cure}" * is_narrow
    least = _least_misfit(flow, flow.data, level.weighted, last.x.mean(axis=0))
    if not level.value < least <= level.misfit(last) * (1 + INDEPENDENT):
        return ""
    kind = "point" if flow.feasible_set is None else "feasible point"
    text = f" It cannot be: no {kind} in the members' span has a misfit below {least:.6g}."
    return f"{text} {cure if is_narrow else 'Check the noise, the model and the constraints.'}"


def _least_misfit(flow: Flow, data: LinearData, weighted: bool, near: Array) -> float:
    """Return the least under the flat inequalities, or NaN. Curved rows could only raise it."""
    rows, constant = data.errors(np.vstack([near, near + np.eye(len(near))]), weighted)
    errors, slopes = rows[0], rows[1:] - rows[0]
    # A direction that the data hardly see gets a slight pull towards `near`, so that the metric is finite.
    ridge = INDEPENDENT * np.linalg.norm(slopes) * np.eye(len(near))
    if not ridge.any():
        return float(errors @ errors + constant)
    axes, gains, images = np.linalg.svd(np.hstack([slopes, ridge]), full_matrices=False)
    factor = axes.T / gains[:, None]
    move = -(images[:, : len(errors)] @ errors) @ factor
    if flow.feasible_set is not None:
        contact = Polyhedra.of_flat(near, flow.feasible_set.flat).nearest(move[None], factor)
        move = np.where(contact.blocked, np.nan, contact.v[0])
    return float(np.square(errors + move @ slopes).sum() + constant)
