"""How far members are from the KKT conditions of the constrained problem, in the full space."""

from __future__ import annotations

import numpy as np

from . import checks
from .calls import BadValue
from .checks import Array
from .frame import Frame
from .model import Model
from .problem import Problem
from .rows import Stack, along, combine
from .work import Stats


def kkt_residuals(problem: Problem, members: Array, multipliers: Array | None) -> Array:
    """Return the residual of each of the J members and then of their mean. None refits the multipliers."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be the Problem that was solved, not {type(problem).__name__}.")
    members = checks.members(members, "The solution's ensemble", problem.dimension)
    size = np.maximum(np.abs(members).max(axis=0), members.std(axis=0))
    # A collapsed ensemble has no spread left to set difference steps by, so sizes stand in for it.
    scale = np.where(size > 1e-8 * size.max(), size, max(size.max(), 1.0))
    frame = Frame(np.zeros_like(scale), np.ones_like(scale), scale)
    try:
        gradients = _gradients(problem, np.vstack([members, members.mean(axis=0)]), frame)
    except BadValue as error:
        raise ValueError(f"The KKT residual cannot be computed: {error}.") from None
    normals = Stack.of(problem.constraints, frame, members[0]).evaluate(members)[1]
    if multipliers is None:
        lengths = np.linalg.norm(normals, axis=2, keepdims=True)
        normals = normals / np.where(lengths > 0, lengths, 1.0)
        multipliers = -along(np.linalg.pinv(normals, rtol=1e-8).mT, gradients[:-1])
    forces = combine(multipliers, normals)
    return np.linalg.norm(gradients + np.vstack([forces, forces.mean(axis=0)]), axis=1)


def _gradients(problem: Problem, u: Array, frame: Frame) -> Array:
    model = Model(problem, Stats())
    weights = problem._noise.precision(model(u) - problem.data)
    if problem.is_linear:
        try:
            gradients = np.asarray(problem.forward.T @ weights.T).T
        except (NotImplementedError, TypeError):
            # An operator need not have a transpose.
            gradients = np.column_stack([weights @ model(frame.axes([k]))[0] for k in range(frame.rank)])
    else:
        gradients = np.array([w @ model.jacobians(row[None], frame)[0] for w, row in zip(weights, u, strict=True)])
    if problem._prior is not None and problem._prior_mean is not None:
        gradients = gradients + problem._prior.precision(u - problem._prior_mean)
    return gradients
