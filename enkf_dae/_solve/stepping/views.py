"""One segment of a run as a DAE or an ODE: all that an integrator sees of the ensemble."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..._basics import ACCUMULATED, EPS, TINY, Array, BadValue, count_factorizations
from ..._basics.algebra import distance, inner
from ..._flow.clock import Clock
from ..._flow.flow import Point
from ..._flow.fused import fused_velocity
from ..._flow.inequality_system import system_of
from ..._flow.newton.iteration import Newton
from ...integrators._base import BDF_ORDER, StepFailure, Traits, UnusableStep
from ...integrators._equations import DAE, ODE, Equation, Interpolant, Linearization, PreconditionedDAE
from .interpolant import StepInterpolant
from .protocol import Observer, Segment, State, Step

#: An absolute tolerance that takes the multipliers out of every error and convergence test.
_UNCONTROLLED = 1e100
#: The longest step in log time, which keeps dt/ds from changing by more than a few times within one.
_LONGEST_STEP = 1.0
#: For a flow that depends on t, it is this times the sixth root of rtol: about three usual steps of a method with
#: stages, or of a multistep one.
_USUAL_STEPS = {False: 8.0, True: 2.0}
#: A first-order step of this share of √rtol has an error well below the tolerance.
_FIRST_STEP = 0.1
#: A step that ends within this share of the interval's end has reached it.
_LANDING = ACCUMULATED * EPS
#: The latest evaluation stands in for a step's end within this many tolerances, as a Newton iterate is.
_NEARBY = 30.0
#: An integrator that evaluates this often without a step is in a loop.
_PATIENCE = 10_000
#: It may also difference this many Jacobians.
_DIFFERENCED_JACOBIANS = 100


class _Declined(BaseException):
    """Ends an integrator that goes on after it was told to stop."""


class _View(Equation):
    """Takes an integrator's steps, and turns unusable states into NaN.

    Attributes
    ----------
    has_counted : bool
        Whether the integrator has reported its factorisations.
    interpolant : StepInterpolant
    """

    def __init__(
        self, segment: Segment, observer: Observer, traits: Traits, formulation: str, log_time: bool, raw: bool
    ) -> None:
        self._segment, self._observer, self._raw = segment, observer, raw and traits.dae
        self._clock = Clock(traits.time_scale * segment.flow.tau, log_time)
        self._system = system_of(segment.flow, formulation, self._clock, segment.forcing, traits.combined)
        self._newton = Newton(self._system, not traits.newton, isinstance(self, PreconditionedDAE), segment.kinked)
        self._point, self._time, self._usable = segment.point, np.nan, True
        self._fused = None if traits.dae or traits.implicit else fused_velocity(segment.flow)
        self._finished, self._idle, self.has_counted = False, 0, False
        self.t0, self.t_end, self.rtol = self._clock.of(segment.t), self._clock.of(segment.t_final), segment.rtol
        short = _FIRST_STEP * np.sqrt(segment.rtol) * (1.0 if log_time else segment.t + segment.flow.tau)
        self.z0, self.zp0 = self._start(short)
        self.atol = np.full(len(self.z0), _UNCONTROLLED)
        self.atol[: self._system.states] = np.broadcast_to(segment.atol, segment.point.x.shape).ravel()
        if segment.flow.feasible_set is not None:
            # Integrators average the error over all of z, of which the multipliers may be the larger part.
            share = math.sqrt(self._system.states / len(self.z0))
            self.atol, self.rtol = share * self.atol, share * self.rtol
        self.max_step = _LONGEST_STEP if log_time else segment.t_final
        if not segment.flow.is_autonomous:
            # Where the flow rests, nothing else would keep a step from passing over what it does next.
            longest = min(_USUAL_STEPS[traits.multistep] * segment.rtol ** (1 / (BDF_ORDER + 1)), _LONGEST_STEP)
            self.max_step *= longest
        reach = np.sqrt(np.mean((self.zp0 / (self.atol + segment.rtol * np.abs(self.z0))) ** 2))
        self.first_step = min(self.t_end - self.t0, short, _FIRST_STEP / np.sqrt(segment.rtol) / max(reach, TINY))
        self.interpolant = StepInterpolant(self.t0, self.z0.copy(), self.zp0.copy(), self.rtol, self.atol)
        self._largest_atol, self._multistep = float(np.max(segment.atol)), traits.multistep
        self._reached, self._patience = self.t0, _PATIENCE + _DIFFERENCED_JACOBIANS * len(self.z0)

    def run(self, integrate: Callable[[Any], None]) -> None:
        """Let an integrator take the segment."""
        length = self._segment.t_final - self._segment.t
        if length <= _LANDING * (self._segment.t + self._segment.flow.tau):
            # No library takes so short a step. Later on, a stiff flow's velocity is noise, and nothing moves.
            self.accept(self.t_end, self.z0 + (self._segment.t == 0) * self.t_end * self.zp0, lambda t: self.z0)
            return
        with suppress(_Declined):
            integrate(self)
        if not self._finished:
            raise StepFailure("it returned before the end. Its integrate must go on while accept returns True.")

    def accept(self, t: float, z: Array, interpolate: Interpolant | None = None) -> bool:
        if self._finished:
            raise _Declined
        t, z = float(t), np.array(z, dtype=float)
        if z.shape != self.z0.shape:
            raise ValueError(f"accept needs a state of shape {self.z0.shape}, like z0, not {z.shape}.")
        if not t <= self.t_end * (1 + _LANDING):
            raise StepFailure(f"its step ended at {t:.6g}, beyond t_end = {self.t_end:.6g}. Shorten the last step.")
        (x, multipliers), clock = self._state(z), self._clock
        nearby, x = self._nearby(clock.time(t), x)
        self._newton.accept()
        self._reached = t
        if interpolate is None:
            self.interpolant.add(t, z)

        def state_at(time: float) -> State:
            s = clock.of(time)
            between = z if s >= t else np.array((interpolate or self.interpolant)(s), dtype=float)
            if not np.isfinite(between).all():
                raise StepFailure("its interpolant is not finite.")
            return self._state(between)

        end = self._segment.time(clock, self.t_end if t >= self.t_end * (1 - _LANDING) else t)
        step = Step(end, (x, multipliers), nearby, state_at, clock, self._newton.kinked)
        self._finished, self._idle = not self._observer.accept(step), 0
        return not self._finished

    def count(self, *, factorizations: int) -> None:
        count_factorizations(self._segment.flow.stats, factorizations)
        self.has_counted = True

    def refresh(self) -> None:
        if self._usable:
            self._newton.refresh()

    @abstractmethod
    def _start(self, short: float) -> tuple[Array, Array]:
        """Return z and z' at the segment's start. `short` is a step that makes a negligible error."""

    def _evaluate(self, t: float, z: Array, action: Callable[..., Array], *arguments: Any) -> Array | None:
        """Move to a new iterate. An unusable one is noted, unless it only inherits the NaN of an earlier one."""
        self._idle += 1
        if self._idle > self._patience:
            raise StepFailure(f"it made {self._idle - 1:,} evaluations without accepting a step.")
        self._time, self._usable = t, False
        try:
            values = action(*arguments)
        except BadValue as error:
            if np.isfinite(z).all():
                self._observer.reject(error)
            return None
        self._point, self._usable = self._newton.at.point, True
        return values

    def _algebra(self, action: Callable[[], Array], shape: tuple[int, ...], out: Array | None = None) -> Array:
        """Return the result of linear algebra at the latest iterate, or NaN if that is unusable."""
        return self._or_nan(action if self._usable else None, shape, out)

    def _or_nan(self, action: Callable[[], Array] | None, shape: tuple[int, ...], out: Array | None = None) -> Array:
        if action is not None:
            try:
                return action()
            except BadValue as error:
                self._observer.reject(error)
        out = np.empty(shape) if out is None else out
        out[:] = np.nan
        return out

    def _nearby(self, t: float, x: Array) -> tuple[Point, Array]:
        """Return the flow at or near x, from the latest evaluation if that will do; and x, or its equal there."""
        gap = distance(x, self._point.x) if self._segment.flow.holds_at(self._point, t) else np.inf
        if gap == 0:
            return self._point, self._point.x
        allowed = self._largest_atol * math.sqrt(x.size) + self.rtol * math.sqrt(inner(x, x))
        if self._multistep and gap <= _NEARBY * allowed:
            return self._point, x
        try:
            self._point, self._time = self._segment.flow.at(t, x), np.nan
            return self._point, x
        except BadValue as error:
            self._observer.reject(error)
            raise UnusableStep("the state is not finite.") from None

    def _state(self, z: Array) -> State:
        states = self._system.states
        x = z[:states].reshape(self._point.x.shape)
        return x, self._system.split(z)[1][0] if self._raw and len(z) > states else None


class DAEView(_View, DAE):
    @property
    def n_differential(self) -> int:  # type: ignore[override]
        return self._system.states

    @property
    def n_position(self) -> int:  # type: ignore[override]
        return self._system.position * self._segment.flow.first.values.size

    def linearize(self, t: float, z: Array, cj: float, exact: bool = True) -> Linearization:
        if not np.isfinite(self.residual(t, z, self.zp0)).all():
            return super().linearize(t, z, cj)
        newton, size = self._newton.frozen(exact), len(z)
        return Linearization(
            partial(self._or_nan, lambda: newton.fresh_jacobian().assemble(cj), (size, size)),
            lambda v: self._or_nan(partial(newton.product, v, cj, np.empty(size)), z.shape),
            lambda v: self._or_nan(partial(newton.precondition, v, cj, np.empty(size)), z.shape),
        )

    def residual(self, t: float, z: Array, zp: Array, out: Array | None = None) -> Array:
        out = np.empty(len(z)) if out is None else out
        step = self._clock.time(t) - self._clock.time(self._reached)
        if self._evaluate(t, z, self._newton.residual, t, z, zp, step, out) is None:
            out[:] = np.nan
        return out

    def jacobian(self, t: float, z: Array, cj: float) -> Array:
        self._move(t, z)
        return self._algebra(lambda: self._newton.fresh_jacobian().assemble(cj), (len(z), len(z)))

    def jacobian_product(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        self._move(t, z)
        out = np.empty(len(z)) if out is None else out
        return self._algebra(partial(self._newton.product, v, cj, out), z.shape, out)

    def precondition(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        self._move(t, z)
        out = np.empty(len(z)) if out is None else out
        return self._algebra(partial(self._newton.precondition, v, cj, out), z.shape, out)

    def _move(self, t: float, z: Array) -> None:
        """Make (t, z) the latest iterate, if it is not."""
        if self._system.combined:
            return
        if not (self._usable and t == self._time and np.array_equal(z, self._newton.at.state(len(z)))):
            self.residual(t, z, self.zp0)

    def _start(self, short: float) -> tuple[Array, Array]:
        segment = self._segment
        z, zp = self._system.start(self.t0, self._consistent_point())
        if segment.t > 0 and segment.flow.may_be_stiff:
            with suppress(BadValue):
                z, zp = self._newton.relax(self.t0, z, short) or (z, zp)
        return z, zp

    def _consistent_point(self) -> Point:
        """Return the segment's start. An index-2 form cannot step from a state that is off its constraint."""
        segment = self._segment
        if segment.t == 0 or not self._system.position:
            return segment.point
        x = segment.flow.rows.project(
            segment.point.x, 0.0 if segment.forcing is None else -segment.forcing.shift(segment.t)
        )
        return segment.point if x is None else segment.flow.at(segment.t, x)


