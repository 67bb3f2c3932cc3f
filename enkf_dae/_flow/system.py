"""The whole ensemble as one residual ``F(s, z, z') = 0``, in each formulation.

With φ = dt/ds, the unknowns are z = (x, λ) and the equations are

    index1        x' - φ f = 0,         φ N f + α A = 0
    unstabilized  x' - φ f = 0,         φ N f = 0
    index2        x' - φ f = 0,         A = 0
    ggl           x' - φ f + Nᵀμ = 0,   φ N f = 0,   A = 0       with z = (x, λ, μ)

In a stiff flow φ f is huge at Newton's iterates, and eliminating λ subtracts it from itself. So for
IDA and its kin the first stage of that elimination is done exactly: N times the differential equation is
added to the differentiated constraint, which puts x' in the place of φ f. The solutions, of the system
and of every implicit step, are the same.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import Array
from .._basics.algebra import along, combine, gram, solve_each
from .._basics.run_checks import POSITION_FORMS
from . import equations
from .clock import Clock
from .flow import Flow, Point
from .forcing import Forcing


@dataclass(slots=True)
class Iterate:
    """A state z at which the residual was evaluated, with what its Jacobian reuses.

    `motion` is the velocity that the differentiated constraint holds tangent: φ f, or its equal.
    """

    point: Point
    multipliers: Array
    corrections: Array | None
    motion: Array
    speed: float
    decay: float
    #: Whether an inequality acts.
    is_hindered = False
    #: Stands for the set of rows that act.
    pattern = b""

    @property
    def border(self) -> Point | None:
        """The rows that hold each member, if any do."""
        rows = self.point.rows
        return self.point if rows.enforced and rows.closure.holds_members else None

    def state(self, size: int) -> Array:
        """Return z, which has `size` entries."""
        parts = [self.point.x, self.multipliers, *([] if self.corrections is None else [self.corrections])]
        return np.concatenate([part.ravel() for part in parts])[:size]


class System:
    """The residual of a flow.

    Attributes
    ----------
    tangency, position : bool
        Whether the equations include the differentiated constraint, and the constraint itself.
    combined : bool
        Whether the differentiated constraint is written with x' in the place of φ f.
    is_usual : bool
        Whether it is combined, of index 1, unperturbed, and has multipliers for each member, as in most runs. The
        kernels for the residual and the preconditioner fit that case alone.
    can_be_mild : bool
        Whether Newton's method can do without the flow's derivative while that is small.
    states, size : int
        The number of differential unknowns, which come first in z, and of all unknowns.
    """

    def __init__(
        self,
        flow: Flow,
        formulation: str,
        clock: Clock,
        forcing: Forcing | None = None,
        combined: bool = False,
    ) -> None:
        self.flow, self.clock, self.forcing, self.combined = flow, clock, forcing, combined
        self.can_be_mild = combined
        self._stabilized = formulation == "index1"
        self.tangency = flow.rows.enforced and formulation != "index2"
        self.position = flow.rows.enforced and formulation in POSITION_FORMS
        index1 = self.tangency and not self.position
        self.is_usual = combined and index1 and forcing is None and flow.rows.closure.holds_members
        self._shape = flow.span.x0.shape
        self._blocks = (self.tangency + self.position, *flow.first.values.shape)
        self.states = flow.span.x0.size
        self.size = self.states + int(np.prod(self._blocks))

    def split(self, z: Array) -> tuple[Array, Array]:
        """Return views of z: the members (J, r), and the algebraic blocks (0, 1 or 2; J; m)."""
        return z[: self.states].reshape(self._shape), z[self.states :].reshape(self._blocks)

    def residual(self, s: float, z: Array, zp: Array, out: Array, step: float = 0.0, near: Any = None) -> Iterate:
        """Write F into `out`, and return the iterate. Raises BadValue. Only inequalities use `step` and `near`."""
        x, blocks = self.split(z.copy())
        point, speed, decay = self.flow.at(self.clock.time(s), x), self.clock.speed(s), self.decay(s)
        if self.is_usual:
            given, multipliers = zp[: self.states].reshape(self._shape).copy(), blocks[0]
            rows = point.normals, point.reactions, point.values
            equations.residual(given, multipliers, point.drive, *rows, speed, decay, out)
            return Iterate(point, multipliers, None, given, speed, decay)
        differential, algebraic = self.split(out)
        multipliers = blocks[0] if len(blocks) else point.multipliers()
        corrections = blocks[1] if len(blocks) == 2 else None
        # The differential equation is given = wanted.
        given, wanted = self.split(zp)[0], point.velocity(multipliers, speed)
        if corrections is not None:
            given = given + combine(corrections, point.normals)
        if self.forcing is not None:
            given = given - speed * self.forcing.push(self.clock.time(s))
        np.subtract(given, wanted, out=differential)
        motion = given.copy() if self.combined else wanted
        if self.tangency:
            algebraic[0] = self.flow.rows.gather(equations.constraint_rates(point.normals, motion, point.values, decay))
        if self.position:
            algebraic[-1] = point.values
        if self.forcing is not None:
            algebraic[-1:] += self.forcing.shift(self.clock.time(s)) * (1.0 if self.position else speed)
        return Iterate(point, multipliers, corrections, motion, speed, decay)

    def start(self, s: float, point: Point) -> tuple[Array, Array]:
        """Return z and z' that are consistent with the equations, in closed form."""
        z, zp = np.zeros(self.size), np.zeros(self.size)
        (x, blocks), rate = self.split(z), self.split(zp)[0]
        at = self.eliminated(s, point)
        x[:], rate[:] = point.x, at.motion
        if len(blocks):
            blocks[0] = at.multipliers
        if self.forcing is not None:
            self._follow(self.forcing, s, point, blocks, rate)
        return z, zp

    def eliminated(self, s: float, point: Point, near: Any = None) -> Iterate:
        """Solve for the multipliers. The iterate's `motion` is x': the system as an ordinary differential equation."""
        speed, decay = self.clock.speed(s), self.decay(s)
        multipliers = point.multipliers(decay / speed)
        return Iterate(point, multipliers, None, point.velocity(multipliers, speed), speed, decay)

    def decay(self, s: float) -> float:
        """Return φ α."""
        return self.clock.decay(s) if self._stabilized else 0.0

    def _follow(self, forcing: Forcing, s: float, point: Point, blocks: Array, rate: Array) -> None:
        """Adjust a consistent start to a perturbation."""
        t, speed, gather = self.clock.time(s), self.clock.speed(s), self.flow.rows.gather
        push = forcing.push(t)
        rate += speed * push
        if not len(blocks):
            return
        excess = gather(along(point.normals, push)) + forcing.shift_rate(t) if self.position else forcing.shift(t)
        if len(blocks) == 2:
            blocks[1] = speed * solve_each(gather(gram(point.normals, point.normals)), excess)
            rate -= combine(blocks[1], point.normals)
        else:
            extra = solve_each(point.schur, excess)
            blocks[0] += extra
            rate -= speed * combine(extra, point.reactions)
