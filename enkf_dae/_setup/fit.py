"""The model in a run's coordinates, and its fit at an ensemble; for a linear model and for a callable one.

Residuals are whitened: ``Φ(u_j) = ½ ‖residual_j‖²``. A Tikhonov term is further residuals.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._basics import EPS, Array
from .._basics.algebra import affine, diagonal_of
from .._kernels import kernel
from .._problem.model.forward import CallableModel, Model
from .._problem.model.precision import ErrorEstimate
from .._space.differences import STENCIL
from .._space.frame import Frame
from .._space.shared_differences import Allowance
from .covariance import Covariance

#: For a model with an evaluation error, differences are up to this many times longer.
_LONGEST_DIFFERENCE = 200.0


class Evaluation(NamedTuple):
    """Members x (J, r), and a callable model's outputs there.

    If it failed on some, `sources` (J,) has the index of the member that stands in for each, or its own.
    """

    x: Array
    outputs: Array | None = None
    sources: np.ndarray | None = None


class Factors(NamedTuple):
    """``[x, 1] @ factor`` has the norm of ``G u - y``, plain or whitened. None means that the residuals tell it."""

    unweighted: Array | None
    weighted: Array | None


@kernel
def mean_square(gains: Array, offsets: Array, mean: Array, variances: Array) -> float:
    """Return the mean of ``‖gains * x + offsets‖²`` over members x of this mean and these variances."""
    at_mean = gains * mean + offsets
    return float(at_mean @ at_mean + gains**2 @ variances)


class LinearData:
    """A linear model, reduced once to r residuals ``gains * x + offsets`` that do not mix.

    Attributes
    ----------
    curvature, slope : (r,) array
        ``∇Φ = curvature * x + slope``. `downhill` is their negatives.
    """

    def __init__(self, model: Model, gains: Array, offsets: Array, floor: float, factors: Factors) -> None:
        """`floor` is the part of 2Φ that no x removes."""
        self.model, self.gains, self.offsets = model, gains, offsets
        self.curvature, self.slope = gains**2, gains * offsets
        self.downhill = -self.curvature, -self.slope
        self.floor, self._variance = float(floor), float(model.observation_noise.std[0]) ** 2
        self._unweighted, self._weighted = factors

    def at(self, x: Array, covariance: Covariance, outputs: Array | None = None, t: float = 0.0) -> "LinearFit":
        return LinearFit(self, x, covariance)

    def evaluate(self, x: Array, told: Array | None = None, least: int | None = None) -> Evaluation:
        return Evaluation(x)

    def errors(self, x: Array, weighted: bool) -> tuple[Array, float]:
        factor, variance = (self._weighted, 1.0) if weighted else (self._unweighted, self._variance)
        if factor is None:
            return np.sqrt(variance) * (x * self.gains + self.offsets), variance * self.floor
        return x @ factor[:-1] + factor[-1], 0.0

    def misfit(self, covariance: Covariance) -> float:
        """Return the mean over members of the unweighted ``‖G u_j - y‖²``."""
        if self._unweighted is None:
            square = mean_square(self.gains, self.offsets, covariance.mean, diagonal_of(covariance.plain))
            return self._variance * (square + self.floor)
        at_mean = covariance.mean @ self._unweighted[:-1] + self._unweighted[-1]
        moves = covariance.deviations @ self._unweighted[:-1]
        return float(at_mean @ at_mean + np.vdot(moves, moves) / len(moves))


class LinearFit:
    """The data term of a linear model at one state."""

    def __init__(self, data: LinearData, x: Array, covariance: Covariance) -> None:
        self.data, self.x, self.covariance = data, x, covariance
        #: -∇Φ at every member.
        self.descent = affine(x, *data.downhill)

    @property
    def residuals(self) -> Array:
        return affine(self.x, self.data.gains, self.data.offsets)

    def misfit(self) -> float:
        return self.data.misfit(self.covariance)

    def outputs_of(self, members: Array, which: Any = slice(None)) -> Array:
        """Return G(u_j) for some of the members (J, d) of this state."""
        return self.data.model(members[which])

    def errors(self, weighted: bool = False) -> tuple[Array, float]:
        """Return rows (J, k) that move as the outputs do, and the constant by which the misfit exceeds theirs."""
        return self.data.errors(self.x, weighted)

    def rate(self) -> float:
        """Return ρ(C GᵀΓG), with the inflated C."""
        return float(np.linalg.eigvalsh(self.covariance.metric * self.data.gains * self.data.gains[:, None])[-1])


class CallableData:
    """A model that is known only through its values and, perhaps, its Jacobian."""

    def __init__(self, model: CallableModel, frame: Frame, prior: Array) -> None:
        """``[x, 1] @ prior`` is the Tikhonov residual."""
        self.model, self.frame, self.prior = model, frame, prior
        #: The errors that a run can bear in the slopes at each time, beyond those of the full stencil.
        self.allowance: Callable[[float], Allowance | None] = lambda t: None

    def at(self, x: Array, covariance: Covariance, outputs: Array | None = None, t: float = 0.0) -> "CallableFit":
        return CallableFit(self, x, covariance, outputs, t)

    def evaluate(self, x: Array, told: Array | None = None, least: int | None = None) -> Evaluation:
        """Run the model, or take the outputs that are `told`. If it forgives, copies replace members that fail."""
        outputs, sources = self.model.with_stand_ins(self.frame.members(x), told, least)
        return Evaluation(x if sources is None else x[sources], outputs, sources)

    def allow_for(self, error: ErrorEstimate) -> None:
        """Lengthen the differences to balance the model's evaluation error against their truncation."""
        self.model.has_evaluation_error = True
        longer = min(max(error.share / EPS, 1.0) ** (1 / (STENCIL + 1)), _LONGEST_DIFFERENCE)
        self.frame = replace(self.frame, step_share=self.frame.step_share * longer)

    def residuals(self, x: Array, outputs: Array) -> Array:
        whitened = self.model.observation_noise(outputs - self.model.problem.data)
        return np.hstack([whitened, x @ self.prior[:-1] + self.prior[-1]]) if self.prior.size else whitened

    def slopes(self, u: Array, allowance: Allowance | None = None) -> Array:
        """Return the derivative (J, K, r) of each member's residual."""
        return self.whitened(self.model.jacobians(u, self.frame, allowance).mT)

    def whitened(self, slopes: Array) -> Array:
        """Return the same from the derivatives (J, r, K) of the outputs."""
        prior = np.broadcast_to(self.prior[:-1], (len(slopes), *self.prior[:-1].shape))
        return np.concatenate([self.model.observation_noise(slopes), prior], axis=2).mT


