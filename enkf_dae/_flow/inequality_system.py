"""The whole ensemble with inequalities as one residual. With φ = dt/ds, and W the normals of all rows:

    complementarity   x' - φ (drive - C Wᵀy) = 0,    φ (N f + α A) = 0,    max(φ (D f + α g), -κ ν) = 0

Here z = (x, y) with y = (λ, ν), and κ is a positive scale. It has index 1 wherever the active rows are independent,
except at the points where a row switches. As for equalities, IDA and its kin get x' in the place of φ f.

    index1            (x' - φ Π(ω drive + (1 - ω) x' / φ)) / ω = 0

Here z = x, and Π finds the nearest allowed velocity, which eliminates y. Every ω > 0 gives the same solutions, and
ω = 1 is the ordinary differential equation. In a stiff flow the drive at Newton's iterates is mostly their error,
and would make distant rows act. With a small ω, on the other hand, a row that does act is lost in the error of x'. So
for IDA and its kin, 1/ω is the step over the flow's fastest time scale, if that exceeds one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._basics import Array, BadValue
from .._basics.polyhedra.nearest_point import Contact
from .._basics.polyhedra.normals import Normals, Selection
from .._basics.run_checks import COMPLEMENTARITY
from .clock import Clock
from .flow import Flow, Point
from .forcing import Forcing
from .inequalities import approach_rate, contact_at, restrained
from .system import System


class Border(NamedTuple):
    """The active rows W (J, k, r), ``W C`` and ``W C Wᵀ``."""

    normals: Array
    reactions: Array
    schur: Array


@dataclass(frozen=True)
class InequalityIterate:
    """A state z at which the residual was evaluated, with what its Jacobian reuses.

    `motion` is the velocity in the rows' equations. `contact` has the true multipliers.
    """

    z: Array
    point: Point
    contact: Contact
    motion: Array
    speed: float
    decay: float
    blend: float = 1.0

    @cached_property
    def normals(self) -> Normals:
        polyhedra = self.point.polyhedra
        assert polyhedra is not None
        return Normals(polyhedra.normals, polyhedra.flat.normals[self.contact.flat])

    @property
    def multipliers(self) -> Array:
        """Those of the rows that have Hessians."""
        return self.contact.multipliers[:, : self.normals.own.shape[1]]

    @property
    def is_hindered(self) -> bool:
        """Whether an inequality acts."""
        return bool(self.contact.active[:, self.point.rows.count :].any())

    @property
    def pattern(self) -> bytes:
        return (
            np.argwhere(self.contact.active)[:, 0].tobytes()
            + self.contact.columns[self.contact.active.nonzero()[1]].tobytes()
        )

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.contact.active)

    @cached_property
    def border(self) -> Border | None:
        if not self.contact.active.any():
            return None
        rows, times = self.selection.rows(self.normals), self.point.covariance.times
        reactions = self.selection.rows(Normals(*(times(part) if part.size else part for part in self.normals)))
        return Border(rows, reactions, self.selection.gram(rows, reactions))

    def state(self, size: int) -> Array:
        return self.z[:size]


class InequalitySystem:
    """The residual of a flow with inequalities. Its methods are those of `System`.

    Attributes
    ----------
    keeps : bool
        Whether z holds the multipliers.
    """

    position = is_usual = False

    def __init__(self, flow: Flow, formulation: str, clock: Clock, combined: bool = False) -> None:
        assert flow.feasible_set is not None
        self.flow, self.feasible_set, self.clock, self.combined = flow, flow.feasible_set, clock, combined
        self.keeps, self._shape = formulation == COMPLEMENTARITY and flow.feasible_set.count > 0, flow.span.x0.shape
        self._blocks = (int(self.keeps), self._shape[0], flow.feasible_set.count)
        self.states = flow.span.x0.size
        self.size = self.states + int(np.prod(self._blocks))
        self.can_be_mild = combined and not (self.keeps or flow.may_be_stiff)

    def split(self, z: Array) -> tuple[Array, Array]:
        return z[: self.states].reshape(self._shape), z[self.states :].reshape(self._blocks)

    def residual(
        self, s: float, z: Array, zp: Array, out: Array, step: float = 0.0, near: Any = None
    ) -> InequalityIterate:
        """`step` is the length in t of the step to s. The rows that act at the iterate `near` are tried first."""
        z = z.copy()
        point = self.flow.at(self.clock.time(s), self.split(z)[0])
        given, (differential, algebraic) = self.split(zp)[0], self.split(out)
        if self.keeps:
            return self._with_multipliers(s, z, point, given, differential, algebraic[0])
        blend = 1 / max(self.flow.lasting_rate(point) * step, 1.0) if self.combined else 1.0
        at = self.eliminated(s, point, near, blend, given / self.clock.speed(s) if blend < 1 else None)
        np.subtract(given, at.motion, out=differential)
        if blend < 1:
            differential /= blend
        return at

    def start(self, s: float, point: Point) -> tuple[Array, Array]:
        z, zp = np.zeros(self.size), np.zeros(self.size)
        (x, blocks), rate = self.split(z), self.split(zp)[0]
        speed, contact = self.clock.speed(s), contact_at(point, self._rate(s))
        x[:], rate[:] = point.x, speed * contact.v
        blocks[:] = contact.spread(contact.multipliers, self.feasible_set.count)
        return z, zp

    def eliminated(
        self, s: float, point: Point, near: Any = None, blend: float = 1.0, other: Array | None = None
    ) -> InequalityIterate:
        speed, rate = self.clock.speed(s), self._rate(s)
        contact = restrained(point, rate, near and near.contact, blend, other)
        if contact.blocked.any():
            raise BadValue("")
        if blend < 1:
            contact = contact._replace(multipliers=contact.multipliers / blend)
        return InequalityIterate(point.x.ravel(), point, contact, speed * contact.v, speed, speed * rate, blend)

    def decay(self, s: float) -> float:
        return self.clock.speed(s) * self._rate(s)

    def scales(self, decay: float) -> Array:
        """Return κ, with which ν is of the size of the other side of its equation."""
        return decay * self.flow.tau * self._variances

    @cached_property
    def _variances(self) -> Array:
        """The initial ensemble's, across each row."""
        first = self.flow.first
        assert first.polyhedra is not None
        normals = Normals(first.polyhedra.normals, self.feasible_set.flat.normals).times(first.covariance.factor().T)
        return np.square(normals.lengths()).mean(axis=0)

    def _rate(self, s: float) -> float:
        return approach_rate(self.flow, self.clock.time(s))

    def _with_multipliers(
        self, s: float, z: Array, point: Point, given: Array, differential: Array, algebraic: Array
    ) -> InequalityIterate:
        point.sharpen()
        polyhedra, speed, multipliers = point.polyhedra, self.clock.speed(s), self.split(z)[1][0]
        assert polyhedra is not None
        normals, flat = Normals(polyhedra.normals, polyhedra.flat.normals), np.arange(len(polyhedra.flat.offsets))
        wanted, decay = (
            speed * (point.drive - point.covariance.times(normals.combine(multipliers))),
            speed * self._rate(s),
        )
        np.subtract(given, wanted, out=differential)
        motion = given.copy() if self.combined else wanted
        rates = normals.along(motion) + decay * np.hstack([polyhedra.values, polyhedra.flat.values(point.x, flat)])
        idle = -self.scales(decay) * multipliers
        active = (rates > idle) | (np.arange(self.feasible_set.count) < self.feasible_set.equalities)
        algebraic[:] = np.where(active, rates, idle)
        contact = Contact(wanted / speed, flat, np.ones(active.shape), multipliers, active, np.zeros(len(active), bool))
        point.contact = np.nan, contact
        return InequalityIterate(z, point, contact, motion, speed, decay)


def system_of(
    flow: Flow, formulation: str, clock: Clock, forcing: Forcing | None = None, combined: bool = False
) -> System | InequalitySystem:
    """Return the residual of a flow, with inequalities or without."""
    if flow.feasible_set is not None:
        return InequalitySystem(flow, formulation, clock, combined)
    return System(flow, "index1" if formulation == COMPLEMENTARITY else formulation, clock, forcing, combined)
