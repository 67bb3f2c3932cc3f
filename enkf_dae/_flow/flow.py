"""The flow ``u_j' = C_uw Γ (y - G(u_j)) - C N_jᵀ λ_j``, written once, in span coordinates."""

from __future__ import annotations

import math

import numpy as np

from .._basics.algebra import gram, largest, least_share, rates_of, steered, weighted_squares
from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.polyhedra import Contact
from .._problem.active import ActiveRows
from .._problem.model import CallableModel
from .._problem.region import Region
from .._problem.start import Start
from .._space.span import Span
from .covariance import Covariance, Inflation
from .data import Data

#: A smaller rate means that the data exert no force, and its inverse would overflow in products.
_AT_REST = 1e-200
#: When S_j is this much smaller than the terms that sum to it, C is applied through its factor.
_THIN = 1e-4


class Point:
    """Everything that the flow needs at one state x (J, r).

    Attributes
    ----------
    values : (J, m) array
        A(u_j), or its mean (1, m) under a shared multiplier.
    normals, reactions : (J, m, r) array
        N_j and ``N_j C``.
    schur : (J, m, m) array
        ``S_j = N_j C N_jᵀ``, or its mean.
    drive : (J, r) array
        The velocity without constraints.
    polyhedra : Polyhedra or None
        With inequalities, all the rows linearised.
    contact : (float, Contact) or None
        The latest of those rows' answers, with its α if it is the flow's own velocity.
    sources : (J,) array or None
        If the model failed on some members, the index of the member that stands in for each, or its own.
    """

    def __init__(self, flow: Flow, x: Array, outputs: Array | None = None) -> None:
        self.sources: np.ndarray | None = None
        self.x, self.rows, self.region = x, flow.rows, flow.region
        self.contact: tuple[float, Contact] | None = None
        self.covariance = Covariance(x, flow.inflation)
        if not math.isfinite(largest(self.covariance.variances)):
            raise BadValue("")
        values, self.normals = self.rows.evaluate(x)
        self.values = self.rows.gather(values)
        self._react()
        self._sharp = self.rows.enforced and self._is_thin()
        if self._sharp:
            self.covariance.use_factor()
            self._react()
        self.polyhedra = None if self.region is None else self.region.linearized(x, (values, self.normals))
        self.fit = flow.data.at(x, self.covariance, outputs)
        self.drive = self.fit.drive()

    @property
    def curved(self) -> ActiveRows | Region:
        """The rows that have Hessians."""
        return self.region or self.rows

    def sharpen(self) -> None:
        """Apply C through its factor, which stays accurate where the ensemble is thin across a boundary."""
        if not self._sharp:
            self._sharp = True
            self.covariance.use_factor()
            self._react()
            self.drive = self.fit.drive()

    def multipliers(self, decay: float = 0.0) -> Array:
        """Return the λ for which ``N_j u_j' + decay · A(u_j) = 0``."""
        excess = self.rows.gather(rates_of(self.normals, self.drive, self.values, decay))
        return self.rows.closure.multipliers(self.schur, excess)

    def velocity(self, multipliers: Array, speed: float = 1.0) -> Array:
        """Return `speed` times u', for given multipliers."""
        return steered(self.drive, multipliers, self.reactions, speed)

    def _react(self) -> None:
        self.reactions = self.covariance.times(self.normals)
        self.schur = self.rows.gather(gram(self.normals, self.reactions))

    def _is_thin(self) -> bool:
        terms = self.rows.gather(weighted_squares(self.normals, self.covariance.variances))
        return not least_share(self.schur, terms) > _THIN


class Flow:
    """The flow of one problem and one initial ensemble.

    Attributes
    ----------
    first : Point
        The flow at the start, x0.
    tau : float
        The initial time scale ``1 / (2 ρ(C GᵀΓG))``, unless another is given.
    region : Region or None
        With inequalities or bounds, all the rows.
    has_switched : bool
        Whether an inequality has acted in any evaluation so far, so that the velocity has kinks.
    """

    def __init__(
        self,
        start: Start,
        span: Span,
        data: Data,
        rows: ActiveRows,
        inflation: Inflation,
        x0: Array,
        tau: float | None = None,
        region: Region | None = None,
    ) -> None:
        self.start, self.span, self.data, self.rows, self.inflation = start, span, data, rows, inflation
        self.model, self.problem, self.stats = data.model, data.model.problem, data.model.stats
        self.region, self.has_switched = region, False
        self.first = self.at(x0)
        if tau is None:
            rate = self.first.fit.rate()
            tau = 1 / (2 * rate) if rate > _AT_REST else 1.0
        self.tau: float = tau

    @property
    def is_immobile(self) -> bool:
        """Whether the constraints leave no direction of the span free."""
        return self.rows.closure.holds_members and self.rows.count >= self.span.frame.rank

    def at(self, x: Array, outputs: Array | None = None) -> Point:
        """Evaluate the flow at x, which must not change afterwards, from `outputs` if they are known. Raises BadValue.

        A member on which a forgiving model fails is replaced by a copy of one on which it works.
        """
        if outputs is not None or not self.model.forgives:
            return Point(self, x, outputs)
        assert isinstance(self.model, CallableModel)
        outputs, sources = self.model.with_stand_ins(self.span.frame.members(x))
        point = Point(self, x if sources is None else x[sources], outputs)
        point.sources = sources
        return point

    def project(self, x: Array) -> Array | None:
        """Return the nearby feasible state, or None if none is found."""
        return (self.region or self.rows).project(x)

    def starting_at(self, x: Array) -> Flow:
        """Return the same equations, with the same τ and C(0), from another start."""
        return Flow(self.start, self.span, self.data, self.rows, self.inflation, x, self.tau, self.region)
