"""The implicit half of the discrete schemes: ``x = target - P N(x)ᵀ ν`` with ``A(x) = 0``.

With ``P = RᵀR`` and ``x = target + w R``, a root is a feasible point at which ‖w‖ is stationary. A long
step has several. An integrator needs the one that continues from the old state; the filter, a minimum.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..._basics import Array, BadValue
from ..active import ActiveRows
from ..feasible_set import FeasibleSet
from .equalities import Roots, newton_on
from .inequalities import newton_inside
from .quadric import Quadric
from .secant import SecantHessians

Root = tuple[Array, Array]
#: Newton's method for a target, a factor and a start, with Hessians or without.
Solver = Callable[[Array, Array, Roots, bool], Roots]

#: The least share of the way to the target to try, where giving up costs only a halved step.
_CONTINUATION_STRIDE = 2.0**-6
#: The same for the filter, whose run would end.
_DESCENT_STRIDE = 2.0**-30
#: Enough trials to cross the whole way at the shortest stride of an integrator several times over.
_TRIALS = 400


def continuous_root(rows: ActiveRows, origin: Array, target: Array, factor: Array) -> Root | None:
    """Return the members and ν that continue from the feasible `origin`, or None if a branch is lost.

    Raises BadValue where a constraint is not finite.
    """
    if not rows.count:
        return target, np.zeros((len(target), 0))
    if rows.quadratic is not None:
        quadric = Quadric(rows, rows.quadratic, target, factor)
        return None if quadric.jumps(origin) else quadric.nearest()
    return _follow(rows, origin, target, factor, newton_on(rows, target, factor, _unmoved(rows, origin), curved=False))


def nearest_feasible(rows: ActiveRows, origin: Array, target: Array, factor: Array) -> Root | None:
    """Return the members and ν at a minimum of ‖w‖, or None. It is the global one for one quadric."""
    if not rows.count:
        return target, np.zeros((len(target), 0))
    start, solver = _unmoved(rows, origin), partial(newton_on, rows)
    if rows.quadratic is not None:
        return Quadric(rows, rows.quadratic, target, factor).nearest() or _descend(solver, target, factor, start)
    roots = _attempt(solver, target, factor, start, curved=False)
    if rows.has_functions and not roots.found.all():
        with suppress(BadValue):
            guessing = partial(newton_on, rows, secants=SecantHessians(origin, rows.evaluate(origin)[1]))
            roots = _descent(guessing, target, factor, roots)
    return _descend(solver, target, factor, roots)


def nearest_inside(
    feasible_set: FeasibleSet, origin: Array, target: Array, factor: Array, held: Root | None
) -> Root | None:
    """Return the members and the ν of all rows at a minimum of ‖w‖, or None. `held` is that of the equalities alone."""
    start = Roots(origin.copy(), np.zeros((len(origin), feasible_set.count)), np.full((len(origin), 1), False))
    if held is not None:
        with suppress(BadValue):
            free = feasible_set.violations(held[0]) == 0
            start.x[free], start.found[free] = held[0][free], True
            start.impulse[free, : feasible_set.equalities] = held[1][free]
    solver = partial(newton_inside, feasible_set)
    return _descend(solver, target, factor, _attempt(solver, target, factor, start, curved=False))


def _attempt(solver: Solver, target: Array, factor: Array, start: Roots, curved: bool) -> Roots:
    """Take a constraint that is not finite as a failed trial, since the filter cannot shorten its step."""
    try:
        return solver(target, factor, start, curved)
    except BadValue:
        return start


def _unmoved(rows: ActiveRows, origin: Array) -> Roots:
    sets = len(rows.gather(origin))
    return Roots(origin, np.zeros((sets, rows.count)), np.full((sets, 1), False))


def _follow(rows: ActiveRows, origin: Array, target: Array, factor: Array, roots: Roots) -> Root | None:
    """Follow each missing root while its target slides in from the origin."""
    x, impulse, arrived, _ = roots
    done, stride = np.zeros(arrived.shape), np.ones(arrived.shape)
    for _ in range(_TRIALS):
        if arrived.all() or stride.min() < _CONTINUATION_STRIDE:
            break
        reach = np.minimum(1.0, done + stride)
        x, impulse, found, _ = newton_on(
            rows, origin + reach * (target - origin), factor, Roots(x, impulse, arrived), curved=True
        )
        done, stride = np.where(found, reach, done), np.where(found, 2 * stride, (reach - done) / 4)
        arrived = arrived | (found & (reach == 1))
    return (x, impulse) if arrived.all() else None


def _descend(solver: Solver, target: Array, factor: Array, roots: Roots) -> Root | None:
    x, pull, arrived, _ = _descent(solver, target, factor, roots)
    return (x, pull) if arrived.all() else None


def _descent(solver: Solver, target: Array, factor: Array, roots: Roots) -> Roots:
    """Take proximal steps: aim part of the way from the latest point to the target, until the whole way works.

    Unlike continuation from a fixed origin, this carries on downhill where a branch of minima ends.
    """
    x, pull, arrived, _ = roots
    stride = np.ones(arrived.shape)
    for _ in range(_TRIALS):
        if arrived.all() or stride.min() < _DESCENT_STRIDE:
            break
        x, impulse, found, _ = _attempt(
            solver, x + stride * (target - x), factor, Roots(x, stride * pull, arrived, stride == 1), curved=True
        )
        pull, arrived = impulse / stride, found & (stride == 1)
        stride = np.where(found, np.minimum(1.0, 2 * stride), stride / 4)
    return Roots(x, pull, arrived)
