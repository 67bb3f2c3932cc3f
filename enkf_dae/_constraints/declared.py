"""The constraints that users declare: linear, quadratic or any function, each as an equality or an inequality."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._basics import Array, checks
from .._space.box import Box


class Linear:
    """The rows ``A u - b``."""

    def __init__(self, A: Any, b: ArrayLike) -> None:
        kind = type(self).__name__
        if not sparse.issparse(A) or A.ndim == 1:
            A = np.atleast_2d(checks.as_floats(A, f"{kind}'s A"))
        self.A = checks.matrix(A, f"{kind}'s A")
        self.b = checks.vector(b, f"{kind}'s b", self.A.shape[0], fill=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rows={self.A.shape[0]}, unknowns={self.A.shape[1]})"


class Quadratic:
    """The row ``½ uᵀA u + bᵀu + c``."""

    def __init__(self, A: Any, b: ArrayLike | None = None, c: float = 0.0) -> None:
        kind = type(self).__name__
        name = f"{kind}'s A"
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
        self.b = np.zeros(size) if b is None else checks.vector(b, f"{kind}'s b", size)
        self.c = float(checks.vector(c, f"{kind}'s c", 1)[0])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(unknowns={self.b.size})"


class Nonlinear:
    """The rows ``fun(u)``."""

    def __init__(
        self,
        fun: Callable[[Array], Any],
        jac: Callable[[Array], Any] | None = None,
        hess: Callable[[Array, Array], Any] | None = None,
        *,
        vectorized: bool = False,
    ) -> None:
        kind = type(self).__name__
        if not callable(fun):
            raise TypeError(f"{kind}'s fun must be callable, not {type(fun).__name__}.")
        checks.function(jac, f"{kind}'s jac")
        checks.function(hess, f"{kind}'s hess")
        self.fun, self.jac, self.hess = fun, jac, hess
        self.vectorized = checks.flag(vectorized, "vectorized")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self.fun, '__name__', 'fun')})"


class LinearEquality(Linear):
    """The constraint ``A u = b``.

    It holds by itself along the flow of a feasible ensemble, so its multipliers are zero.

    Parameters
    ----------
    A : (m, d) array or sparse matrix, or (d,) array for one row
        Rows may repeat or depend on each other.
    b : (m,) array or scalar
    """


class QuadraticEquality(Quadratic):
    """The constraint ``½ uᵀA u + bᵀu + c = 0``.

    Parameters
    ----------
    A : (d, d) array or sparse matrix, or (d,) array for a diagonal
        Only the symmetric part matters, and only that is kept.
    b : (d,) array, optional
        Zero by default.
    c : float, optional
    """


class NonlinearEquality(Nonlinear):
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


class LinearInequality(Linear):
    """The constraint ``A u ≤ b``, with the arguments of `LinearEquality`."""


class QuadraticInequality(Quadratic):
    """The constraint ``½ uᵀA u + bᵀu + c ≤ 0``, with the arguments of `QuadraticEquality`. It need not be convex."""


class NonlinearInequality(Nonlinear):
    """The constraint ``fun(u) ≤ 0``, with the arguments of `NonlinearEquality`.

    SciPy's dicts have the opposite sign.
    """


Constraint = Linear | Quadratic | Nonlinear
Equality = LinearEquality | QuadraticEquality | NonlinearEquality
Inequality = LinearInequality | QuadraticInequality | NonlinearInequality


class Group(tuple[Constraint, ...]):
    """The equalities of a problem, or its inequalities.

    Attributes
    ----------
    places : sequence of int
        Where each one stood in the user's list, for messages.
    box : Box or None
        The bounds within which their functions may be run.
    names : tuple of str or None
        Those of the unknowns.
    """

    places: tuple[int, ...] = ()
    box: Box | None = None
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, placed: Iterable[tuple[int, Constraint]], box: Box | None) -> "Group":
        pairs = list(placed)
        group = cls(constraint for _, constraint in pairs)
        group.places, group.box = tuple(place for place, _ in pairs), box
        return group

    def placed(self) -> list[tuple[int, Constraint]]:
        return list(zip(self.places, self, strict=True))


def unknowns_of(constraint: Constraint) -> int | None:
    """Return the number of unknowns that a constraint's arrays imply."""
    return None if isinstance(constraint, Nonlinear) else int(constraint.A.shape[-1])
