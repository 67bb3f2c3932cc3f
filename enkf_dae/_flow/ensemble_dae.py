"""The ensemble's differential-algebraic equation, for solvers outside this package."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import Array, BadValue, checks
from .._basics.intake import take
from .._basics.run_checks import ALL_FORMULATIONS, COMPLEMENTARITY, INEQUALITY_FORMS
from .._constraints.inequalities import InequalityMultipliers
from .._problem.problem import Problem, require_equalities
from .clock import Clock
from .dynamics.base import Dynamics
from .inequality_system import InequalitySystem, system_of
from .newton.algebra_of import Factors, factors_of, jacobian_of, preconditioner_of
from .newton.jacobian import Derivatives
from .setup import make_flow


class EnsembleDAE:
    """The whole ensemble as one semi-explicit residual ``F(t, z, z') = 0``, with a consistent start.

    The first `n_differential` entries of z are the members' coordinates in the ensemble's span, member
    by member, each with unit variance at the start. The rest are the multipliers of an independent set
    of constraint rows. `unpack` turns z into members and multipliers.

    With inequalities or bounds, each member's multipliers go on with a ν for every inequality row and finite bound,
    whose equation is ``max(D f + α g, -κ ν) = 0`` with a positive scale κ. `unpack_inequalities` returns them.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        Feasible members.
    formulation : {"index1", "unstabilized", "index2", "ggl"}, optional
        The stabilised index-1 form, the same without stabilisation, the paper's index-2 form, or the
        Gear-Gupta-Leimkuhler form, which has a second block of algebraic unknowns. Only "index1" supports
        inequalities; here it is the same as the integrators' "complementarity".
    log_time : bool, optional
        If True, the independent variable is ``log(1 + t/τ)``; see `to_clock` and `from_clock`.
    dynamics, inflation, inflation_std, multipliers : optional
        As in `solve`.

    Attributes
    ----------
    z0, zp0 : (size,) array
        z and z' at time zero.
    size, n_differential : int
    algebraic_idx : array of int
        The positions of the algebraic unknowns in z.
    rank : int
        The dimension r of the span.
    active_rows : array of int
        The constraint rows that have a multiplier in z. The others are redundant or hold by themselves.
    tau : float
        The initial time scale.
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: ArrayLike,
        *,
        formulation: str = "index1",
        log_time: bool = False,
        dynamics: Dynamics | None = None,
        inflation: float | Callable[[float], float] = 0.0,
        inflation_std: ArrayLike | None = None,
        multipliers: Any = "member",
    ) -> None:
        if checks.choice(formulation, "formulation", ALL_FORMULATIONS) not in INEQUALITY_FORMS:
            require_equalities(problem, f"The formulation {formulation!r}", "Use 'index1'.")
        log_time = checks.flag(log_time, "log_time")
        with np.errstate(all="ignore"):
            flow = make_flow(
                problem,
                ensemble,
                dynamics=dynamics,
                inflation=inflation,
                inflation_std=inflation_std,
                multipliers=multipliers,
            )
            self._system = system_of(
                flow, COMPLEMENTARITY if formulation == "index1" else formulation, Clock(flow.tau, log_time)
            )
            self._ode = system_of(
                flow, "unstabilized" if formulation == "unstabilized" else "index1", self._system.clock
            )
            self.z0, self.zp0 = self._system.start(0.0, flow.first)
        if not np.isfinite(self.zp0).all():
            raise ValueError("ensemble has no consistent start: a member's S = N C Nᵀ is singular. Move it.")
        self.size, self.n_differential = self._system.size, self._system.states
        self.algebraic_idx = np.arange(self.n_differential, self.size)
        self.rank, self.tau, self.active_rows = flow.span.frame.rank, flow.tau, flow.rows.index.copy()
        self._linearized: tuple[float, Array, Any, Derivatives] | None = None
        self._factors: tuple[float, Factors] | None = None

    def residual(self, t: float, z: ArrayLike, zp: ArrayLike) -> Array:
        """Return ``F(t, z, z')``. It is NaN where the model or a constraint is not finite."""
        state, rate = self._vector(z, "z"), self._vector(zp, "zp")
        out = np.full(self.size, np.nan)
        with np.errstate(all="ignore"), suppress(BadValue):
            self._system.residual(t, state, rate, out)
        return out

    def jacobian(self, t: float, z: ArrayLike, cj: float) -> Array:
        """Return the dense matrix ``∂F/∂z + cj ∂F/∂z'``, which does not depend on z'.

        It includes the coupling of all members through the covariances. A size that does not fit in
        memory is refused.
        """
        return jacobian_of(self._system, *self._linearize(t, z)).assemble(cj)

    def jacobian_product(self, t: float, z: ArrayLike, cj: float, v: ArrayLike) -> Array:
        """Return ``jacobian(t, z, cj) @ v`` without forming the matrix."""
        jacobian = jacobian_of(self._system, *self._linearize(t, z))
        return jacobian.times(self._vector(v, "v"), cj, np.empty(self.size))

    def precondition(self, t: float, z: ArrayLike, cj: float, v: ArrayLike) -> Array:
        """Return an approximation of ``solve(jacobian(t, z, cj), v)``, for Krylov methods."""
        at, derivatives = self._linearize(t, z)
        if self._factors is None or self._factors[0] != cj:
            self._factors = cj, factors_of(self._system, at, derivatives, cj)
        preconditioner = preconditioner_of(self._system, at, cj, self._factors[1])
        return preconditioner.solve(self._vector(v, "v"), np.empty(self.size))

    def rhs(self, t: float, x: ArrayLike) -> Array:
        """Return x' with the multipliers eliminated, for an ODE solver; x is ``z[:n_differential]``.

        It is the stabilised flow, unless the formulation is "unstabilized". It is NaN where the model or a
        constraint is not finite.
        """
        members = self._members(x)
        with np.errstate(all="ignore"), suppress(BadValue):
            return self._ode.eliminated(t, self._ode.flow.at(self.from_clock(t), members)).motion.ravel()
        return np.full(self.n_differential, np.nan)

    def rhs_jacobian(self, t: float, x: ArrayLike) -> Array:
        """Return the dense derivative of `rhs` by x. A size that does not fit in memory is refused."""
        with _evaluating("There is no Jacobian at x"):
            at = self._ode.eliminated(t, self._ode.flow.at(self.from_clock(t), self._members(x)))
            return jacobian_of(self._ode, at, Derivatives.exact(at.point)).assemble_eliminated()

    def unpack(self, z: ArrayLike, t: float | None = None) -> tuple[Array, Array]:
        """Return the members (J, d) and the equalities' multipliers of least norm (J, m) that z stands for.

        Given x alone, it computes the multipliers that hold the members' velocities tangent. With inequalities, or a
        flow of your own, they depend on the independent variable `t` too.
        """
        flow, (x, multipliers) = self._system.flow, self._parts(z, t)
        return flow.span.frame.members(x), flow.rows.report(multipliers[:, : flow.rows.count], x)

    def unpack_inequalities(self, z: ArrayLike, t: float | None = None) -> tuple[Array, Array]:
        """Return the multipliers of the inequalities (J, p) and of the bounds (J, d), as `Solution` has them."""
        flow, (x, multipliers) = self._system.flow, self._parts(z, t)
        nu = InequalityMultipliers(np.zeros((len(x), 0)), np.zeros((len(x), 0)))
        if flow.feasible_set is not None:
            nu = flow.feasible_set.inequalities.reported(
                multipliers[:, flow.rows.count :], np.arange(flow.feasible_set.inequalities.count)
            )
        return nu.rows, nu.bounds if nu.bounds.size else np.zeros(flow.start.members.shape)

    def to_clock(self, t: float) -> float:
        """Return the independent variable at the time t."""
        return self._system.clock.of(t)

    def from_clock(self, s: float) -> float:
        """Return the time t at which the independent variable is s."""
        return self._system.clock.time(s)

    def _parts(self, z: ArrayLike, t: float | None) -> tuple[Array, Array]:
        """Return the coordinates, and the multipliers in z or else the flow's."""
        system, flow = self._system, self._system.flow
        if not np.shape(z) == (self.n_differential,) != (self.size,):
            x, blocks = system.split(self._vector(z, "z"))
            return x, blocks[0] if len(blocks) else flow.first.multipliers()
        x = self._members(z)
        with _evaluating("There are no multipliers at x"):
            if t is None and (isinstance(system, InequalitySystem) or not flow.is_autonomous):
                cause = "With inequalities" if flow.is_autonomous else "For this flow"
                raise ValueError(f"{cause}, the multipliers at x depend on the time. Give t, or the whole z.")
            point = flow.at(self.from_clock(t or 0.0), x)
            if not isinstance(system, InequalitySystem):
                return x, point.multipliers()
            return x, system.split(system.start(t or 0.0, point)[0])[1][0]

    def _vector(self, value: Any, name: str) -> Array:
        array = take(value, name)
        if array.shape != (self.size,):
            raise ValueError(f"{name} must have shape ({self.size},), like z0, not {array.shape}.")
        return array

    def _members(self, value: Any) -> Array:
        array = take(value, "x")
        if array.shape != (self.n_differential,):
            raise ValueError(
                f"x must have shape ({self.n_differential},), like z0[:n_differential], not {array.shape}."
            )
        return array.reshape(-1, self.rank)

    def _linearize(self, t: float, z: ArrayLike) -> tuple[Any, Derivatives]:
        """Return the iterate and its derivatives, which a Krylov method asks for many times over."""
        state, known = self._vector(z, "z"), self._linearized
        if known is None or known[0] != t or not np.array_equal(known[1], state):
            with _evaluating("There is no Jacobian at z"):
                at = self._system.residual(t, state, self.zp0, np.empty(self.size))
                known = self._linearized = t, state, at, Derivatives.exact(at.point)
                self._factors = None
        return known[2:]


@contextmanager
def _evaluating(complaint: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except BadValue as error:
        raise ValueError(f"{complaint}: {str(error) or 'it is not finite'}.") from None
