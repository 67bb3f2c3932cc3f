"""The tangent-linear equations at one state of the flow: the Jacobian, and the derivatives by the parameters.

They are ``δx' = ∂f/∂x δx + ∂f/∂λ δλ + b`` and ``N δx = δc``, where b is the change of the velocity by the data and by
C(0). That is of index 2, and unlike the form of index 1 it has no term in x', which is noise where a stiff flow rests.
"""

from typing import NamedTuple

import numpy as np

from .._basics import Array
from .._basics.algebra import along, combine, solve_each
from .._setup.fit import LinearFit
from .clock import Clock
from .flow import Flow
from .newton.algebra_of import AnyPreconditioner, factors_of, preconditioner_of
from .newton.jacobian import Derivatives, Jacobian
from .system import Iterate, System


class Direction(NamedTuple):
    """A change of the data (K,), of the start (J, r), and of the level (m,) of the rows that have a multiplier."""

    data: Array
    start: Array
    level: Array


class Tangent:
    """The equations at the state x, at the time s of a clock. Vectors have the form of z."""

    def __init__(self, flow: Flow, clock: Clock, s: float, x: Array) -> None:
        self._flow, self._system, self._point = flow, System(flow, "index2", clock), flow.at(clock.time(s), x)
        multipliers, speed = self._point.multipliers(), clock.speed(s)
        self._at = Iterate(self._point, multipliers, None, self._point.velocity(multipliers, speed), speed, 0.0)
        self._derivatives = Derivatives.exact(self._point)
        self._jacobian = Jacobian(self._system, self._at, self._derivatives)
        self.size = self._system.size

    def matrix(self, cj: float) -> Array:
        return self._jacobian.assemble(cj)

    def product(self, cj: float, v: Array) -> Array:
        return self._jacobian.times(v, cj, np.empty(self.size))

    def preconditioner(self, cj: float) -> AnyPreconditioner:
        return preconditioner_of(self._system, self._at, cj, factors_of(self._system, self._at, self._derivatives, cj))

    def forcing(self, direction: Direction) -> Array:
        """Return the right-hand side of the equations whose matrix is the Jacobian."""
        level = np.broadcast_to(direction.level, self._point.values.shape)
        return np.append(self._at.speed * self._push(direction), level)

    def multipliers(self, dx: Array, direction: Direction) -> Array:
        """Return the change (J, m) that keeps the velocity tangent."""
        system = System(self._flow, "unstabilized", self._system.clock)
        v = np.pad(dx.ravel(), (0, system.size - system.states))
        blocks = system.split(Jacobian(system, self._at, self._derivatives).times(v, 0.0, np.empty(system.size)))[1]
        excess = blocks.sum(axis=0) / self._at.speed + along(self._point.normals, self._push(direction))
        return solve_each(self._point.schur, excess) if len(blocks) else excess

    def _push(self, direction: Direction) -> Array:
        """Return b (J, r)."""
        flow, point, fit, inflation = self._flow, self._point, self._point.fit, self._point.covariance.inflation
        if not flow.is_papers:
            pull = -combine(self._at.multipliers, point.normals)
            return np.asarray(self._derivatives.term.push(point, pull, direction.data, direction.start))
        push, count = np.zeros_like(point.x), len(direction.data)
        if direction.data.any() and isinstance(fit, LinearFit):
            weights = flow.model.observation_noise.precision(direction.data[None])
            push += point.covariance.times(flow.model.gradients(flow.start.members[:1], weights, flow.span.frame))
        elif direction.data.any():
            assert not isinstance(fit, LinearFit)
            change = flow.model.observation_noise(direction.data)
            push += change @ fit.cross[:count]
            if fit.slopes is not None:
                push += change @ fit.slopes[:, :count] @ inflation.matrix
        if inflation and inflation.std is None and direction.start.any():
            half = flow.first.covariance.deviations.T @ direction.start
            pull = fit.descent - combine(self._at.multipliers, point.normals)
            push += pull @ (half + half.T) * (inflation.size / len(pull))
        return push
