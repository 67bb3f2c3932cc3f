"""The differentiation index of each formulation, and the conditioning of its implicit step."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ... import EnsembleDAE, Problem
from ..._basics import ROUNDING, Array
from .._core import Dynamics, FlowOptions, checked_start, flow_options, has_inequalities, make_flow, require_problem
from .._shared.linearized import (
    FIT_POINTS,
    NotAvailable,
    bending,
    checked_formulations,
    checked_grid,
    exponent,
    require_dense,
)
from .._shared.sweep import sweep
from .._shared.table import Report, Table
from .diagnostics import index_diagnostics
from .pencil import RankTest, equilibrate, rank_test

#: The default steps, in units of τ: short enough for the power laws, and not yet for rounding.
_STEPS = np.logspace(-5, 0, 6)
SCALINGS = ("condition", "row_scaled", "equilibrated")


def differentiation_index(
    problem: Problem,
    ensemble: ArrayLike,
    *,
    formulations: str | Sequence[str] | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    executor: Executor | None = None,
) -> Report:
    """Compute the differentiation index of each formulation by a rank test on its Jacobians.

    The algebraic equations of the linearised system are differentiated until the coefficient of z' has
    full rank. For these semi-explicit systems, that count is the index of the nonlinear system too.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        Feasible members, taken as the start of a run. Any saved ensemble of a projected run will do.
    formulations : str or list of str, optional
        Any of "index1", "unstabilized", "index2" and "ggl"; all by default. Only "index1" supports inequalities,
        and has a multiplier for each of them; its index is that for the rows that act at the start.
    dynamics, inflation, inflation_std : optional
    executor : concurrent.futures.Executor, optional
        Tests several formulations at once.

    Returns
    -------
    Report
        Its table ``formulations`` has the `index`, the number of `unknowns`, the `ranks` after each
        differentiation, and the `margin` of the closest decision over rounding error. Where the test
        cannot decide, or an S_j is singular, the index is None and `reason` says why. Rows that are
        redundant or hold by themselves are left out first, so without others the index is 0.

    Raises
    ------
    ValueError
        If a system has more than 1,500 unknowns, which is ``J (r + m)`` for a span of dimension r.
    """
    require_problem(problem)
    options = flow_options(dynamics, inflation, inflation_std)
    names = checked_formulations("index1" if formulations is None and has_inequalities(problem) else formulations)
    singular = _singularity(problem, ensemble, options)
    if singular:
        rows = [_index_row(name, None, RankTest(reason=singular)) for name in names]
    else:
        _require_size(problem, ensemble, options, names, "The rank test")
        rows = sweep(partial(_test_formulation, problem, ensemble, options), names, executor)
    summary = {row["formulation"]: "not determined" if row["index"] is None else row["index"] for row in rows}
    return Report("Differentiation index", summary, {"formulations": Table(rows)})


def step_conditioning(
    problem: Problem,
    ensemble: ArrayLike,
    *,
    steps: ArrayLike | None = None,
    formulations: str | Sequence[str] | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    executor: Executor | None = None,
) -> Report:
    """Measure the condition number of an implicit step's matrix as Δt falls.

    The matrix is ``∂F/∂z + ∂F/∂z' / Δt`` at the consistent start: Newton's matrix for implicit Euler,
    and for any BDF step up to a constant in Δt. That of "imex", which is always included, lacks the
    derivatives of the covariance and the data term. Units are removed by scaling once, at Δt = τ.

    Parameters
    ----------
    problem, ensemble, formulations, dynamics, inflation, inflation_std, executor
        As in `differentiation_index`, with the same limit on the size.
    steps : (n,) array, optional
        At least three values of Δt. The default is τ, the initial time scale, down to τ/100,000.

    Returns
    -------
    Report
        The table ``steps`` has the 2-norm `condition` of each `scheme` at each `dt`; `row_scaled`, with
        the differential equations multiplied by Δt; and `equilibrated`, with rows and columns scaled
        afresh. A value above 1e14 is None. The main table, ``exponents``, has p in ``Δt^p`` for each of
        the three, from the three shortest steps with a value, or None if they follow no power law.
    """
    require_problem(problem)
    options = flow_options(dynamics, inflation, inflation_std)
    if has_inequalities(problem):
        raise NotAvailable("step_conditioning does not support inequalities or bounds, which only one formulation has.")
    names = checked_formulations(formulations)
    grid = None if steps is None else checked_grid(steps, "steps")
    if singular := _singularity(problem, ensemble, options):
        raise NotAvailable(f"There is no implicit step from this ensemble: {singular}. See index_diagnostics.")
    tau = _require_size(problem, ensemble, options, names, "The conditioning study")
    grid = tau * _STEPS if grid is None else grid
    schemes = ["imex", *names]
    parts = sweep(partial(_condition_scheme, problem, ensemble, options, grid, tau), schemes, executor)
    table = Table(row for part in parts for row in part)
    exponents = Table({"scheme": name, **_exponents(table.where(scheme=name))} for name in schemes)
    title = "Conditioning of the implicit step: exponents p in Δt^p"
    return Report(title, {"tau": tau}, {"exponents": exponents, "steps": table})


def _singularity(problem: Problem, ensemble: Any, options: FlowOptions) -> str | None:
    """Say why an S_j is singular, if it is. Balancing would take its rounding error for a small number."""
    members = checked_start(problem, ensemble, feasible=False).members
    state = index_diagnostics(problem, members, **options).summary["state"]
    return f"an S_j is singular to working precision ({state})" if state in ("collapsed", "singular point") else None


def _require_size(problem: Problem, ensemble: Any, options: FlowOptions, names: list[str], study: str) -> float:
    """Refuse a system that is too large before any is assembled, and return τ."""
    dae = EnsembleDAE(problem, ensemble, formulation="ggl" if "ggl" in names else names[0], **options)
    require_dense(dae.size, study)
    return dae.tau


def _pencil(problem: Problem, ensemble: Any, options: FlowOptions, formulation: str) -> tuple[Array, Array]:
    """Return ∂F/∂z' and ∂F/∂z at the start."""
    dae = EnsembleDAE(problem, ensemble, formulation=formulation, **options)
    stiffness = dae.jacobian(0.0, dae.z0, 0.0)
    # A weight on the scale of the stiffness keeps the difference from cancelling.
    weight = max(float(np.abs(stiffness.diagonal()).max()), 1 / dae.tau)
    return (dae.jacobian(0.0, dae.z0, weight) - stiffness) / weight, stiffness


