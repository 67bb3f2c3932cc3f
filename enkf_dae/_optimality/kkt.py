"""How far members are from the KKT conditions of the constrained problem, in the full space."""

import numpy as np

from .._basics import INDEPENDENT, ROUNDING, Array, BadValue
from .._basics.algebra import along, combine, unit_rows
from .._basics.polyhedra.nonnegative import nonnegative_fit
from .._basics.polyhedra.normals import Normals
from .._constraints.inequalities import Inequalities, InequalityMultipliers
from .._constraints.rows import Stack
from .._problem.model.forward import bind_model
from .._problem.problem import Problem, checked_members
from .._space.box import fixed_unknowns
from .._space.frame import Frame


def kkt_residuals(
    problem: Problem, members: Array, own: tuple[Array, InequalityMultipliers] | None, first: Array
) -> Array:
    """Return the residual of each of the J members and then of their mean. Without the run's `own` multipliers, refit.

    `first` is the run's earliest ensemble, whose spread tells a small unknown from one that has gone to zero.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be the Problem that was solved, not {type(problem).__name__}.")
    members = checked_members(problem, members, "The solution's ensemble")
    scale, free = _scale(members, first), ~fixed_unknowns(problem.bounds, members.shape[1])
    frame = Frame(np.zeros_like(scale), np.ones_like(scale), scale, box=problem.bounds)
    try:
        gradients = free * _gradients(problem, np.vstack([members, members.mean(axis=0)]), frame)
    except BadValue as error:
        raise ValueError(f"The KKT residual cannot be computed: {error}.") from None
    normals = free * Stack.of(problem.constraints, frame, members[0]).evaluate(members)[1]
    inequalities = Inequalities(problem.inequalities, frame, members[0])
    values, slopes = (
        inequalities.values(members),
        Normals(free * inequalities.curved.evaluate(members)[1], free * inequalities.flat.normals),
    )
    if own is None:
        forces, nu = _best_forces(normals, slopes, values, gradients[:-1], scale)
    else:
        _require_match(own, normals.shape[1], inequalities.declared.count, 0 if problem.bounds is None else len(scale))
        nu = inequalities.multipliers(own[1])
        forces = combine(own[0], normals) + slopes.combine(nu)
    each = np.hstack([forces, nu * values, np.maximum(values, 0.0)])
    each = np.vstack([each, each.mean(axis=0)])
    each[:, : len(scale)] += gradients
    return np.linalg.norm(each, axis=1)


def _require_match(own: tuple[Array, InequalityMultipliers], *counts: int) -> None:
    names = ("constraint rows", "inequality rows", "unknowns with bounds")
    for name, count, multipliers in zip(names, counts, (own[0], *own[1]), strict=True):
        if multipliers.shape[1] != count:
            raise ValueError(
                f"problem has {count} {name}, but the solution has multipliers for {multipliers.shape[1]}. "
                "Pass the Problem that was solved."
            )


def _scale(members: Array, first: Array) -> Array:
    """Return a typical size of each unknown, for difference steps. The members may have collapsed."""
    size = np.maximum(np.abs(members).max(axis=0), first.std(axis=0))
    return np.where(size > ROUNDING * size.max(), size, max(size.max(), 1.0))


def _best_forces(normals: Array, slopes: Normals, values: Array, gradients: Array, scale: Array) -> tuple[Array, Array]:
    """Return the force of all rows that leaves each member the least residual, and the inequalities' multipliers."""
    # Rank is decided with each unknown in its own units, where independent rows do not look parallel.
    _, sizes, axes = np.linalg.svd(unit_rows(normals * scale), full_matrices=False)
    basis = np.linalg.qr((axes / scale).mT)[0].mT * (sizes > INDEPENDENT)[:, :, None]
    nu = np.zeros(values.shape)
    for j, across in enumerate(basis if values.size else ()):
        rows = np.vstack([gradients[j], slopes.of([j]).dense()[0]])
        tangent = rows - rows @ across.T @ across
        # What is left of a row that repeats the equalities is noise, which a huge multiplier could exploit.
        tangent[1:] *= (np.linalg.norm(tangent, axis=1) > INDEPENDENT * np.linalg.norm(rows, axis=1))[1:, None]
        nu[j] = fitted_multipliers(tangent[0], tangent[1:], values[j])
    force = slopes.combine(nu)
    return force - combine(along(basis, gradients + force), basis), nu


def _gradients(problem: Problem, u: Array, frame: Frame) -> Array:
    model = bind_model(problem)
    gradients = model.gradients(u, model.observation_noise.precision(model(u) - problem.data), frame)
    if model.prior is not None:
        mean, weights = model.prior
        gradients = gradients + weights.precision(u - mean)
    return gradients


def fitted_multipliers(gradient: Array, normals: Array, values: Array) -> Array:
    """Return the ν ≥ 0 (p,) with the least ``‖gradient + ν @ normals‖² + ‖ν * values‖²``."""
    columns = np.hstack([normals, np.diag(values)])
    sizes = np.hypot.reduce(columns, axis=1)
    sizes[sizes == 0] = 1.0
    return nonnegative_fit(columns.T / sizes, np.append(-gradient, np.zeros(len(values)))) / sizes
