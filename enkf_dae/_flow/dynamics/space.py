"""The space in which a user's flow moves."""

from contextlib import suppress

import numpy as np
from scipy import linalg

from ..._basics import SINGLE_PRECISION, TINY, BadValue
from ..._constraints.rows import Stack
from ..._problem.model.forward import Model
from ..._setup.start import Start
from ..._space.box import fixed_unknowns
from ..._space.frame import typical_spread
from ..._space.span import Span
from .terms import Ensemble, Terms


def whole_space(terms: Terms, start: Start, model: Model) -> Span:
    """Return all the unknowns, less the normals of planes across which the metric has no spread.

    No multiplier could act there. The covariance of feasible members is such a metric for every linear constraint.
    """
    u, problem = start.members, model.problem
    span = Span.whole(u, typical_spread(u), fixed_unknowns(problem.bounds, u.shape[1]), "Set keeps_span if you can.")
    if not problem.constraints:
        return span
    # A fault in a user's function is reported by the first evaluation of the flow.
    with suppress(BadValue, np.linalg.LinAlgError):
        frame = span.frame.within(problem.bounds)
        normals = Stack.of(problem.constraints, frame, u[0]).evaluate(span.x0)[1]
        normals = normals / (np.linalg.norm(normals, axis=2).max(axis=0)[:, None] + TINY)
        mean = normals.mean(axis=0)
        flat = _unseen(np.hstack(list(normals - mean)) / np.sqrt(len(u))) @ mean
        if not len(flat):
            return span
        metric = terms.metric(Ensemble(model, start, frame, 0.0, {"members": lambda: u}).state)
        root = span.x0 if metric is None else terms.root(metric) @ span.dual
        planes = linalg.orth(flat.T, SINGLE_PRECISION).T if np.abs(flat).max() > SINGLE_PRECISION else flat[:0]
        idle = (
            _unseen(
                planes @ np.vstack([span.x0 / (np.abs(span.x0).max() + TINY), root / (np.abs(root).max() + TINY)]).T
            )
            @ planes
        )
        if 0 < len(idle) < span.frame.rank:
            return span.within(idle)
    return span


def _unseen(rows: np.ndarray) -> np.ndarray:
    """Return the combinations of rows, whose entries are of order one at most, that vanish."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return np.asarray(vectors.T[values <= SINGLE_PRECISION**2 * max(values.max(initial=0.0), 1.0)])
