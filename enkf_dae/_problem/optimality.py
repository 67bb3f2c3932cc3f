"""How far members are from the KKT conditions of the constrained problem, in the full space."""

from __future__ import annotations

import numpy as np

from .._basics import checks
from .._basics.algebra import along, combine
from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import ROUNDING
from .._space.frame import Frame
from .convergence import INDEPENDENT
from .model import bind_model
from .problem import Problem
from .rows import Stack


def kkt_residuals(problem: Problem, members: Array, multipliers: Array | None, first: Array) -> Array:
    """Return the residual of each of the J members and then of their mean. None refits the multipliers.

    `first` is the run's earliest ensemble, whose spread tells a small unknown from one that has gone to zero.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be the Problem that was solved, not {type(problem).__name__}.")
    members = checks.members(members, "The solution's ensemble", problem.dimension)
    scale = _scale(members, first)
    frame = Frame(np.zeros_like(scale), np.ones_like(scale), scale)
    try:
        gradients = _gradients(problem, np.vstack([members, members.mean(axis=0)]), frame)
    except BadValue as error:
        raise ValueError(f"The KKT residual cannot be computed: {error}.") from None
    normals = Stack.of(problem.constraints, frame, members[0]).evaluate(members)[1]
    if multipliers is not None and multipliers.shape[1] != normals.shape[1]:
        raise ValueError(
            f"problem has {normals.shape[1]} constraint rows, but the solution has multipliers for "
            f"{multipliers.shape[1]}. Pass the Problem that was solved."
        )
    forces = _best_forces(normals, gradients[:-1], scale) if multipliers is None else combine(multipliers, normals)
    return np.linalg.norm(gradients + np.vstack([forces, forces.mean(axis=0)]), axis=1)


def _scale(members: Array, first: Array) -> Array:
    """Return a typical size of each unknown, for difference steps. The members may have collapsed."""
    size = np.maximum(np.abs(members).max(axis=0), first.std(axis=0))
    return np.where(size > ROUNDING * size.max(), size, max(size.max(), 1.0))


def _best_forces(normals: Array, gradients: Array, scale: Array) -> Array:
    """Return the combination of each member's normals that cancels the most of its gradient."""
    # Rank is decided with each unknown in its own units, where independent rows do not look parallel.
    scaled = normals * scale
    lengths = np.linalg.norm(scaled, axis=2, keepdims=True)
    _, sizes, axes = np.linalg.svd(scaled / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    basis = np.linalg.qr((axes / scale).mT)[0].mT * (sizes > INDEPENDENT)[:, :, None]
    return -combine(along(basis, gradients), basis)


def _gradients(problem: Problem, u: Array, frame: Frame) -> Array:
    model = bind_model(problem)
    gradients = model.gradients(u, model.noise.precision(model(u) - problem.data), frame)
    if model.prior is not None:
        mean, weights = model.prior
        gradients = gradients + weights.precision(u - mean)
    return gradients
