"""The analytic Jacobian ``∂F/∂z + cj ∂F/∂z'`` of the residual, as a product and assembled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._problem.checks import Array
from .._problem.memory import require_memory
from .._problem.rows import along, combine
from .data import CallableFit, LinearFit
from .flow import Point
from .system import Iterate, System


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of the user's functions that the Jacobian needs beyond the residual's own.

    A first axis of length one means that all members share the entry.

    Attributes
    ----------
    hessians : (J, m, r, r) array
        Of the constraints.
    slopes : (J, K, r) array or None
        Of a callable model's residuals, unless inflation has computed them already.
    curvatures : (J, r, r) array or None
        The part of Φ's Hessian that Gauss-Newton leaves out. Only inflation has it.
    """

    hessians: Array
    slopes: Array | None = None
    curvatures: Array | None = None

    @classmethod
    def exact(cls, point: Point) -> Derivatives:
        """Return the derivatives of every member, whatever they cost."""
        fit, (members, rank) = point.fit, point.x.shape
        if point.rows.has_functions:
            require_memory(3.0 * members * point.rows.count * rank**2, "The exact Jacobian", "Use fewer members.")
        hessians = point.rows.hessians(point.x)
        if isinstance(fit, LinearFit):
            return cls(hessians)
        if fit.slopes is None:
            return cls(hessians, slopes=fit.data.slopes(fit.members))
        return cls(hessians, curvatures=fit.curvatures(members))

    def slopes_of(self, fit: CallableFit) -> Array:
        slopes = self.slopes if fit.slopes is None else fit.slopes
        assert slopes is not None
        return slopes


def apply_each(rows: Array, matrices: Array) -> Array:
    """Multiply each member's rows (J, ..., n) by its own matrix (J, n, p), or by a shared one (1, n, p)."""
    if len(matrices) == 1:
        product = rows.reshape(-1, rows.shape[-1]) @ matrices[0]
    else:
        product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrices
    return product.reshape(*rows.shape[:-1], matrices.shape[-1])


class Jacobian:
    """The Jacobian at one iterate. A product is a few matrix products, with no loop over members."""

    def __init__(self, system: System, at: Iterate, derivatives: Derivatives) -> None:
        self._system, self._at, self._derivatives = system, at, derivatives
        point = at.point
        #: What the covariance multiplies in the velocity.
        self._pull = -combine(at.multipliers, point.normals)
        if isinstance(point.fit, LinearFit):
            self._pull += point.fit.descent

    def times(self, v: Array, cj: float, out: Array) -> Array:
        """Write the product with v into `out`."""
        system, at = self._system, self._at
        normals, gather = at.point.normals, system.flow.rows.gather
        (dx, blocks), (differential, algebraic) = system.split(v), system.split(out)
        d_normals = self._normals_change(dx)
        d_given, d_wanted = cj * dx, self._velocity_change(dx, d_normals, blocks)
        d_wanted *= at.speed
        if at.corrections is not None:
            d_given += combine(blocks[1], normals) + combine(at.corrections, d_normals)
        np.subtract(d_given, d_wanted, out=differential)
        d_values = gather(along(normals, dx))
        if system.tangency:
            d_rate = along(d_normals, at.motion) + along(normals, d_given if system.combined else d_wanted)
            algebraic[0] = gather(d_rate) + at.decay * d_values
        if system.position:
            algebraic[-1] = d_values
        return out

    def assemble(self, cj: float) -> Array:
        """Return the dense matrix, in C order."""
        size = self._system.size
        require_memory(3.0 * size**2, f"A dense Jacobian of {size:,} unknowns", "Use its product instead.")
        columns, unit = np.empty((size, size)), np.zeros(size)
        for k in range(size):
            unit[k] = 1.0
            self.times(unit, cj, columns[k])
            unit[k] = 0.0
        return np.ascontiguousarray(columns.T)

    def _normals_change(self, dx: Array) -> Array:
        rows, hessians = self._at.point.rows, self._derivatives.hessians
        if rows.quadratic is not None:
            return rows.quadratic.bend(dx)[:, None]
        if len(hessians) == 1:
            return (dx @ hessians[0]).transpose(1, 0, 2)
        return (hessians @ dx[:, None, :, None])[..., 0]

    def _velocity_change(self, dx: Array, d_normals: Array, blocks: Array) -> Array:
        """Differentiate the flow by the product rule, with ``δC = (Eᵀδx + δxᵀE) / J``."""
        at, point = self._at, self._at.point
        half = point.covariance.deviations.T @ dx
        d_velocity = self._pull @ ((half + half.T) / len(dx))
        d_ascent = combine(at.multipliers, d_normals)
        if len(blocks):
            d_ascent += combine(blocks[0], point.normals)
        if isinstance(point.fit, LinearFit):
            d_ascent += dx * point.fit.data.curvature
        else:
            d_velocity -= self._data_change(point.fit, dx)
        d_velocity -= point.covariance.times(d_ascent)
        return d_velocity

    def _data_change(self, fit: CallableFit, dx: Array) -> Array:
        """Differentiate ``C_uw residual_j + ε C(0) slopes_jᵀ residual_j``."""
        slopes, curvatures = self._derivatives.slopes_of(fit), self._derivatives.curvatures
        d_residuals = apply_each(dx, slopes.mT)
        d_cross = (d_residuals.T @ self._at.point.covariance.deviations + fit.centred.T @ dx) / len(dx)
        change = d_residuals @ fit.cross + fit.residuals @ d_cross
        if fit.data.inflation:
            d_gradient = apply_each(d_residuals, slopes)
            if curvatures is not None:
                d_gradient += apply_each(dx, curvatures)
            change += d_gradient @ fit.data.inflation.matrix
        return change
