"""The linear system of Newton's method for stages that are solved together.

The unknowns of stage i are W_i, the step times the derivative, and the algebraic Y_i. Its differential unknowns are
``U_i = base_i + Σ a_ij W_j``, and its equations are ``F(t_i, (U_i, Y_i), W_i / h) = 0``.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from ..._basics import INDEPENDENT, TINY, Array
from .._equations import Linearization

#: Up to this many unknowns, a dense matrix is built and factored faster than GMRES works without one.
DENSE_STAGES = 600
#: GMRES gains this much in one solve. Whoever needs more solves again for what is left.
_GAIN = 1e-6
#: The preconditioner leaves it far fewer iterations than this, unless the step is too long for any method.
_ITERATIONS = 80


class Ahead(NamedTuple):
    """In a half-explicit stage, the last `rows` equations are those of the next stage, which has `weight` times W."""

    weight: float
    rows: int
    linearize: Callable[[float], Linearization]


class StageSystem:
    """Each of `linearize` gives one stage's linearisation, for a cj. There are n differential unknowns."""

    def __init__(
        self,
        A: Array,
        h: float,
        n: int,
        linearize: Sequence[Callable[[float], Linearization]],
        ahead: Ahead | None = None,
    ) -> None:
        self._A, self._h, self._n, self._ahead = A, h, n, ahead
        self._lower = _lower_part(A) if ahead is None else np.array([[ahead.weight]])
        self._cj = 1 / (h * self._lower.diagonal())
        self._stages = [make(cj) for make, cj in zip(linearize, self._cj.tolist(), strict=True)]

    def precondition(self, right: Array) -> Array:
        """Solve roughly, stage by stage, with a triangular matrix in the place of A."""
        found, n = np.zeros_like(right), self._n
        for i, stage in enumerate(self._stages):
            known, own = self._lower[i, :i] @ found[:i, :n], right[i].copy()
            own[:n] += self._cj[i] * known
            found[i] = stage.precondition(own)
            found[i, :n] = (found[i, :n] - known) / self._lower[i, i]
        return found

    def product(self, v: Array) -> Array:
        n, states = self._n, v.copy()
        states[:, :n] = self._A @ v[:, :n]
        found = np.array([stage.product(state) for stage, state in zip(self._stages, states, strict=True)])
        found[:, :n] += v[:, :n] / self._h - self._cj[:, None] * states[:, :n]
        if self._ahead is not None:
            found[0, -self._ahead.rows :] = self._ahead.weight * self._next.product(v[0])[-self._ahead.rows :]
        return found

    def by_factors(self, right: Array) -> Array:
        """Solve for right-hand sides (..., stages, size)."""
        factors, scales = self._factors
        columns = (right.reshape(-1, len(scales)) * scales).T
        return np.asarray(linalg.lu_solve(factors, columns, check_finite=False)).T.reshape(right.shape)

    def by_gmres(self, right: Array) -> Array:
        first, n = self.precondition(right), self._n
        if not (np.isfinite(first).all() and first.any()):
            return first
        # The algebraic unknowns have units of their own, and must not outweigh the others.
        scales, sizes = np.ones(right.shape[1]), np.abs(first).max(axis=0)
        scales[n:] = (sizes[:n].max() or 1.0) / (sizes[n:].max(initial=0.0) or 1.0)

        def apply(v: Array) -> Array:
            return (self.precondition(self.product(v.reshape(right.shape) / scales)) * scales).ravel()

        operator = LinearOperator((right.size, right.size), apply, dtype=float)
        found = gmres(operator, (first * scales).ravel(), rtol=_GAIN, restart=_ITERATIONS, maxiter=1)[0]
        return np.asarray(found.reshape(right.shape) / scales)

    @cached_property
    def _next(self) -> Linearization:
        assert self._ahead is not None
        return self._ahead.linearize(1 / self._h)

    @cached_property
    def _factors(self) -> tuple[tuple[Array, np.ndarray], Array]:
        matrices, n, count = [stage.matrix() for stage in self._stages], self._n, len(self._A)
        size, own = len(matrices[0]), np.arange(n)
        whole = np.zeros((count, size, count, size))
        for i, matrix in enumerate(matrices):
            matrix[own, own] -= self._cj[i]
            whole[i, :, :, :n] = matrix[:, None, :n] * self._A[i, :, None]
            whole[i, :, i, n:] = matrix[:, n:]
            whole[i, own, i, own] += 1 / self._h
        if self._ahead is not None:
            whole[0, -self._ahead.rows :, 0] = self._ahead.weight * self._next.matrix()[-self._ahead.rows :]
        square = whole.reshape(count * size, -1)
        scales = 1 / (np.abs(square).max(axis=1) + TINY)
        # A singular matrix gives NaN, which the caller reports.
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            return linalg.lu_factor(square * scales[:, None], check_finite=False), scales


def _lower_part(A: Array) -> Array:
    """Return L in ``A = L U`` with a unit diagonal in U, which makes the stiff limit nilpotent; or else a diagonal."""
    lower = A.astype(float)
    for k in range(len(A)):
        if not lower[k, k] > INDEPENDENT:
            # An explicit stage is the limit of a short implicit one.
            return np.asarray(np.eye(len(A)) * max(np.abs(A).max(), INDEPENDENT))
        lower[:, k + 1 :] -= np.outer(lower[:, k], lower[k, k + 1 :] / lower[k, k])
    return np.tril(lower)
