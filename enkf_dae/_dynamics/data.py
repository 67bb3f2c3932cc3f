"""The data term of the flow, for a linear model and for a callable one.

Residuals are whitened: ``Φ(u_j) = ½ ‖residual_j‖²``. A Tikhonov term is further residuals.
"""

from __future__ import annotations

import numpy as np

from .._problem.checks import EPS, Array
from .._problem.frame import Frame
from .._problem.memory import require_memory
from .._problem.model import Model
from .._problem.problem import Problem
from .covariance import Covariance, Inflation, upper_factor


def triangle(rows: Array) -> Array:
    """Compress (n, K) to an (n, n) matrix T such that ``‖v @ T‖ = ‖v @ rows‖`` for all v."""
    upper = upper_factor(rows.T)
    return np.pad(upper, ((0, len(rows) - len(upper)), (0, 0))).T


def prior_rows(problem: Problem, frame: Frame) -> Array:
    """Return P such that ``[x, 1] @ P`` is the Tikhonov residual. It has no columns without a prior."""
    if problem._prior is None or problem._prior_mean is None:
        return np.zeros((frame.rank + 1, 0))
    return triangle(problem._prior(np.vstack([frame.basis, frame.origin - problem._prior_mean])))


class LinearData:
    """A linear model, reduced once to r residuals ``gains * x + offsets`` that do not mix.

    Attributes
    ----------
    rotation : (r, r) array
        The orthogonal change ``x @ rotation`` from the given frame to the one that this class works
        in, where the Hessian of Φ is the diagonal `curvature`.
    """

    def __init__(self, model: Model, frame: Frame) -> None:
        problem, rank = model.problem, frame.rank
        raw = model(np.vstack([frame.basis, frame.origin]))
        raw[rank] -= problem.data
        rows = np.hstack([problem._noise(raw), prior_rows(problem, frame)])
        compact = triangle(rows)
        self.rotation, self.gains, right = np.linalg.svd(compact[:rank, :rank])
        # A gain made of rounding errors, times a large residual, would push members along the null space.
        self.gains[self.gains <= rank * EPS * self.gains[0]] = 0.0
        self.offsets = right @ compact[rank, :rank]
        self.curvature, self.slope = self.gains**2, self.gains * self.offsets
        self._floor = compact[rank, rank] ** 2
        self._variance = problem._noise.std[0] ** 2
        self._unweighted: Array | None = None
        if problem._prior is not None or not problem._noise.is_uniform:
            self._unweighted = triangle(raw)
            self._unweighted[:rank] = self.rotation.T @ self._unweighted[:rank]

    def rescale(self, units: Array) -> None:
        """Work in the coordinates ``x / units`` from now on."""
        self.gains = self.gains * units
        self.curvature, self.slope = self.gains**2, self.gains * self.offsets
        if self._unweighted is not None:
            self._unweighted[:-1] *= units[:, None]

    def at(self, x: Array, covariance: Covariance) -> LinearFit:
        return LinearFit(self, x, covariance)

    def misfit(self, covariance: Covariance) -> float:
        """Return the mean over members of the unweighted ``‖G u_j - y‖²``."""
        if self._unweighted is None:
            at_mean = self.gains * covariance.mean + self.offsets
            scatter = self.curvature @ covariance.plain.diagonal()
            return float(self._variance * (at_mean @ at_mean + scatter + self._floor))
        at_mean = covariance.mean @ self._unweighted[:-1] + self._unweighted[-1]
        moves = covariance.deviations @ self._unweighted[:-1]
        return float(at_mean @ at_mean + np.vdot(moves, moves) / len(moves))


