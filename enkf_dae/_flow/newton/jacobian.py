"""The analytic Jacobian ``∂F/∂z + cj ∂F/∂z'`` of the residual, as a product and assembled."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._basics import Array, require_memory
from ..._basics.algebra import along, combine, solve_each
from ..._setup.fit import LinearFit
from ..dynamics.own import OwnPoint
from ..flow import Point
from ..system import Iterate, System
from .data_terms import CallableTerm, LinearTerm
from .own_term import OwnTerm


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of the user's functions that the Jacobian needs beyond the residual's own.

    Attributes
    ----------
    hessians : (J, m, r, r) array
        Of the constraints. A first axis of length one means that all members share them.
    term : LinearTerm, CallableTerm or OwnTerm
        Of the model, and of a user's flow.
    """

    hessians: Array
    term: Any

    def normals_change(self, dx: Array) -> Array:
        """Return the change (J, m, r) of the normals."""
        if len(self.hessians) == 1:
            return (dx @ self.hessians[0]).transpose(1, 0, 2)
        return (self.hessians @ dx[:, None, :, None])[..., 0]

    @classmethod
    def exact(cls, point: Point) -> "Derivatives":
        """Return the derivatives of every member, whatever they cost."""
        members, rank = point.x.shape
        if point.curved.has_functions:
            count = point.rows.count if point.feasible_set is None else point.feasible_set.own
            require_memory(3.0 * members * count * rank**2, "The exact Jacobian", "Use fewer members.")
        return cls(point.curved.hessians(point.x), term_of(point).exact(point))


def term_of(point: Point) -> Any:
    """Return the class of term that goes with a flow."""
    return OwnTerm if isinstance(point, OwnPoint) else LinearTerm if isinstance(point.fit, LinearFit) else CallableTerm


class Products(ABC):
    """The Jacobian at one iterate. A product is a few matrix products, with no loop over members."""

    _system: Any

    @abstractmethod
    def times(self, v: Array, cj: float, out: Array) -> Array:
        """Write the product with v into `out`."""

    @abstractmethod
    def eliminated_times(self, v: Array, out: Array) -> Array:
        """Write into `out` the product with ∂x'/∂x, where the multipliers follow x."""

    def assemble(self, cj: float) -> Array:
        """Return the dense matrix, in C order."""
        return _dense(self._system.size, lambda unit, out: self.times(unit, cj, out))

    def assemble_eliminated(self) -> Array:
        return _dense(self._system.states, self.eliminated_times)


class Jacobian(Products):
    def __init__(self, system: System, at: Iterate, derivatives: Derivatives) -> None:
        self._system, self._at, self._derivatives = system, at, derivatives
        point = at.point
        #: What the covariance multiplies in the velocity.
        self._pull = -combine(at.multipliers, point.normals)
        derivatives.term.add_pull(point.fit, self._pull)

    def times(self, v: Array, cj: float, out: Array) -> Array:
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

    def eliminated_times(self, v: Array, out: Array) -> Array:
        """The system must be the plain "index1"."""
        system, at = self._system, self._at
        whole = np.zeros(system.size)
        whole[: system.states] = v
        differential, algebraic = system.split(self.times(whole, 0.0, np.empty(system.size)))
        if len(algebraic):
            differential += combine(solve_each(at.point.schur, algebraic[0]), at.point.reactions)
        return np.negative(differential.ravel(), out=out)

    def _normals_change(self, dx: Array) -> Array:
        quadratic = self._at.point.rows.quadratic
        return self._derivatives.normals_change(dx) if quadratic is None else quadratic.bend(dx)[:, None]

    def _velocity_change(self, dx: Array, d_normals: Array, blocks: Array) -> Array:
        d_ascent = combine(self._at.multipliers, d_normals)
        if len(blocks):
            d_ascent += combine(blocks[0], self._at.point.normals)
        return self._derivatives.term.velocity_change(self._at.point, self._pull, dx, d_ascent)


def _dense(size: int, times: Callable[[Array, Array], Array]) -> Array:
    require_memory(3.0 * size**2, f"A dense Jacobian of {size:,} unknowns", "Use its product instead.")
    columns, unit = np.empty((size, size)), np.zeros(size)
    for k in range(size):
        unit[k] = 1.0
        times(unit, columns[k])
        unit[k] = 0.0
    return np.ascontiguousarray(columns.T)
