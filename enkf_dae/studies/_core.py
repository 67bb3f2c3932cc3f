"""The entry points by which a study reaches the core, beyond the public names.

`make_flow` evaluates the flow at any state, `linearize` its Jacobian there, and `constraint_slopes` and
`inequality_slopes` the rows alone. `run_perturbed` runs the perturbed system. The rest check arguments and describe
methods.
"""

from collections.abc import Collection
from dataclasses import MISSING, fields
from typing import Any
from zlib import crc32

import numpy as np

from .._basics import Array, checks, require_memory
from .._basics.calls import require_finite
from .._basics.polyhedra.normals import Normals
from .._basics.run_checks import LARGEST_RTOL, TOLERANCE_STEP
from .._constraints.inequalities import Inequalities, InequalityMultipliers
from .._constraints.rows import Stack
from .._flow.clock import Clock
from .._flow.dynamics.base import Dynamics, checked_dynamics, name_of
from .._flow.dynamics.builtin import Inflated, dynamics_of, papers_inflation
from .._flow.dynamics.terms import Ensemble
from .._flow.flow import Flow, Point
from .._flow.forcing import Perturbation
from .._flow.inequalities import Contacts
from .._flow.inequality_system import system_of
from .._flow.newton.algebra_of import jacobian_of
from .._flow.newton.jacobian import Derivatives
from .._flow.newton.own_term import fastest_rate
from .._flow.setup import FlowSetup, make_flow
from .._flow.tangent import Direction, Tangent
from .._geometry.closure import closure_of
from .._problem.problem import (
    Problem,
    axis_of_unknowns,
    checked_members,
    has_inequalities,
    observed_of,
    reader_of,
    require_equalities,
    require_problem,
    violations,
    weights_of,
)
from .._results.solution import (
    Solution,
    has_inequality_multipliers,
    inequality_multipliers_of,
    notes_of,
    singular_point_of,
)
from .._run.launch import quietly
from .._run.progress import progress_bar
from .._run.stopping import Rule
from .._setup.start import checked_start
from .._solve.perturbed import PerturbedRun, run_perturbed
from .._solve.solve import solve
from .._solve.stepping.fixed import has_fixed_steps, steps_of, with_steps
from .._solve.stepping.registry import METHODS, as_method, scaled, stepper_for, takes_dae
from .._solve.verification.error_bounds import UNRESPONSIVE, responds
from .._space.differences import FIRST_STEP
from .._space.frame import Frame, typical_spread
from ..integrators._base import Integrator, Method, options_of, with_options
from ..integrators._equations import Linearization
from ..integrators._fixed.linear import DENSE_STAGES, StageSystem
from ..integrators._fixed.tableaus import family_of, tableau_of

#: The keywords of `solve` that choose the flow. Every study takes them all.
FlowOptions = dict[str, Any]


def flow_options(dynamics: Any, inflation: Any, inflation_std: Any) -> FlowOptions:
    size = inflation if callable(inflation) else checks.number(inflation, "inflation", allow_zero=True)
    checked_dynamics(dynamics)
    return {"dynamics": dynamics, "inflation": size, "inflation_std": inflation_std}


def flow_name(options: FlowOptions) -> str | None:
    """Name the flow, unless it is the paper's with a constant inflation that the options give as a number."""
    is_plain = papers_inflation(checked_dynamics(options["dynamics"])) and not isinstance(options["dynamics"], Inflated)
    return None if is_plain and not callable(options["inflation"]) else name_of(dynamics_of(**options))


def flow_facts(options: FlowOptions) -> dict[str, Any]:
    """Return the flow's entries in a report's summary."""
    return {"inflation": options["inflation"]} if (name := flow_name(options)) is None else {"dynamics": name}


def require_papers_flow(options: FlowOptions, study: str, reason: str) -> None:
    if (name := flow_name(options)) is not None:
        raise ValueError(f"{study} does not support the flow {name}, nor an inflation that depends on t: {reason}.")


