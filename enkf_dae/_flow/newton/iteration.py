"""The linear algebra of an implicit step, refreshed no more often than it needs to be.

Everything here affects only how fast Newton's method converges, never what it converges to.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._basics import INDEPENDENT, Array, BadValue, count_factorizations
from ..._setup.fit import CallableFit
from ..flow import Point
from ..inequality_system import InequalityIterate
from ..system import Iterate
from .algebra_of import AnyPreconditioner, AnySystem, Factors, factors_of, jacobian_of, preconditioner_of
from .data_terms import model_curvatures
from .jacobian import Derivatives, Products, term_of

#: Up to this J r³, every member gets its own Hessians and its own block.
_SMALL = 2e6
#: M = cj I serves until the fastest rate, over cj, passes this.
_STIFF = 1.0
#: Or until GMRES needs this many products, which cost more than a factorisation.
_MANY_PRODUCTS = 6
#: Newton's method does without the flow's derivative until that rate passes this, and sets its contraction.
_MILD = 0.2
#: Steps that average more residuals than this are missing a derivative.
_MANY_RESIDUALS = 1.7
#: The shared block is factored again when φ / cj has changed by this factor.
_STALE = 1.6
#: A step that has used this many residuals is missing the model's curvature.
_STRUGGLING = 5
#: Stored derivatives serve for this many steps, and the effort is averaged over as many.
_OLD = 10
#: Members this many initial spreads apart can share one member's curvature.
_NEAR = 1e-2
#: An unknown at zero is taken to bend over this many spreads, so that members can count as merged there.
_LEAST_LENGTH = 1e-6
#: Two values of cj within this share of each other differ by the rounding of time alone.
_SAME_STEP = 1e-6
#: Newton steps for each half of a relaxation, which starts within a tolerance of its end.
_RELAXATIONS = 4
#: They count as converging if they fall by this factor.
_CONVERGING = 0.1
#: A Hessian serves all members if it foretells how their slopes differ to within this share.
_FORETOLD = 0.03


class Newton:
    """The residual at the integrator's latest iterate, and the Jacobian and preconditioner there.

    For a callable model the Jacobian uses the ensemble's own linearisation, or the derivatives that
    inflation has computed anyway, so that a product never runs the model.

    While the flow is far from stiff, ``cj I`` and the border dominate the Jacobian, and Newton's method
    converges as fast with those alone. Where the full product would be the main cost, it is left out.
    """

    def __init__(self, system: AnySystem, exact: bool, preconditioned: bool, kinked: bool) -> None:
        """With `exact`, the Jacobian is the true one at every iterate, whatever that costs."""
        self.system, self._stats, self._exact = system, system.flow.stats, exact
        #: Whether an inequality has acted at any iterate of the run, so that the velocity has kinks.
        self.kinked = kinked
        self._term = term_of(system.flow.first)
        members, rank = system.flow.span.x0.shape
        self._each = members * rank**3 <= _SMALL
        self._sampled = members if self._each else 1
        self._derivatives: Derivatives | None = None
        self._blocks: Factors | None = None
        self._factored_for: bytes | None = None
        self._ratio, self._products, self._residuals, self._age = 0.0, 0, 0, 0
        self._stiff = self._curved = False
        self._applied: tuple[AnyPreconditioner, float] | None = None
        self._mild = self._term.constant and system.can_be_mild and not (exact or (self._each and not preconditioned))
        self._effort = 1.0
        self._curved_at: Array | None = None
        self._curvatures: Array | None = None
        self._jacobian: Products | None = None
        self._preconditioner: AnyPreconditioner | None = None
        self._at: Iterate | InequalityIterate | None = None

    @property
    def at(self) -> Iterate | InequalityIterate:
        """The latest iterate."""
        assert self._at is not None
        return self._at

    def residual(self, s: float, z: Array, zp: Array, step: float, out: Array) -> Array:
        """Move to a new iterate, a `step` in t beyond the last state, and write its residual. Raises BadValue."""
        self._leave()
        self._at = self.system.residual(s, z, zp, out, step, self._at)
        self.kinked = self.kinked or self._at.is_hindered
        return out

    def velocity(self, s: float, point_at: Callable[[float, Array], Point], z: Array) -> Array:
        """Move to a new iterate with λ eliminated, and return x'. Raises BadValue."""
        self._leave()
        self._at = self.system.eliminated(s, point_at(s, z), self._at)
        self.kinked = self.kinked or self._at.is_hindered
        # The Jacobian needs it later, and a solver of unknown habits may write to what it is given.
        return self._at.motion.copy() if self._exact else self._at.motion

    def frozen(self, exact: bool) -> "Newton":
        """Return another that stays at the latest iterate."""
        other = Newton(self.system, exact, False, self.kinked)
        other._at = self.at
        return other

    def accept(self) -> None:
        """Note that a step is over."""
        self._effort += (self._residuals - self._effort) / _OLD
        # A switching inequality costs residuals too, which no derivative would save.
        self._mild &= self._effort < _MANY_RESIDUALS * (1 + self.kinked)
        self._residuals, self._age = 0, self._age + 1
        if self._age >= _OLD:
            self.refresh()

    def refresh(self) -> None:
        """Drop the stored derivatives, because the integrator finds them stale."""
        self._derivatives = self._blocks = self._jacobian = self._preconditioner = None
        self._curved |= self._residuals >= _STRUGGLING

    def product(self, v: Array, cj: float, out: Array) -> Array:
        """Write the Jacobian's product with v into `out`."""
        self._stats.jacobian_products += 1
        self._products += 1
        preconditioner = self._current_preconditioner(cj)
        if self._mild:
            return preconditioner.times(v, out)
        return self._current_jacobian().times(v, cj, out)

    def eliminated_product(self, v: Array, out: Array) -> Array:
        """Write the product of ∂x'/∂x with v into `out`."""
        self._stats.jacobian_products += 1
        self._products += 1
        return self._current_jacobian().eliminated_times(v, out)

    def fresh_jacobian(self) -> Products:
        """Return the Jacobian from fresh derivatives, to be assembled."""
        self._stats.jacobians += 1
        self.refresh()
        return self._current_jacobian()

    def precondition(self, right: Array, cj: float, out: Array) -> Array:
        """Write the preconditioner's solution for `right` into `out`."""
        return self._current_preconditioner(cj).solve(right, out)

    def preconditioned_residual(self, s: float, z: Array, zp: Array, cj: float, out: Array) -> Array:
        """Move to a new iterate, and write its residual times the preconditioner for this cj into `out`."""
        self.residual(s, z, zp, 0.0, out)
        preconditioner = self._current_preconditioner(cj)
        self._applied = preconditioner, cj
        return preconditioner.solve(out, out)

    def preconditioned_product(self, v: Array, cj: float, out: Array) -> Array:
        """Write the Jacobian's product with v, times that same preconditioner, into `out`."""
        assert self._applied is not None
        (preconditioner, assumed), self._products = self._applied, self._products + 1
        self._stats.jacobian_products += 1
        if self._mild and abs(assumed - cj) < _SAME_STEP * cj:
            out[:] = v
            return out
        jacobian = preconditioner_of(self.system, self.at, cj, None, True) if self._mild else None
        product = self._current_jacobian().times(v, cj, out) if jacobian is None else jacobian.times(v, out)
        return preconditioner.solve(product, out)

    def relax(self, s: float, z: Array, h: float) -> tuple[Array, Array] | None:
        """Return z and z' on the slow manifold of a stiff flow, or None if Newton's method fails.

        A state from an earlier integration is off that manifold by its tolerance, and its velocity is
        then all fast transient. Two implicit Euler steps of length h damp that; the line through them
        leads back to s.
        """
        states, buffer, path = self.system.states, np.empty(len(z)), [z]
        for end in (s + h, s + 2 * h):
            z, sizes = z.copy(), []
            for _ in range(_RELAXATIONS):
                self.residual(end, z, (z - path[-1]) / h, self.system.clock.speed(end) * h, buffer)
                change = self.precondition(buffer.copy(), 1 / h, buffer)
                z -= change
                sizes.append(np.abs(change[:states]).max())
            if not sizes[-1] <= max(_CONVERGING * sizes[0], h**2):
                return None
            path.append(z)
        self.accept()
        rate = (path[2] - path[1]) / h
        rate[states:] = 0.0
        return path[1] - h * rate, rate

    def _leave(self) -> None:
        """Count an evaluation, and drop what belongs to the iterate before it."""
        self._stats.residuals += 1
        self._residuals += 1
        self._stiff |= self._products >= _MANY_PRODUCTS
        self._jacobian = self._preconditioner = None
        self._products = 0
        if self._exact:
            self._derivatives = None

    def _current_jacobian(self) -> Products:
        if self._jacobian is None:
            self._jacobian = jacobian_of(self.system, self.at, self._current_derivatives())
        return self._jacobian

    def _current_preconditioner(self, cj: float) -> AnyPreconditioner:
        if self._preconditioner is None:
            blocks = self._current_blocks(cj)
            self._preconditioner = preconditioner_of(self.system, self.at, cj, blocks, self._mild)
        return self._preconditioner

    def _current_blocks(self, cj: float) -> Factors | None:
        ratio, point, is_papers = self.at.speed / cj, self.at.point, self.system.flow.is_papers
        rate = self._term.fastest_rate(point.fit, point.covariance) if is_papers else self._own_rate()
        self._stiff |= ratio * rate > _STIFF
        self._mild &= ratio * rate < _MILD and not self._stiff
        if not self._stiff:
            return None
        stale = self._blocks is None or not 1 / _STALE < ratio / self._ratio < _STALE
        if stale or (self._each if is_papers else self._factored_for != self.at.pattern):
            count_factorizations(self._stats)
            self._blocks = factors_of(self.system, self.at, self._current_derivatives(), cj, self._each)
            self._ratio, self._factored_for = ratio, None if is_papers else self.at.pattern
        return self._blocks

    def _own_rate(self) -> float:
        return 0.0 if self._stiff else float(self._current_derivatives().term.stiff_rate())

    def _current_derivatives(self) -> Derivatives:
        if self._derivatives is None:
            point, self._age = self.at.point, 0
            if self._exact:
                self._derivatives = Derivatives.exact(point)
            else:
                hessians = _hessians(point, self._sampled)
                self._derivatives = Derivatives(hessians, self._term.cheap(point, self._model_curvatures))
        return self._derivatives

    def _model_curvatures(self, fit: CallableFit) -> Array | None:
        """Return the term that Gauss-Newton lacks, which costs model runs.

        Once the members have merged, one of them serves all. Before that, it is computed only if
        Newton's method has been seen to struggle, and the members' slopes show it. It is kept while they rest.
        """
        x, gaps = self.at.point.x, np.abs(self.at.point.covariance.deviations)
        # After a wide start, an initial spread says nothing about how far the model is straight.
        near = _NEAR * np.minimum(fit.data.frame.lengths(fit.members, least=_LEAST_LENGTH).min(axis=0), 1.0)
        merged = (gaps < near).all()
        self._curved |= self._effort > _MANY_RESIDUALS and bool(gaps.max() < _NEAR)
        if self._curved_at is None or (np.abs(x - self._curved_at) > near).any():
            self._curved_at = self._curvatures = None
            if merged or (self._curved and _shows_curvature(fit)):
                with suppress(BadValue):
                    self._curved_at, self._curvatures = x, model_curvatures(fit, 1 if merged else self._sampled)
        return self._curvatures


