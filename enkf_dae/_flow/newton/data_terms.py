"""The data term's part in the Jacobian and the preconditioner, for a linear model and for a callable one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._basics import INDEPENDENT, Array
from ..._basics.algebra import apply_each
from ..._kernels import kernel
from ..._setup.covariance import Covariance
from ..._setup.fit import CallableFit, Fit, LinearFit
from ..._space import differences
from ..._space.frame import Frame
from ..flow import Point

Reduce = Callable[[Array], Array]


@kernel
def largest_product(a: Array, b: Array) -> float:
    return float((a * b).max())


class PapersTerm:
    def velocity_change(self, point: Point, pull: Array, dx: Array, d_ascent: Array) -> Array:
        return papers_change(self, point.fit, pull, dx, d_ascent)


class LinearTerm(PapersTerm):
    """A linear model's derivatives are constants, which the flow has already."""

    constant = True

    @classmethod
    def exact(cls, point: Point) -> "LinearTerm":
        return cls()

    @classmethod
    def cheap(cls, point: Point, curvatures: Callable[[Any], Array | None]) -> "LinearTerm":
        return cls()

    @staticmethod
    def fastest_rate(fit: LinearFit, covariance: Covariance) -> float:
        """Estimate the term's rate from a diagonal."""
        return largest_product(fit.data.curvature, covariance.variances)

    def add_pull(self, fit: LinearFit, pull: Array) -> None:
        """Add the part of the term that the covariance multiplies."""
        pull += fit.descent

    def add_change(self, fit: LinearFit, covariance: Covariance, dx: Array, d_velocity: Array, d_ascent: Array) -> None:
        """Add the rest of its change under dx: to the velocity, or to what ``-C`` multiplies."""
        d_ascent += dx * fit.data.curvature

    def add_rates(self, fit: LinearFit, covariance: Covariance, rates: Array, per_block: Reduce) -> Array:
        """Return `rates` plus ``∇²Φ C``, for each block of the preconditioner."""
        return rates + fit.data.curvature[:, None] * covariance.metric


@dataclass(frozen=True)
class CallableTerm(PapersTerm):
    """The derivatives of a callable model beyond those that the flow has. Its methods are `LinearTerm`'s.

    A first axis of length one means that all members share the entry.

    Attributes
    ----------
    slopes : (J, K, r) array or None
        Of the residuals, unless inflation has computed them already.
    curvatures : (J, r, r) array or None
        The part of Φ's Hessian that Gauss-Newton leaves out. Only inflation has it.
    """

    constant = False

    slopes: Array | None = None
    curvatures: Array | None = None

    @classmethod
    def exact(cls, point: Point) -> "CallableTerm":
        """Return the derivatives of every member, whatever they cost."""
        fit: Any = point.fit
        if fit.slopes is None:
            return cls(slopes=fit.data.slopes(fit.members))
        return cls(curvatures=model_curvatures(fit, len(point.x)))

    @classmethod
    def cheap(cls, point: Point, curvatures: Callable[[Any], Array | None]) -> "CallableTerm":
        """Use inflation's slopes, or else the least-squares line through the residuals, which costs no model run."""
        fit: Any = point.fit
        if fit.slopes is None:
            return cls(slopes=np.linalg.lstsq(point.covariance.deviations, fit.centred, rcond=INDEPENDENT)[0].T[None])
        return cls(curvatures=curvatures(fit))

    @staticmethod
    def fastest_rate(fit: CallableFit, covariance: Covariance) -> float:
        return 0.0 if fit.slopes is None else float(np.inf)

    def add_pull(self, fit: CallableFit, pull: Array) -> None:
        """Add nothing, since this term has the cross-covariance in the place of C."""

    def add_change(
        self, fit: CallableFit, covariance: Covariance, dx: Array, d_velocity: Array, d_ascent: Array
    ) -> None:
        """Differentiate ``C_uw residual_j + ε C(0) slopes_jᵀ residual_j``."""
        slopes = self._slopes_of(fit)
        d_residuals = apply_each(dx, slopes.mT)
        d_cross = (d_residuals.T @ covariance.deviations + fit.centred.T @ dx) / len(dx)
        change = d_residuals @ fit.cross + fit.residuals @ d_cross
        if covariance.inflation:
            d_gradient = apply_each(d_residuals, slopes)
            if self.curvatures is not None:
                d_gradient += apply_each(dx, self.curvatures)
            change += d_gradient @ covariance.inflation.matrix
        d_velocity -= change

    def add_rates(self, fit: CallableFit, covariance: Covariance, rates: Array, per_block: Reduce) -> Array:
        slopes = per_block(self._slopes_of(fit))
        rates = rates + slopes.mT @ fit.cross
        if not covariance.inflation:
            return rates
        hessian = slopes.mT @ slopes
        if self.curvatures is not None:
            hessian = hessian + per_block(self.curvatures)
        return rates + hessian @ covariance.inflation.matrix

    def _slopes_of(self, fit: CallableFit) -> Array:
        slopes = self.slopes if fit.slopes is None else fit.slopes
        assert slopes is not None
        return slopes


def papers_change(term: Any, fit: Fit, pull: Array, dx: Array, d_ascent: Array) -> Array:
    """Differentiate the paper's flow by the product rule, with ``δC = (Eᵀδx + δxᵀE) / J``.

    C multiplies `pull` in the velocity. `d_ascent` is the change of the constraints' force, and is overwritten.
    """
    half = fit.covariance.deviations.T @ dx
    d_velocity = pull @ ((half + half.T) / len(dx))
    term.add_change(fit, fit.covariance, dx, d_velocity, d_ascent)
    d_velocity -= fit.covariance.times(d_ascent)
    return d_velocity


def model_curvatures(fit: CallableFit, count: int, frame: Frame | None = None) -> Array:
    """Return ``Σ_k residual_k ∇²residual_k`` (count, r, r) for the first members, by differences."""
    model, frame, u = fit.data.model, frame or fit.data.frame, fit.members[:count]
    weights = model.observation_noise.precision(fit.outputs[:count] - model.problem.data)
    if model.problem.forward_jac is None:
        return differences.curvatures(frame, model, u, weights=weights)[:, 0]

    def gradients(stack: Array) -> Array:
        return np.array([(weights[:, None] @ model.jacobians(members, frame))[:, 0] for members in stack])

    return differences.slopes(frame, gradients, u)