def linearize(flow: Flow, t: float, x: Array, multipliers: Array | None = None, stabilized: bool = True) -> Array:
    """Return ∂F/∂z of the index-1 system in plain time; or, without `multipliers`, ∂x'/∂x with them eliminated."""
    system = system_of(flow, "index1" if stabilized else "unstabilized", Clock(flow.tau, False))
    if multipliers is None:
        at = system.eliminated(t, flow.at(t, x))
        return jacobian_of(system, at, Derivatives.exact(at.point)).assemble_eliminated()
    z = np.concatenate([x.ravel(), multipliers.ravel()])
    at = system.residual(t, z, np.zeros_like(z), np.empty_like(z))
    return jacobian_of(system, at, Derivatives.exact(at.point)).assemble(0.0)


def constraint_slopes(problem: Problem, members: Array, units: Array) -> tuple[Stack, Array, Array, Array]:
    """Return the rows, their values (J, m) and normals (J, m, d) in `units`, and the shortest difference steps (d,)."""
    frame = Frame.scaling(units)
    with np.errstate(all="ignore"):
        stack = Stack.of(problem.constraints, frame, members[0])
        require_memory(4.0 * members.size * stack.count, "The constraints' gradients", "Use fewer members.")
        values, normals = stack.evaluate(members / units)
    values, normals = require_finite(values, "a constraint"), require_finite(normals, "a constraint's derivative")
    return stack, values, normals, FIRST_STEP * frame.lengths(members).min(axis=0)


def inequality_slopes(problem: Problem, members: Array, units: Array) -> tuple[Inequalities, Array, Normals]:
    """Return the inequalities and bounds, with their values and their normals in `units`."""
    with np.errstate(all="ignore"):
        inequalities, x = Inequalities(problem.inequalities, Frame.scaling(units), members[0]), members / units
        normals = Normals(inequalities.curved.evaluate(x)[1], inequalities.flat.normals)
        return inequalities, inequalities.values(x), normals


def label(method: Method, without: Collection[str] = ()) -> str:
    """Return the method's name with the options that are not its defaults, as in ``ida:max_order=2``."""
    defaults = options_of(METHODS[method.name]()) if method.name in METHODS else {}
    for option in fields(method):
        defaults[option.name] = None if option.default is MISSING else defaults.get(option.name, option.default)
    given = {name: value for name, value in options_of(method).items() if name not in without}
    if isinstance(tableau := given.get("tableau"), list):
        given["tableau"] = f"own-{crc32(repr(tableau).encode()):08x}"
    changed = [f"{name}={value}" for name, value in given.items() if value not in (None, defaults.get(name))]
    return f"{method.name}:{','.join(changed)}" if changed else method.name


def has_error_control(method: Method) -> bool:
    return stepper_for(method).adaptive


def require_response(
    method: Method, problem: Problem, ensemble: Any, t_final: float, rtol: float, options: FlowOptions
) -> None:
    """Refuse a method that cannot serve as a reference. One that is not known to heed its tolerance must show it."""
    stepper, runs = stepper_for(method), list[Solution]()
    if not stepper.adaptive:
        raise ValueError(f"The reference needs error control, which method {method.name!r} lacks; use 'ida'.")
    tight = min(rtol, LARGEST_RTOL / TOLERANCE_STEP**2)
    for tolerance in () if stepper.proven else (tight, TOLERANCE_STEP**2 * tight):
        with quietly():
            runs.append(
                solve(problem, ensemble, t_final, method=method, rtol=tolerance, on_failure="return", **options)
            )
    if runs and all(run.status == "finished" for run in runs) and not responds(*runs):
        raise ValueError(f"The reference needs error control: {UNRESPONSIVE.format(method.name)} Use 'ida'.")


def refusal(method: Method, problem: Problem, ensemble: Any, options: FlowOptions) -> tuple[str, str] | None:
    """Return a status and a reason if the method cannot start. Errors in the problem are not caught."""
    setup = FlowSetup(problem, ensemble, **options)
    try:
        stepper_for(method).check(setup)
    except (ImportError, ValueError) as error:
        return "unavailable" if isinstance(error, ImportError) else "refused", str(error)
    return None
