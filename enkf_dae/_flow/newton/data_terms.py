"""The data term's part in the Jacobian and the preconditioner, for a linear model and for a callable one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._basics import INDEPENDENT, Array
from ..._basics.algebra import apply_each
from ..._kernels import kernel
from ..._setup.covariance import Covariance
from ..._setup.fit import CallableData, CallableFit, Data, LinearData, LinearFit
from ..._space import differences
from ..flow import Point

Reduce = Callable[[Array], Array]


@kernel
def largest_product(a: Array, b: Array) -> float:
    return float((a * b).max())


class LinearTerm:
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
        return rates + fit.data.curvature[:, None] * covariance.inflated


@dataclass(frozen=True)
class CallableTerm:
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


def term_of(data: Data) -> Any:
    """Return the class of term that goes with a flow's data."""
    return {LinearData: LinearTerm, CallableData: CallableTerm}[type(data)]


def model_curvatures(fit: CallableFit, count: int) -> Array:
    """Return ``Σ_k residual_k ∇²residual_k`` (count, r, r) for the first members, by differences."""
    model, frame, u = fit.data.model, fit.data.frame, fit.members[:count]
    weights = model.observation_noise.precision(fit.outputs[:count] - model.problem.data)
    if model.problem.forward_jac is None:
        return differences.curvatures(frame, model, u, weights=weights)[:, 0]

    def gradients(stack: Array) -> Array:
        return np.array([(weights[:, None] @ model.jacobians(members, frame))[:, 0] for members in stack])

    return differences.slopes(frame, gradients, u)
