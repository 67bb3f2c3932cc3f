"""Integrate the tangent-linear equations along a run.

Derivatives that come from differences are noisy, which would stall a method that controls each step. So the equations
are collocated on a mesh that follows the run's own steps, and the mesh is halved until the result stands.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ... import Problem, Solution, solve
from ..._basics import EPS, SINGLE_PRECISION, TINY, Array, BadValue
from .._core import (
    DENSE_STAGES,
    Clock,
    Direction,
    Flow,
    FlowOptions,
    Linearization,
    StageSystem,
    Tangent,
    make_flow,
    singular_point_of,
    tableau_of,
)

#: Of order 9, and L-stable.
_TABLEAU = "radau2a-5"
#: The first mesh takes this many of the run's steps at once, since its order is about twice theirs.
_STRIDE = 32
#: It has at least one step in this much log time, however few the run took.
_LONGEST = 0.5
#: This many halvings gain over ten digits, so whatever is left then is noise.
_HALVINGS = 4
#: So it is once a halving gains less than this.
_LEAST_GAIN = 4.0
#: GMRES solves this often for what is left, which reaches rounding error.
_REFINEMENTS = 3


@dataclass(frozen=True)
class Path:
    """A run, and its flow in coordinates that hold the directions of interest."""

    run: Solution
    flow: Flow

    @classmethod
    def of(
        cls, problem: Problem, ensemble: Any, t_final: float, options: FlowOptions, whole_space: bool, **settings: Any
    ) -> "Path":
        run = solve(problem, ensemble, t_final, dense_output=True, **options, **settings)
        if (singular := singular_point_of(run)) is not None:
            raise ValueError(f"The solution has no derivative. {singular}")
        if run.status != "finished" or len(run.history.t) < 2:
            raise ValueError(f"The members do not move, so there is no path to differentiate. {run.message}")
        return cls(run, make_flow(problem, ensemble, whole_space=whole_space, **options))

    def coordinates(self, t: float) -> Array:
        return self.flow.span.coordinates(self.run.at(min(t, self.run.t[-1])))

    def tangent(self, s: float) -> Tangent:
        clock = Clock(self.flow.tau)
        return Tangent(self.flow, clock, s, self.coordinates(clock.time(s)))


def propagate(path: Path, directions: list[Direction], times: Array, rtol: float) -> tuple[Array, Array, float]:
    """Return the changes of x (k, n, J, r) and of λ (k, n, J, m), and an estimate of their relative error."""
    clock = Clock(path.flow.tau)
    outputs, own = np.array([*map(clock.of, times)]), [*map(clock.of, path.run.history.t[:-1:_STRIDE])]
    mesh = _mesh(outputs, np.union1d(own, np.arange(0.0, outputs[-1], _LONGEST)))
    try:
        with np.errstate(all="ignore"):
            found, error = _solved(path, directions, mesh, outputs), np.inf
            for _ in range(_HALVINGS):
                mesh = np.union1d(mesh, (mesh[1:] + mesh[:-1]) / 2)
                rough, found, before = found, _solved(path, directions, mesh, outputs), error
                gaps, sizes = (np.abs(array).reshape(len(array), -1).max(axis=1) for array in (found - rough, found))
                error = float((gaps / (sizes + TINY)).max())
                if error <= rtol or _LEAST_GAIN * error > before:
                    break
            ends = [path.tangent(s) for s in outputs.tolist()]
            forces = [
                [end.multipliers(dx, one) for end, dx in zip(ends, row, strict=True)]
                for one, row in zip(directions, found, strict=True)
            ]
    except BadValue as fault:
        raise ValueError(f"The derivatives cannot be taken along the run: {fault}.") from None
    return found, np.array(forces), max(error, EPS)


def _mesh(outputs: Array, others: Array) -> Array:
    """A step that is far shorter than the rest would only magnify rounding errors."""
    apart = np.abs(others[:, None] - outputs).min(axis=1) > SINGLE_PRECISION * others
    return np.union1d(np.append(outputs, 0.0), others[apart])


def _solved(path: Path, directions: list[Direction], mesh: Array, outputs: Array) -> Array:
    states = [state for s, state in zip(mesh, _states(path, directions, mesh), strict=True) if s in outputs]
    return np.stack(states, axis=1).reshape(len(directions), len(states), *path.flow.first.x.shape)


def _states(path: Path, directions: list[Direction], mesh: Array) -> Iterator[Array]:
    """Yield the changes of x (k, J r) at each point of the mesh."""
    tableau, dx = tableau_of(_TABLEAU), np.array([one.start.ravel() for one in directions])
    n = dx.shape[1]
    yield dx
    for start, end in pairwise(mesh.tolist()):
        stages = [path.tangent(s) for s in (start + (end - start) * tableau.c).tolist()]
        system = StageSystem(tableau.A, end - start, n, [partial(_linearization, stage) for stage in stages])
        padded = np.pad(dx, [(0, 0), (0, stages[0].size - n)])
        right = np.array(
            [[at.forcing(one) - at.product(0.0, v) for at in stages] for one, v in zip(directions, padded, strict=True)]
        )
        # One factorisation serves every direction.
        if right[0].size <= DENSE_STAGES * np.cbrt(len(right)):
            found = system.by_factors(right)
        else:
            found = np.array([_refined(system, one) for one in right])
        dx = dx + tableau.b @ found[:, :, :n]
        yield dx


def _linearization(stage: Tangent, cj: float) -> Linearization:
    preconditioner = stage.preconditioner(cj)
    return Linearization(
        partial(stage.matrix, cj), partial(stage.product, cj), lambda v: preconditioner.solve(v, np.empty(len(v)))
    )


def _refined(system: StageSystem, right: Array) -> Array:
    found = np.zeros_like(right)
    for _ in range(_REFINEMENTS):
        found += system.by_gmres(right - system.product(found))
    return found
