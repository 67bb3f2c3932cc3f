"""The space that a search moves in."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._basics import Array
from .._constraints.declared import Linear
from .._geometry.closure import Closure
from .._problem.model.forward import bind_model
from .._problem.problem import Problem
from .._setup.setup import Setup
from .._setup.start import checked_start
from .._space.box import fixed_unknowns
from .._space.frame import Frame, typical_spread
from .._space.span import Span

#: A search measures each unknown in no less than this share of its size, however narrow the start.
_LEAST_UNIT = 1e-12


def search_setup(problem: Problem, ensemble: Any, executor: Executor | None, failed: Any) -> Setup:
    start = checked_start(problem, ensemble, feasible=True)
    model, u = bind_model(problem, executor, failed), start.members
    model.distrusts = True
    return Setup(start, model, _search_space(problem, u, Span.of(u, start.given)), Closure())


def _search_space(problem: Problem, u: Array, span: Span) -> Span:
    """Return all the directions that the linear equalities leave, if the members could span them; or else `span`."""
    fixed = fixed_unknowns(problem.bounds, u.shape[1])
    planes = [c for c in problem.constraints if isinstance(c, Linear)]
    if len(u) > (~fixed).sum() - sum(len(plane.b) for plane in planes):
        whole = Span.whole(u, np.maximum(typical_spread(u), _LEAST_UNIT * np.abs(u).max(axis=0)), fixed)
        if planes:
            whole = whole.within(np.vstack([whole.frame.pull(plane.A) for plane in planes]))
        span = whole if 0 < whole.frame.rank < len(u) else span
    return span.aligned()


def around(setup: Setup, u: Array, axes: Array) -> Setup:
    """Return the setup in the coordinates of other axes (n, d), which start at the point u."""
    spread = np.linalg.norm(axes, axis=0)
    span = Span(Frame(u, axes, np.where(spread > 0, spread, setup.span.frame.spread)), np.zeros((1, len(axes))), True)
    return Setup(setup.start, setup.model, span, setup.closure)


def lacking_directions(setup: Setup) -> int:
    """Return how many directions the members cannot span, at most."""
    span, size = setup.span, len(setup.span.frame.origin)
    planes = sum(len(c.b) for c in setup.problem.constraints if isinstance(c, Linear))
    free = size - int(fixed_unknowns(setup.problem.bounds, size).sum())
    return 0 if span.is_whole else max(free - planes - span.frame.rank, 1)