class CallableFit:
    """The data term of a callable model at one state.

    Attributes
    ----------
    outputs, residuals : (J, K) array
    centred : (J, K) array
        The residuals less their mean.
    cross : (K, r) array
        Their covariance with the members.
    slopes : (J, K, r) array or None
        Their derivatives, which only inflation needs.
    """

    def __init__(self, data: CallableData, x: Array, covariance: Covariance, outputs: Array | None, t: float) -> None:
        self.data, self.x, self.covariance = data, x, covariance
        self.members = data.frame.members(x)
        self.outputs = data.model(self.members) if outputs is None else outputs
        self.residuals = data.residuals(x, self.outputs)
        self.centred = self.residuals - self.residuals.mean(axis=0)
        self.cross = self.centred.T @ covariance.deviations / len(x)
        self.slopes = data.slopes(self.members, data.allowance(t)) if covariance.inflation else None

    @property
    def descent(self) -> Array:
        """-∇Φ at every member, where there are slopes."""
        assert self.slopes is not None
        return np.asarray(-(self.residuals[:, None] @ self.slopes)[:, 0])

    def misfit(self) -> float:
        errors = self.outputs - self.data.model.problem.data
        return float(np.vdot(errors, errors) / len(errors))

    def outputs_of(self, members: Array, which: Any = slice(None)) -> Array:
        """Return G(u_j) for some of the members of this state, without running the model."""
        return self.outputs[which]

    def errors(self, weighted: bool = False) -> tuple[Array, float]:
        data = self.data.model.problem.data
        return self.residuals[:, : len(data)] if weighted else self.outputs - data, 0.0

    def rate(self) -> float:
        """Return ρ(C_ww Γ), plus the fastest member's rate from inflation."""
        rate = np.linalg.norm(self.centred, 2) ** 2 / len(self.centred)
        if self.slopes is not None:
            rate += np.linalg.norm(self.slopes @ self.covariance.inflation.factor.T, 2, axis=(1, 2)).max() ** 2
        return float(rate)


Data = LinearData | CallableData
Fit = LinearFit | CallableFit


def weighted_misfit(fit: Fit) -> float:
    """Return the mean over members of the squared, whitened ``G(u_j) - y``. A prior has no part in it."""
    rows, constant = fit.errors(weighted=True)
    return float(np.vdot(rows, rows) / len(rows) + constant)
