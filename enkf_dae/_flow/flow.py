"""The flow of one problem, and the terms of its `equations` at one state."""

import math
from functools import cached_property
from typing import Any

from .._basics import ROUNDING, Array, BadValue
from .._basics.algebra import largest, least_share, weighted_squares
from .._basics.polyhedra.nearest_point import Contact
from .._geometry.active import ActiveRows
from .._geometry.feasible_set import FeasibleSet
from .._setup.covariance import Covariance, Inflation
from .._setup.fit import CallableData, Evaluation
from .._setup.setup import ReducedProblem, Setup
from .._space.differences import STENCIL
from . import equations
from .dynamics.base import Dynamics

#: A smaller rate means that the data exert no force, and its inverse would overflow in products.
_NO_FORCE = 1e-200
#: When S_j is this much smaller than the terms that sum to it, C is applied through its factor.
THIN = 1e-4


class Point:
    """Everything that the flow needs at one time t and state x (J, r).

    Attributes
    ----------
    values : (J, m) array
        A(u_j), or its mean (1, m) under a shared multiplier.
    normals, reactions : (J, m, r) array
        N_j and ``N_j C``.
    schur : (J, m, m) array
        ``S_j = N_j C N_jᵀ``, or its mean.
    polyhedra : Polyhedra or None
        With inequalities, all the rows linearised.
    contact : (float, Contact) or None
        The latest of those rows' answers, with its α if it is the flow's own velocity.
    """

    def __init__(self, flow: "Flow", t: float, x: Array, outputs: Array | None = None) -> None:
        self.t, self.x, self.rows, self.feasible_set = t, x, flow.rows, flow.feasible_set
        self.contact: tuple[float, Contact] | None = None
        self.covariance = Covariance(x, flow.inflation.at(t))
        if not math.isfinite(largest(self.covariance.variances)):
            raise BadValue("")
        values, self.normals = self.rows.evaluate(x)
        self.values = self.rows.gather(values)
        self.polyhedra = None if self.feasible_set is None else self.feasible_set.linearized(x, (values, self.normals))
        self.fit = flow.data.at(x, self.covariance, outputs, t)
        self._evaluate(flow)

    def _evaluate(self, flow: Any) -> None:
        """Find the reactions."""
        self._react()
        self._sharp = self.rows.enforced and self._is_thin()
        if self._sharp:
            self.covariance.use_factor()
            self._react()

    @cached_property
    def drive(self) -> Array:
        """The velocity (J, r) without constraints."""
        return equations.drive(self.fit)

    @property
    def curved(self) -> ActiveRows | FeasibleSet:
        """The rows that have Hessians."""
        return self.feasible_set or self.rows

    def sharpen(self) -> None:
        """Apply C through its factor, which stays accurate where the ensemble is thin across a boundary."""
        if not self._sharp:
            self._sharp = True
            self.covariance.use_factor()
            self._react()
            vars(self).pop("drive", None)

    def multipliers(self, decay: float = 0.0) -> Array:
        """Return the λ for which ``N_j u_j' + decay · A(u_j) = 0``."""
        return equations.multipliers(self.drive, self.normals, self.schur, self.values, decay, self.rows.closure)

    def velocity(self, multipliers: Array, speed: float = 1.0) -> Array:
        """Return `speed` times u', for given multipliers."""
        return equations.velocity(self.drive, multipliers, self.reactions, speed)

    def _react(self) -> None:
        self.reactions, schur = equations.reactions(self.normals, self.covariance)
        self.schur = self.rows.gather(schur)

    def _is_thin(self) -> bool:
        terms = self.rows.gather(weighted_squares(self.normals, self.covariance.variances))
        return not least_share(self.schur, terms) > THIN


class InflatedSetup(Setup):
    """A setup with all that defines a flow."""

    dynamics: Dynamics
    #: That of the paper's flow. Any other has its inflation within `dynamics`.
    inflation: Inflation


class Flow(ReducedProblem):
    """The flow of one problem and one initial ensemble.

    Attributes
    ----------
    first : Point
        The flow at the start.
    tau : float
        The initial time scale ``1 / (2 ρ(C GᵀΓG))``, unless another is given.
    runs_per_member : int
        The model runs that one evaluation costs.
    is_papers : bool
        Whether it is the paper's flow, with any inflation.
    is_autonomous : bool
        Whether it is known not to depend on t.
    may_be_stiff : bool
        Whether its rates need not fall like 1/t.
    seeks_optimum : bool
        Whether its members are known to converge exponentially to an optimum.
    """

    is_papers = True

    def __init__(self, setup: InflatedSetup, rows: ActiveRows, initial: Evaluation, tau: float | None = None) -> None:
        super().__init__(setup, rows, initial)
        self._setup, self.inflation = setup, setup.inflation
        self.is_autonomous = self.is_papers and self.inflation.schedule is None
        self.may_be_stiff = not self.is_papers or bool(self.inflation)
        self.seeks_optimum = self.is_autonomous and bool(self.inflation)
        self.first = self.at(0.0, initial.x, initial.outputs)
        differenced = self._differenced_axes() * (self.problem.forward_jac is None)
        self.runs_per_member = isinstance(self.data, CallableData) * (1 + STENCIL * differenced)
        if tau is None:
            rate = self._initial_rate()
            tau = 1 / (2 * rate) if rate > _NO_FORCE else 1.0
        self.tau: float = tau

    @property
    def is_curved(self) -> bool:
        """Whether any row has a normal of each member's own: an equality with a multiplier, or a curved inequality."""
        return self.rows.enforced or (self.feasible_set is not None and self.feasible_set.own > 0)

    def at(self, t: float, x: Array, outputs: Array | None = None) -> Point:
        """Evaluate the flow at x, which must not change afterwards, from any `outputs` known. Raises BadValue."""
        return Point(self, t, x, outputs)

    def holds_at(self, point: Point, t: float) -> bool:
        """Tell whether an evaluation is valid at the time t too."""
        return self.is_autonomous or math.isclose(point.t, t, rel_tol=ROUNDING)

    def starting_at(self, x: Array) -> "Flow":
        """Return the same equations, with the same τ and C(0), from another start."""
        return type(self)(self._setup, self.rows, Evaluation(x), self.tau)

    def lasting_rate(self, point: Point) -> float:
        """Return the rate that is known to outlast the ensemble's spread."""
        inflation = point.covariance.inflation
        return inflation.matrix.trace() / self.first.covariance.metric.trace() / self.tau if inflation else 0.0

    def _differenced_axes(self) -> int:
        return bool(self.inflation) * self.span.frame.rank

    def _initial_rate(self) -> float:
        return self.first.fit.rate()
