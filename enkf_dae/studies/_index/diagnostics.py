"""Whether each ``S_j = N_j C N_jᵀ`` is invertible, at one state or along a run."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem, Solution
from ..._basics import CLEAR, EPS, Array, listed
from ..._basics.algebra import unit_rows
from .._core import Dynamics, closure_of, flow_facts, has_inequalities, singular_point_of
from .._shared.table import Report, Table
from .contacts import Boundary, overall, verdict
from .factor import ACTIVE, BY_ITSELF, NO_GRADIENT, REDUNDANT, Factor, ranks, singular_values
from .states import examined, metric_roots

#: With a smaller margin, rounding leaves the multipliers fewer than six digits.
_NARROW = 1e6
#: An eigenvalue that has fallen by this factor is worth a word, even while it is regular.
_COLLAPSING = 100
_ROLES = {
    REDUNDANT: "Redundant, so without a multiplier of its own",
    BY_ITSELF: "Holds by itself on the ensemble's span, so needs no multiplier",
    NO_GRADIENT: "Has no gradient at any member, so cannot be enforced",
}
_NO_EQUALITY = "No equality needs a multiplier."
_STATES = {
    "regular": "Every S_j is invertible on the active rows: the index-1 condition holds.",
    "unconstrained": "No row needs a multiplier: the flow is an ordinary differential equation.",
    "immobile": "The active rows use every direction of the ensemble's span, so nothing can move. Add members.",
    "near collapse": "Near collapse{when}: rounding leaves the multipliers fewer than six digits. Use inflation.",
    "ill conditioned": "Ill conditioned{when}: the active rows are so nearly dependent that solving with S_j "
    "leaves the multipliers fewer than six digits. Remove or recombine rows.",
    "collapsed": "Collapse{when}: the ensemble has no spread left across the constraints, and the index-1 "
    "condition is lost. Use inflation, or stop earlier.",
    "singular point": "Singular point{when}: a member sits where the active gradients vanish or are parallel, and "
    "the index-1 condition is lost. Inflation cannot help; move the member.",
}


def index_diagnostics(
    problem: Problem,
    state: ArrayLike | Solution,
    *,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] | None = None,
    inflation_std: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> Report:
    """Measure the rank, smallest eigenvalue and conditioning of each ``S_j = N_j C N_jᵀ``.

    The multipliers exist and are unique where every S_j is invertible. The figures come from the
    singular values of ``N_j Eᵀ``, so S_j is never formed. The model is not run, the members need not be
    feasible, and there is no limit on the size. With inequalities or bounds, the model is run on the initial
    ensemble, which must be feasible.

    Parameters
    ----------
    problem : Problem
    state : (J, d) array or Solution
        One ensemble, or a run of any method and status, which is examined at each saved time. If the
        run shares its multipliers, the one matrix examined is the mean of the S_j.
    dynamics : flows.Dynamics, optional
        Examine its metric in the place of C. A run does not keep its flow, so give it again.
    inflation : float or callable, optional
        Examine ``C + inflation * C(0)``. The default is the run's own, or zero for an array.
    inflation_std : float or (d,) array, optional
        As in `solve`. The default is the run's own.
    initial : (J, d) array, optional
        The ensemble at t = 0, which gives C(0) and decides the role of each row. The default is the
        first ensemble in `state`. An inflated run needs it if it is perturbed or lacks t = 0.

    Returns
    -------
    Report
        Its summary has the last `state` and a `verdict` in words. The tables are:

        ``times``
            The worst member at each time: `rank`, `smallest_eigenvalue`, `condition` and `margin`; the
            `span_rank` of the covariance; the largest `violation` ``|A(u_j)|``; and the `state`, which is
            "regular", "unconstrained", "immobile", "ill conditioned", "near collapse", "collapsed" or
            "singular point".
        ``members``
            The same four figures for each member at each time, with the `largest_eigenvalue`, and the
            `independence`: the smallest eigenvalue once S_j is scaled to a unit diagonal.
        ``constraints``
            The `role` of each equality: "active", "redundant", "holds by itself" or "no gradient".
        ``inequalities``
            Only with inequalities or bounds. For each member at each time, the rows that are `active`, with a
            positive multiplier, and their `count`; those that are `weakly_active`, on the boundary without one; whether
            complementarity is `strict`, so that none is; and whether all these and the equalities are `independent`.
            A row's margin is its distance, or that by which it would fail if it were left out, in initial spreads.
            It is weakly active up to 1e-6, and `margin` is the least.

    Notes
    -----
    The rank is that of the whole S_j. Eigenvalues and conditioning are those of its active rows, since
    the others add only zeros. The margin is the smallest singular value of the factor in units of its
    rounding error. Singular values count towards the rank from a margin of 1,000.
    """
    times, ensembles, start, options, multipliers = states = examined(
        problem, state, dynamics, inflation, inflation_std, initial
    )
    root = metric_roots(problem, states)
    first = Factor(problem, start, start, root(0.0, start))
    roles, closure = first.roles(), closure_of("shared" if multipliers == "shared" else "member")
    shared = not closure.holds_members
    worst, members, contacts = [], [], []
    boundary = Boundary(problem, state, states, first.units) if has_inequalities(problem) else None
    for index, (t, ensemble) in enumerate(zip(times, ensembles, strict=True)):
        factor = Factor(problem, ensemble, start, root(t, ensemble))
        each = _measure(factor, np.flatnonzero(roles == ACTIVE), closure.side_by_side)
        worst.append({"t": t, **_worst(factor, each, np.flatnonzero(roles == ACTIVE), first.span_rank, shared)})
        members += [{"t": t, **row} for row in _member_rows(each, shared)]
        if boundary is not None:
            held = factor.normals[:, roles == ACTIVE] * (first.units / factor.units)
            contacts.append(Table(boundary.rows(index, t, ensemble, held)))
            worst[-1] |= overall(contacts[-1])
    rows = [{"row": i, "constraint": first.stack.describe(i), "role": role} for i, role in enumerate(roles)]
    tables = {"times": Table(worst), "members": Table(members), "constraints": Table(rows)}
    summary: dict[str, Any] = {
        "constraint_rows": len(roles),
        "active_rows": int((roles == ACTIVE).sum()),
        **flow_facts(options),
        "state": worst[-1]["state"],
        "verdict": " ".join([*_describe_states(tables["times"]), *_describe_roles(tables["constraints"])]),
    }
    if isinstance(state, Solution):
        summary |= _from_run(state, summary, tables["constraints"])
    if contacts:
        tables["inequalities"] = Table(row for table in contacts for row in table)
        words = _NO_EQUALITY if summary["state"] == "unconstrained" else summary["verdict"]
        summary |= overall(contacts[-1]) | {"verdict": " ".join([words, *verdict(contacts[-1])])}
    return Report("Index diagnostics", summary, tables)


def _from_run(run: Solution, summary: dict[str, Any], constraints: Table) -> dict[str, str]:
    """Return what the run saw itself. It watched every step, and the saved states are only a few."""
    met = singular_point_of(run)
    if not (met or run.status == "degenerate"):
        return {}
    text = met or run.message
    state = "singular point" if "gradient" in text and "member" in text else "collapsed"
    if not met and state == summary["state"]:
        return {}
    return {"state": state, "verdict": " ".join([text, *_describe_roles(constraints)])}


def _measure(factor: Factor, active: np.ndarray, gathered: Callable[[Array], Array]) -> dict[str, np.ndarray]:
    """Return the figures of each S_j, or of their mean."""
    rank = ranks(gathered(factor.clear(np.arange(factor.stack.count))))
    least = most = margin = independence = np.full(len(rank), np.nan)
    if len(active):
        values = singular_values(gathered(factor.across[:, active]))
        least, most = values[:, -1] ** 2, values[:, 0] ** 2
        clear = gathered(factor.clear(active))
        margin = singular_values(clear)[:, -1]
        independence = singular_values(unit_rows(clear))[:, -1] ** 2
    with np.errstate(all="ignore"):
        condition = np.where(margin > CLEAR, most / least, np.nan)
    names = ("rank", "smallest_eigenvalue", "largest_eigenvalue", "condition", "margin", "independence")
    return dict(zip(names, (rank, least, most, condition, margin, independence), strict=True))


def _member_rows(each: dict[str, np.ndarray], shared: bool) -> Iterator[dict[str, Any]]:
    for j, values in enumerate(zip(*each.values(), strict=True)):
        yield {"member": None if shared else j, **dict(zip(each, values, strict=True))}


def _worst(
    factor: Factor, each: dict[str, np.ndarray], active: np.ndarray, directions: int, shared: bool
) -> dict[str, Any]:
    margin = each["margin"].min()
    if not len(active):
        state = "unconstrained"
    elif margin <= CLEAR:
        state = "singular point" if ranks(factor.clear_normals(active)).min() < len(active) else "collapsed"
    elif margin <= _NARROW:
        state = "near collapse"
    elif each["independence"].min() <= _NARROW * EPS:
        state = "ill conditioned"
    else:
        state = "immobile" if len(active) >= directions and not shared else "regular"
    return {
        "rank": each["rank"].min(),
        "smallest_eigenvalue": each["smallest_eigenvalue"].min(),
        "condition": each["condition"].max(),
        "margin": margin,
        "span_rank": factor.span_rank,
        "violation": np.abs(factor.values).max(initial=0.0),
        "state": state,
    }


def _describe_states(times: Table) -> Iterator[str]:
    """Name each kind of trouble with the time at which it first shows, or say that there is none."""
    states = list(dict.fromkeys(times["state"]))
    for state in [state for state in states if state != "regular"] or states:
        t = times.where(state=state).rows[0]["t"]
        yield _STATES[state].format(when="" if t is None else f" at t = {t:.3g}")
    first, last = times["smallest_eigenvalue"][[0, -1]]
    if states == ["regular"] and first > _COLLAPSING * last:
        yield f"The ensemble is collapsing: the smallest eigenvalue has fallen by a factor of {first / last:.2g}."


def _describe_roles(constraints: Table) -> Iterator[str]:
    for role, words in _ROLES.items():
        if names := list(constraints.where(role=role)["constraint"]):
            yield f"{words}: {listed(names)}."
