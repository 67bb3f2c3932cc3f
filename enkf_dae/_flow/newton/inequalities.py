"""The Jacobian and the preconditioner of the residual with inequalities, in which the active rows are equalities."""

from functools import cached_property

import numpy as np

from ..._basics import Array
from ..._basics.algebra import along, apply_each, combine, inverses
from ..inequality_system import InequalityIterate, InequalitySystem
from .jacobian import Derivatives, Products
from .preconditioner import Blocks


class InequalityJacobian(Products):
    def __init__(self, system: InequalitySystem, at: InequalityIterate, derivatives: Derivatives) -> None:
        self._system, self._at, self._derivatives = system, at, derivatives
        self._pull = -at.normals.combine(at.contact.multipliers)
        derivatives.term.add_pull(at.point.fit, self._pull)

    def times(self, v: Array, cj: float, out: Array) -> Array:
        system, at = self._system, self._at
        (dx, blocks), (differential, algebraic) = system.split(v), system.split(out)
        d_normals = self._derivatives.normals_change(dx)
        d_ascent = combine(at.multipliers, d_normals)
        if system.keeps:
            d_ascent += at.normals.combine(blocks[0])
        d_wanted = at.speed * self._derivatives.term.velocity_change(at.point, self._pull, dx, d_ascent)
        np.subtract(cj * dx, d_wanted, out=differential)
        if system.keeps:
            d_rates = self._rates_change(dx, d_normals, cj * dx if system.combined else d_wanted)
            algebraic[0] = np.where(at.contact.active, d_rates, -system.scales(at.decay) * blocks[0])
        elif at.border is not None:
            # The multipliers change by whatever keeps the active rows' equations.
            d_rates = self._rates_change(dx, d_normals, cj * dx - at.blend * differential)
            weights = along(self._inverse, at.selection.gather(d_rates))
            differential += combine(weights / at.blend, at.border.reactions)
        return out

    def eliminated_times(self, v: Array, out: Array) -> Array:
        return np.negative(self.times(v, 0.0, out), out=out)

    @cached_property
    def _inverse(self) -> Array:
        assert self._at.border is not None
        return inverses(self._at.border.schur)

    def _rates_change(self, dx: Array, d_normals: Array, d_motion: Array) -> Array:
        change = self._at.normals.along(d_motion + self._at.decay * dx)
        change[:, : d_normals.shape[1]] += along(d_normals, self._at.motion)
        return change


class InequalityPreconditioner:
    """The bordered preconditioner at one iterate; or, if the flow is `mild`, just ``cj I``."""

    def __init__(
        self, system: InequalitySystem, at: InequalityIterate, cj: float, blocks: Blocks | None, mild: bool
    ) -> None:
        self._system, self._at, self._cj, self._blocks = system, at, cj, blocks
        self._border = None if mild else at.border
        if self._border is not None:
            normals, self._responses, schur = self._border
            if blocks is not None:
                self._responses = apply_each(self._responses, blocks.inverse)
                schur = at.selection.gram(normals, self._responses)
            self._inverse = inverses(schur)

    def solve(self, right: Array, out: Array) -> Array:
        system, at, cj = self._system, self._at, self._cj
        (given, algebraic), (dx, blocks) = system.split(right), system.split(out)
        target, differential = None if self._border is None else self._target(given, algebraic), given
        if system.keeps:
            blocks[0] = np.where(at.contact.active, 0.0, -algebraic[0] / system.scales(at.decay))
            differential = given - at.speed * at.point.covariance.times(at.normals.combine(blocks[0]))
        unmixed = differential if self._blocks is None else apply_each(differential, self._blocks.inverse)
        np.multiply(unmixed, 1 / cj, out=dx)
        if self._border is not None and target is not None:
            weights = along(self._inverse, along(self._border.normals, dx) - target)
            dx -= combine(weights, self._responses)
            if system.keeps:
                shift = 0.0 if self._blocks is None else self._blocks.penalty * target
                blocks[0] += at.selection.scatter(weights * (cj / at.speed) + shift)
        return out

    def times(self, v: Array, out: Array) -> Array:
        """Write into `out` the product that `solve` inverts for a mild flow."""
        return np.multiply(v, self._cj, out=out)

    def _target(self, differential: Array, algebraic: Array) -> Array:
        """Return what the active rows demand of ``W δx``."""
        system, at = self._system, self._at
        assert self._border is not None
        target = at.selection.gather(algebraic[0]) if system.keeps else 0.0
        if not (system.keeps and system.combined):
            target = target + at.blend * along(self._border.normals, differential)
        return np.asarray(target / (self._cj + at.decay))