def _shows_curvature(fit: CallableFit) -> bool:
    """Tell whether, from the first member to any other, Φ bends otherwise than Gauss-Newton foretells."""
    assert fit.slopes is not None
    moves = (fit.x - fit.x[0])[:, :, None]
    changes, first = (fit.slopes @ moves)[:, :, 0], (fit.slopes[0] @ moves)[:, :, 0]
    return bool((np.abs(np.vecdot(fit.residuals, changes - first)) > _FORETOLD * np.vecdot(first, first)).any())


def _hessians(point: Point, count: int) -> Array:
    """Return the constraints' at the first members, or at one alone where that will do. Differences make them dear."""
    rows, found = point.curved, point.curved.hessians(point.x[:1])
    if count > 1 and rows.has_functions:
        normals = (point.polyhedra or point).normals
        changes, foretold = normals - normals[0], ((point.x - point.x[0]) @ found[0]).swapaxes(0, 1)
        misses, sizes, lengths = (
            np.abs(part).max(axis=(0, 2), initial=0.0) for part in (changes - foretold, changes, normals)
        )
        if not (misses <= _FORETOLD * sizes + INDEPENDENT * lengths).all():
            found = np.concatenate([found, rows.hessians(point.x[1:count])])
    return np.nan_to_num(found, posinf=0, neginf=0)