def _imex_pencil(problem: Problem, ensemble: Any, options: FlowOptions) -> tuple[Array, Array]:
    """Linearise ``(u - target) / Δt + C N(u)ᵀλ = 0`` and ``A(u) = 0``, with C and the target fixed."""
    flow = make_flow(problem, ensemble, **options)
    point, count = flow.first, flow.rows.count
    blocks = [
        np.block([[bend, reactions.T], [normals, np.zeros((count, count))]])
        for bend, reactions, normals in zip(bending(point), point.reactions, point.normals, strict=True)
    ]
    mass = np.diag(np.tile(np.repeat([1.0, 0.0], [point.x.shape[1], count]), len(blocks)))
    return mass, linalg.block_diag(*blocks)


def _test_formulation(problem: Problem, ensemble: Any, options: FlowOptions, formulation: str) -> dict[str, Any]:
    mass, stiffness = _pencil(problem, ensemble, options, formulation)
    return _index_row(formulation, len(mass), rank_test(mass, stiffness))


def _index_row(formulation: str, size: int | None, test: RankTest) -> dict[str, Any]:
    return {
        "formulation": formulation,
        "index": test.index,
        "unknowns": size,
        "ranks": " ".join(map(str, test.ranks)) or None,
        "margin": test.margin,
        "reason": test.reason,
    }


def _condition_scheme(
    problem: Problem, ensemble: Any, options: FlowOptions, steps: Array, tau: float, scheme: str
) -> list[dict[str, Any]]:
    given = problem, ensemble, options
    mass, stiffness = _imex_pencil(*given) if scheme == "imex" else _pencil(*given, scheme)
    differential = mass.any(axis=1, keepdims=True)
    rows, columns = equilibrate(np.abs(mass) / tau + np.abs(stiffness))
    result = []
    for dt in steps[::-1]:
        matrix = rows * (stiffness + mass / dt) * columns
        row_scaled = np.where(differential, dt / tau, 1.0) * matrix
        down, across = equilibrate(row_scaled)
        conditions = map(_condition, (matrix, row_scaled, down * row_scaled * across))
        result.append({"scheme": scheme, "dt": dt, **dict(zip(SCALINGS, conditions, strict=True))})
    return result


def _condition(matrix: Array) -> float | None:
    condition = float(np.linalg.cond(matrix))
    return condition if condition * ROUNDING <= 1 else None


def _exponents(steps: Table) -> dict[str, float | None]:
    known = {name: np.flatnonzero(np.isfinite(steps[name]))[-FIT_POINTS:] for name in SCALINGS}
    return {name: exponent(steps["dt"][rows], steps[name][rows]) for name, rows in known.items()}
