"""The constraints that users declare: linear, quadratic or any function, each as an equality or an inequality."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._basics import Array, checks
from .._basics.intake import Axis, Given, Rule, detached, read, take
from .._space.box import Box


class Linear:
    """The rows ``A u - b``."""

    def __init__(self, A: Any, b: ArrayLike) -> None:
        self._labelled = self._settle(Axis(rule=Rule.WAIT), A, b)

    def _settle(self, unknowns: Axis, A: Any, b: Any) -> tuple[Any, ...]:
        """Set the arrays. Return what was given, if it has labels that a problem must match to its unknowns."""
        name, rows = f"{type(self).__name__}'s A", Axis()
        given = A if sparse.issparse(A) and A.ndim == 2 else read(A, name)
        if isinstance(given, Given):
            rows = given.axes[0] if given.axes and given.ndim == 2 and not given.axes[0].holds(unknowns) else rows
            A = np.atleast_2d(take(given, name, [Axis(), unknowns]))
        self.A = checks.matrix(A, name)
        self.b = checks.vector(b, f"{type(self).__name__}'s b", self.A.shape[0], fill=True, along=rows)
        return _if_labelled(given, b)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rows={self.A.shape[0]}, unknowns={self.A.shape[1]})"


class Quadratic:
    """The row ``½ uᵀA u + bᵀu + c``."""

    def __init__(self, A: Any, b: ArrayLike | None = None, c: float = 0.0) -> None:
        self._labelled = self._settle(Axis(rule=Rule.WAIT), A, b, c)

    def _settle(self, unknowns: Axis, A: Any, b: Any, c: Any) -> tuple[Any, ...]:
        """As for `Linear`."""
        kind = type(self).__name__
        name = f"{kind}'s A"
        A, b = A if sparse.issparse(A) else read(A, name), None if b is None else read(b, f"{kind}'s b")
        if A.ndim == 1 or (not sparse.issparse(A) and A.ndim == 2 and 1 in A.shape):
            self.A = checks.vector(A, name, along=unknowns)
        elif A.ndim == 2 and A.shape[0] == A.shape[1]:
            matrix = checks.matrix(A, name, [unknowns, unknowns])
            self.A = (matrix + matrix.T) / 2
        else:
            raise ValueError(f"{name} must be a square matrix or a vector (its diagonal), not {A.shape}.")
        size = self.A.shape[0]
        self.b = np.zeros(size) if b is None else checks.vector(b, f"{kind}'s b", size, along=unknowns)
        self.c = float(checks.vector(c, f"{kind}'s c", 1)[0])
        return _if_labelled(A, b, self.c)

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
    unknowns : Axis
        What the labels of a derivative are matched to.
    """

    places: tuple[int, ...] = ()
    box: Box | None = None
    names: tuple[str, ...] | None = None
    unknowns = Axis()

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


def arrays_of(constraint: Constraint) -> list[Any]:
    return [getattr(constraint, name) for name in "Abc" if hasattr(constraint, name)] or [None]


def matched(constraint: Constraint, unknowns: Axis) -> Constraint:
    """Return a constraint with its labelled arrays in the order of the unknowns."""
    if isinstance(constraint, Nonlinear) or not constraint._labelled:
        return constraint
    result = copy(constraint)
    result._settle(unknowns, *constraint._labelled)
    return result


def _if_labelled(*arguments: Any) -> tuple[Any, ...]:
    return tuple(map(detached, arguments)) if any(isinstance(a, Given) and a.axes for a in arguments) else ()