class PreconditionedView(DAEView, PreconditionedDAE):
    """The residual is not told cj, so it takes the order to be that of the last accepted step. A wrong guess costs
    GMRES an iteration at most."""

    _cj_times_step = _latest_product = 1.0

    def accept(self, t: float, z: Array, interpolate: Interpolant | None = None) -> bool:
        self._cj_times_step = self._latest_product
        return super().accept(t, z, interpolate)

    def residual(self, t: float, z: Array, zp: Array, out: Array | None = None) -> Array:
        out, cj = np.empty(len(z)) if out is None else out, self._cj_times_step / self._step_to(t)
        if self._evaluate(t, z, self._newton.preconditioned_residual, t, z, zp, cj, out) is None:
            out[:] = np.nan
        return out

    def jacobian_product(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        out, self._latest_product = np.empty(len(z)) if out is None else out, cj * self._step_to(t)
        return self._algebra(partial(self._newton.preconditioned_product, v, cj, out), z.shape, out)

    def precondition(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        return np.positive(v, out=out)

    def _step_to(self, t: float) -> float:
        return t - self._reached or self.first_step


class ODEView(_View, ODE):
    def rhs(self, t: float, z: Array) -> Array:
        if self._fused is not None and self._idle < self._patience:
            speed = self._clock.speed(t)
            found = self._fused(np.asarray(z, float).reshape(self._point.x.shape), speed, self._system.decay(t) / speed)
            if found is not None:
                self._segment.flow.stats.residuals += 1
                self._idle += 1
                return found.ravel()
        return self._evaluated(t, z)

    def _evaluated(self, t: float, z: Array) -> Array:
        velocity = self._evaluate(t, z, self._newton.velocity, t, self._point_at, z)
        return np.full(len(z), np.nan) if velocity is None else velocity.ravel()

    def jacobian(self, t: float, z: Array) -> Array:
        self._move(t, z)
        return self._algebra(lambda: self._newton.fresh_jacobian().assemble_eliminated(), (len(z), len(z)))

    def jacobian_product(self, t: float, z: Array, v: Array) -> Array:
        self._move(t, z)
        return self._algebra(partial(self._newton.eliminated_product, v, np.empty(len(z))), z.shape)

    def precondition(self, t: float, z: Array, gamma: float, v: Array) -> Array:
        """Solve the DAE's step of length gamma, with a right-hand side in the differential equations alone."""
        self._move(t, z)
        right = np.zeros(self._system.size)
        right[: len(v)] = v / gamma
        return self._algebra(partial(self._newton.precondition, right, 1 / gamma, np.empty(len(right))), z.shape)[
            : len(v)
        ]

    def _point_at(self, s: float, z: Array) -> Point:
        flow, t = self._segment.flow, self._clock.time(s)
        if self._holds(z) and flow.holds_at(self._point, t):
            return self._point
        return flow.at(t, np.array(z, float).reshape(self._point.x.shape))

    def _holds(self, z: Array) -> bool:
        x = self._point.x
        return bool(z[0] == x.item(0)) and np.array_equal(z, x.ravel())

    def _move(self, t: float, z: Array) -> None:
        if not (self._usable and t == self._time and self._holds(z)):
            self._evaluated(t, z)

    def _start(self, short: float) -> tuple[Array, Array]:
        point = self._segment.point
        return point.x.flatten(), self._system.eliminated(self.t0, point).motion.ravel()