class LinearFit:
    """The data term of a linear model at one state."""

    def __init__(self, data: LinearData, x: Array, covariance: Covariance) -> None:
        self.data, self._x, self._covariance = data, x, covariance
        #: -∇Φ at every member.
        self.descent = x * -data.curvature
        self.descent -= data.slope

    @property
    def residuals(self) -> Array:
        return self._x * self.data.gains + self.data.offsets

    def drive(self) -> Array:
        """Return the velocity without constraints."""
        return self._covariance.times(self.descent)

    def misfit(self) -> float:
        return self.data.misfit(self._covariance)

    def rate(self) -> float:
        """Return ρ(C GᵀΓG), with the inflated C."""
        return float(np.linalg.eigvalsh(self._covariance.inflated * self.data.gains * self.data.gains[:, None])[-1])


class CallableData:
    """A model that is known only through its values and, perhaps, its Jacobian."""

    def __init__(self, model: Model, frame: Frame, inflation: Inflation, members: int) -> None:
        size = model.problem.data.size
        require_memory(8.0 * members * size, "The ensemble's model output", "Use fewer members or data.")
        if inflation:
            require_memory(4.0 * members * size * frame.rank, "Inflation's Jacobians", "Use fewer members.")
        self.model, self.frame, self.inflation = model, frame, inflation
        self.prior = prior_rows(model.problem, frame)

    def at(self, x: Array, covariance: Covariance) -> CallableFit:
        return CallableFit(self, x, covariance)

    def slopes(self, u: Array) -> Array:
        """Return the derivative (J, K, r) of each member's residual."""
        whitened = self.model.problem._noise(self.model.jacobians(u, self.frame).mT)
        prior = np.broadcast_to(self.prior[:-1], (len(u), *self.prior[:-1].shape))
        return np.concatenate([whitened, prior], axis=2).mT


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

    def __init__(self, data: CallableData, x: Array, covariance: Covariance) -> None:
        self.data, self._covariance = data, covariance
        problem = data.model.problem
        self.members = data.frame.members(x)
        self.outputs = data.model(self.members)
        self.residuals = problem._noise(self.outputs - problem.data)
        if data.prior.size:
            self.residuals = np.hstack([self.residuals, x @ data.prior[:-1] + data.prior[-1]])
        self.centred = self.residuals - self.residuals.mean(axis=0)
        self.cross = self.centred.T @ covariance.deviations / len(x)
        self.slopes = data.slopes(self.members) if data.inflation else None

    def drive(self) -> Array:
        """Return the velocity without constraints."""
        ascent = self.residuals @ self.cross
        if self.slopes is not None:
            ascent += (self.residuals[:, None] @ self.slopes)[:, 0] @ self.data.inflation.matrix
        return -ascent

    def misfit(self) -> float:
        errors = self.outputs - self.data.model.problem.data
        return float(np.vdot(errors, errors) / len(errors))

    def rate(self) -> float:
        """Return ρ(C_ww Γ), plus the fastest member's rate from inflation."""
        rate = np.linalg.norm(self.centred, 2) ** 2 / len(self.centred)
        if self.slopes is not None:
            rate += np.linalg.norm(self.slopes @ self.data.inflation.factor.T, 2, axis=(1, 2)).max() ** 2
        return float(rate)

    def ensemble_slopes(self) -> Array:
        """Return the least-squares line (1, K, r) through the members' residuals. It costs no model run."""
        return np.linalg.lstsq(self._covariance.deviations, self.centred, rcond=1e-8)[0].T[None]

    def curvatures(self, count: int) -> Array:
        """Return ``Σ_k residual_k ∇²residual_k`` (count, r, r) for the first members, by differences."""
        model, frame, u = self.data.model, self.data.frame, self.members[:count]
        weights = model.problem._noise.precision(self.outputs[:count] - model.problem.data)
        if model.problem.forward_jac is None:
            return frame.curvatures(model, u, weights=weights)[:, 0]

        def gradients(stack: Array) -> Array:
            return np.array([(weights[:, None] @ model.jacobians(members, frame))[:, 0] for members in stack])

        return frame.slopes(gradients, u)


Fit = LinearFit | CallableFit
