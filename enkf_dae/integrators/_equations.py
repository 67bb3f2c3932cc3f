"""The initial value problems that an integrator is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._basics import Array

Interpolant = Callable[[float], Array]


class Linearization(NamedTuple):
    """The matrix ``∂F/∂z + cj ∂F/∂z'`` at one point, which stays as it is whatever is evaluated later.

    Attributes
    ----------
    matrix : callable
        Returns it as a dense array.
    product, precondition : callable
        Return its product with a vector, and an approximation of that of its inverse.
    """

    matrix: Callable[[], Array]
    product: Callable[[Array], Array]
    precondition: Callable[[Array], Array]


class Equation(ABC):
    """What a DAE and an ODE share. `DAE` describes it."""

    t0: float
    t_end: float
    z0: Array
    rtol: float
    atol: Array
    first_step: float
    max_step: float

    @abstractmethod
    def accept(self, t: float, z: Array, interpolate: Interpolant | None = None) -> bool:
        """Hand over a step that ended at (t, z), and learn whether to take another.

        The answer is False at `t_end`, and earlier if a rule ends the run or the tolerances change.
        `interpolate` maps a time in the step to z, and is used only during this call. Without it, a
        polynomial through the latest steps serves, and the run says so if that is too coarse.
        """

    @abstractmethod
    def count(self, *, factorizations: int) -> None:
        """Report factorisations of Newton's matrix. Until this is called, `Stats` has None for them.

        Calls of this object's other functions are counted already.
        """

    @abstractmethod
    def refresh(self) -> None:
        """Ask for a new preconditioner, because the iteration converges slowly."""


class DAE(Equation):
    """The initial value problem ``F(t, z, z') = 0`` that an `Integrator` solves.

    It is semi-explicit: the first `n_differential` equations are ``z' - f(t, z) = 0``, and the others do not
    contain z'. Here t is the integrator's variable, which is log time unless ``log_time=False``.

    Where the model or a constraint is not finite, every function gives NaN. Answer that with a shorter
    step. If it persists, the function raises, and so does a user's model: let exceptions pass.

    Attributes
    ----------
    t0, t_end : float
        The interval. No step may end beyond it.
    z0, zp0 : (size,) array
        A consistent start.
    n_differential : int
    n_position : int
        This many of the last equations contain no algebraic unknown. They make the index 2.
    rtol : float
    atol : (size,) array
        The error allowed in one step is ``atol + rtol * abs(z)``. For the algebraic unknowns `atol` is
        1e100, which leaves them out of the test.
    first_step, max_step : float
        A safe first step, and the longest that is advisable.
    """

    zp0: Array
    n_differential: int
    n_position = 0

    @abstractmethod
    def residual(self, t: float, z: Array, zp: Array, out: Array | None = None) -> Array:
        """Return F, in `out` if that is given."""

    @abstractmethod
    def jacobian(self, t: float, z: Array, cj: float) -> Array:
        """Return the dense matrix ``∂F/∂z + cj ∂F/∂z'``. It is cheapest at the z of the latest residual."""

    @abstractmethod
    def jacobian_product(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        """Return ``jacobian(t, z, cj) @ v`` without forming the matrix."""

    @abstractmethod
    def precondition(self, t: float, z: Array, cj: float, v: Array, out: Array | None = None) -> Array:
        """Return an approximation of ``solve(jacobian(t, z, cj), v)``, for cj > 0."""

    def linearize(self, t: float, z: Array, cj: float, exact: bool = True) -> Linearization:
        """Return the last three functions for one point, as a method needs that has several stages at once.

        Unless it is `exact`, the derivative by the differential unknowns may be one that costs no run of the model.
        """
        functions = self.jacobian, self.jacobian_product, self.precondition
        return Linearization(*(partial(function, t, z.copy(), cj) for function in functions))


class PreconditionedDAE(DAE):
    """A DAE whose residual and product come multiplied by its preconditioner, which leaves the solutions as they are.

    It spares a Krylov method two calls in each iteration. The steps must be backward differentiation formulas in
    IDA's form, where cj times the step depends on the order alone.
    """


class ODE(Equation):
    """The initial value problem ``z' = f(t, z)``: the DAE with its algebraic unknowns eliminated."""

    @abstractmethod
    def rhs(self, t: float, z: Array) -> Array:
        """Return f, or NaN."""

    @abstractmethod
    def jacobian(self, t: float, z: Array) -> Array:
        """Return the dense matrix ∂f/∂z."""

    @abstractmethod
    def jacobian_product(self, t: float, z: Array, v: Array) -> Array:
        """Return ``jacobian(t, z) @ v`` without forming the matrix."""

    @abstractmethod
    def precondition(self, t: float, z: Array, gamma: float, v: Array) -> Array:
        """Return an approximation of ``solve(I - gamma * jacobian(t, z), v)``."""
