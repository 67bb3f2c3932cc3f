"""The three kinds of equality constraint that users declare."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._basics import checks
from .._basics.checks import Array
from . import calls


class LinearEquality:
    """The constraint ``A u = b``.

    It holds by itself along the flow of a feasible ensemble, so its multipliers are zero.

    Parameters
    ----------
    A : (m, d) array or sparse matrix, or (d,) array for one row
        Rows may repeat or depend on each other.
    b : (m,) array or scalar
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        if not sparse.issparse(A) or A.ndim == 1:
            A = np.atleast_2d(checks.as_floats(A, "LinearEquality's A"))
        self.A = checks.matrix(A, "LinearEquality's A")
        self.b = checks.vector(b, "LinearEquality's b", self.A.shape[0], fill=True)

    def __repr__(self) -> str:
        return f"LinearEquality(rows={self.A.shape[0]}, unknowns={self.A.shape[1]})"


class QuadraticEquality:
    """The constraint ``½ uᵀA u + bᵀu + c = 0``.

    Parameters
    ----------
    A : (d, d) array or sparse matrix, or (d,) array for a diagonal
        Only the symmetric part matters, and only that is kept.
    b : (d,) array, optional
        Zero by default.
    c : float, optional
    """

    def __init__(self, A: Any, b: ArrayLike | None = None, c: float = 0.0) -> None:
        name = "QuadraticEquality's A"
        if not sparse.issparse(A):
            A = checks.as_floats(A, name)
        if A.ndim == 1 or (not sparse.issparse(A) and A.ndim == 2 and 1 in A.shape):
            self.A = checks.vector(A, name)
        elif A.ndim == 2 and A.shape[0] == A.shape[1]:
            A = checks.matrix(A, name)
            self.A = (A + A.T) / 2
        else:
            raise ValueError(f"{name} must be a square matrix or a vector (its diagonal), not {A.shape}.")
        size = self.A.shape[0]
        self.b = np.zeros(size) if b is None else checks.vector(b, "QuadraticEquality's b", size)
        self.c = float(checks.vector(c, "QuadraticEquality's c", 1)[0])

    def __repr__(self) -> str:
        return f"QuadraticEquality(unknowns={self.b.size})"


class NonlinearEquality:
    """The constraint ``fun(u) = 0``.

    Parameters
    ----------
    fun : callable
        Maps (d,) to a scalar or to (m,). It must be smooth, and defined near the constraint set.
    jac : callable, optional
        Maps (d,) to the (m, d) Jacobian. Central differences by default.
    hess : callable, optional
        ``hess(u, v)`` returns the (d, d) matrix ``Σ v[k] ∇²fun[k](u)``, as in SciPy. Differences by
        default. It affects only Newton's method and `EnsembleDAE.jacobian`, not the solution.
    vectorized : bool, optional
        If True, `fun` maps (n, d) to (n,) or (n, m) for any n. `jac` and `hess` still take one member.
    """

    def __init__(
        self,
        fun: Callable[[Array], Any],
        jac: Callable[[Array], Any] | None = None,
        hess: Callable[[Array, Array], Any] | None = None,
        *,
        vectorized: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"NonlinearEquality's fun must be callable, not {type(fun).__name__}.")
        checks.function(jac, "NonlinearEquality's jac")
        checks.function(hess, "NonlinearEquality's hess")
        self.fun, self.jac, self.hess = fun, jac, hess
        self.vectorized = checks.flag(vectorized, "vectorized")

    def __repr__(self) -> str:
        return f"NonlinearEquality({getattr(self.fun, '__name__', 'fun')})"


Constraint = LinearEquality | QuadraticEquality | NonlinearEquality


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Return None, one constraint or a list of them, ours or SciPy's, as a tuple of ours."""
    if given is None:
        return ()
    items = given if isinstance(given, list | tuple) else [given]
    return tuple(item if isinstance(item, Constraint) else _from_scipy(item) for item in items)


def unknowns_of(constraint: Constraint) -> int | None:
    """Return the number of unknowns that a constraint's arrays imply."""
    return None if isinstance(constraint, NonlinearEquality) else int(constraint.A.shape[-1])


@dataclass(frozen=True)
class _Shifted:
    """``fun(u) - target``, in a form that pickles."""

    fun: Callable[[Array], Any]
    target: Array

    def __call__(self, u: Array) -> Array:
        value = calls.returned_floats(self.fun(u), "the constraint's fun").ravel()
        if self.target.size not in (1, value.size):
            raise ValueError(f"The constraint returns {value.size} values, but has {self.target.size} bounds.")
        return value - self.target


def _from_scipy(item: Any) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if not isinstance(item, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            "constraint must be a LinearEquality, QuadraticEquality or NonlinearEquality, a SciPy "
            f"LinearConstraint or NonlinearConstraint, or a list of them, not {type(item).__name__}. "
            "Wrap a function as NonlinearEquality(fun)."
        )
    if not np.all(np.asarray(item.lb) == np.asarray(item.ub)):
        raise ValueError("constraint has lb != ub, but only equality constraints are supported: set lb == ub.")
    target = checks.vector(item.lb, "constraint.lb")
    if isinstance(item, LinearConstraint):
        return LinearEquality(item.A, target)
    jac, hess = (f if callable(f) else None for f in (item.jac, item.hess))
    return NonlinearEquality(_Shifted(item.fun, target), jac, hess)
