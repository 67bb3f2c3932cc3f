"""The inverse problem that a user states."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._basics import Array, Caveat, Code, checked_names, checks, require_memory, unknowns_axis
from .._basics.intake import Axis, Rule, read
from .._constraints.arguments import as_box, as_groups
from .._constraints.declared import unknowns_of
from .._constraints.precision import imprecise_constraint
from .._constraints.rows import row_values
from .._geometry.projection import interior
from .._geometry.projection.search import Unmet
from .._space.frame import typical_spread
from .data.flags import flag_warning
from .data.noise import Weights, Whitener
from .data.observed import Observed
from .model.outputs import OutputReader
from .model.simulator import names_for
from .prior import conditioned, prior_draws


class Problem:
    """Find u with ``forward(u) ≈ data`` subject to equalities ``A(u) = 0``, inequalities ``g(u) ≤ 0`` and bounds.

    The objective is ``Φ(u) = ½ ‖data - forward(u)‖²``, weighted by the inverse noise covariance.
    Arrays are copied as float64, and no input is ever modified. Labels, as of pandas and xarray, are matched to those
    of the data or to `names`, and are refused if they differ. A quantity with a unit, as of pint and astropy, is
    converted to the unit of the data, or refused.

    Parameters
    ----------
    forward : (K, d) array, sparse matrix or LinearOperator, or callable
        The model G. A callable maps (d,) to (K,), and for `solve` must give the same output for the same input.
        None leaves the runs to you, with `Filter`.
    data : array, or list or dict of arrays
        The observations y, of any shape if the model returns that shape. Masked entries are left out. Complex data
        count as their real parts followed by their imaginary parts. Several data sets may differ in length and in
        unit; the model then returns a list or a dict of the same form, and the noise and a matrix may have it too.
    noise_std : float or array, optional
        Standard deviation of independent noise, which broadcasts to the data. It applies to each part of a complex
        datum, unless it is complex itself. Give this or `noise_cov`.
    noise_cov : (K, K) array or sparse matrix, optional
        Positive definite covariance of the noise, for the data flattened by rows. A large sparse one stays sparse.
    missing : {"raise", "omit"}, optional
        With "omit", a NaN in `data` is left out. The model, its Jacobian and the noise still have an entry for it.
    names : list of str, optional
        A name for each unknown, for messages, tables and figures. Without them, all arrays that have labels for the
        unknowns must have them in one order.
    failure_value : float or list of floats, optional
        What the model returns when it fails, such as -888. An output with this value counts as NaN.
    constraint : constraint or list of constraints, optional
        `LinearEquality`, `QuadraticEquality`, `NonlinearEquality`, the three inequalities of the same names, and
        SciPy's `LinearConstraint`, `NonlinearConstraint` and dicts, which keep SciPy's signs. Multipliers follow the
        order of the rows. A row of SciPy's with ``lb == ub`` is an equality; any other gives an inequality for each
        finite limit, the lower one first.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each a number or a (d,) array, with ±inf for no bound. Equal bounds fix an unknown. No callable model,
        constraint or derivative is ever run outside them. A (low, high) pair for each unknown is accepted too, unless
        there are two unknowns. SciPy's `Bounds` and `LinearConstraint` drop labels, so theirs go by position.
    forward_jac : callable, optional
        Maps one member (d,) to the (K, d) Jacobian of a callable `forward`. Inflation, the exact
        Jacobian of `EnsembleDAE` and KKT residuals use it, or else central differences.
    vectorized : bool, optional
        If True, `forward` maps (n, d) to (n, K) for any n.
    prior_mean : (d,) array, optional
        Adds the Tikhonov term ``½ ‖u - prior_mean‖²``, weighted by the inverse prior covariance, to Φ.
    prior_std : float or (d,) array, optional
        Standard deviation of an independent prior. With `prior_mean`, give this or `prior_cov`.
    prior_cov : (d, d) array, optional
        Positive definite covariance of the prior.

    Attributes
    ----------
    data : (K,) array
        The real values that are fitted, flattened, and one data set after the other.
    names : tuple of str, or None
    constraints, inequalities : tuple
        The equalities, and the inequalities.
    bounds : (lower, upper) or None
    dimension : int or None
        The number of unknowns, or None if only callables are given and the ensemble decides it.
    is_linear : bool
        Whether `forward` is a matrix or an operator.
    """

    def __init__(
        self,
        forward: Any,
        data: ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike],
        *,
        noise_std: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        constraint: Any = None,
        bounds: Any = None,
        forward_jac: Callable[[Array], Any] | None = None,
        vectorized: bool = False,
        prior_mean: ArrayLike | None = None,
        prior_std: ArrayLike | None = None,
        prior_cov: ArrayLike | None = None,
        missing: str = "raise",
        names: Sequence[str] | None = None,
        failure_value: ArrayLike | None = None,
    ) -> None:
        self._observed, self.names = Observed(data, missing), names_for(forward, checked_names(names))
        self.data, self._reader = self._observed.values, OutputReader(self._observed, failure_value)
        self._unknowns = unknowns = unknowns_axis(self.names)
        self.is_linear = isinstance(forward, LinearOperator) or not (forward is None or callable(forward))
        self.forward: Any = self._matrix(forward) if self.is_linear else forward
        checks.function(forward_jac, "forward_jac")
        self.forward_jac = forward_jac
        self.vectorized = checks.flag(vectorized, "vectorized")
        if self.is_linear:
            self._check_linear_model(failure_value)
        noise = Whitener(
            self._observed.noise_std(noise_std), self._observed.noise_cov(noise_cov), self.data.size, "noise", Axis()
        )
        self.bounds = as_box(bounds, self.names, unknowns)
        self.constraints, self.inequalities = as_groups(constraint, self.bounds, unknowns)
        self.inequalities.names, self.inequalities.unknowns, self.constraints.unknowns = self.names, unknowns, unknowns
        mean = None if prior_mean is None else checks.vector(prior_mean, "prior_mean", along=unknowns)
        self.dimension = self._common_dimension(mean)
        if mean is None and not (prior_std is None and prior_cov is None):
            raise ValueError("prior_std and prior_cov need prior_mean, a vector with one entry per unknown.")
        prior = None if mean is None else (mean, Whitener(prior_std, prior_cov, mean.size, "prior", unknowns))
        self._weights = Weights(noise, prior)
        self._flag_warning = flag_warning(self._observed, noise.std)
        if self._flag_warning:
            warnings.warn(self._flag_warning, stacklevel=2)

    def project(self, samples: ArrayLike, *, scale: ArrayLike | None = None) -> Array:
        """Return feasible members near `samples`.

        Each sample moves along the constraints' normals until they hold to rounding error. For planes
        and spheres that is the nearest feasible point. A sample that breaks an inequality or a bound goes on
        inside, much as if it were reflected, so that the members keep their rank and a spread across the boundary.
        A single sample stops on the boundary.

        Parameters
        ----------
        samples : (J, d) or (d,) array
        scale : float or (d,) array, optional
            The unit in which each unknown's move is measured. The default is the samples' own spread,
            which makes the result independent of units. ``scale=1`` gives the Euclidean projection.

        Returns
        -------
        array
            With the shape of `samples`.

        Raises
        ------
        ValueError
            If the constraints cannot be met; the message names the rows.
        """
        unknowns = axis_of_unknowns(self)
        u, single = self._members(samples, "samples", unknowns)
        units = (
            typical_spread(u) if scale is None else checks.positive_vector(scale, "scale", u.shape[1], along=unknowns)
        )
        try:
            with np.errstate(all="ignore"):
                u = interior.project(self.constraints, self.inequalities, u, units)
        except Unmet as error:
            raise ValueError(
                f"The constraints cannot be met: {error}. Check that they have a common solution, "
                f"and draw samples closer to it.{imprecise_constraint((self.constraints, self.inequalities), u)}"
            ) from None
        return u[0] if single else u

    def draw(self, members: int, seed: int | np.random.Generator = 0, modes: bool = False) -> Array:
        """Return a feasible ensemble (J, d) from the prior, or without one from between finite bounds.

        Draws are moved to the equalities in the prior's metric, which conditions them exactly on linear ones, and
        then as in `project`. So under other constraints they are near the constrained prior, and not samples of it.

        Parameters
        ----------
        members : int
        seed : int or numpy.random.Generator, optional
        modes : bool, optional
            Before they are moved, the members have exactly the prior's mean, and its covariance (over J) on the J - 1
            leading modes. A warning says how much of the variance those leave out, if it is over 1%.
        """
        count, rng, prior = checks.integer(members, "members", 2), checks.generator(seed), self._weights.prior
        is_boxed = self.bounds is not None and np.isfinite(self.bounds).all()
        if prior is None and (checks.flag(modes, "modes") or not is_boxed):
            raise ValueError("problem has no prior to draw from. Give it prior_mean, and prior_std or prior_cov.")
        if self.dimension is None:
            raise ValueError("Nothing tells the number of unknowns. Give problem names, or a bound for each of them.")
        require_memory(6.0 * count * self.dimension, f"An ensemble of shape {(count, self.dimension)}", "Use fewer.")
        if prior is None:
            assert self.bounds is not None
            return self.project(rng.uniform(*self.bounds, (count, self.dimension)))
        draws = prior_draws(*prior, count, rng, checks.flag(modes, "modes"), self.names)
        with np.errstate(all="ignore"):
            return self.project(conditioned(draws, prior[1], self.constraints), scale=prior[1].std)

    def constraint_values(self, members: ArrayLike) -> Array:
        """Return the equalities' A(u): shape (J, m) for members (J, d), or (m,) for one member (d,)."""
        u, single = self._members(members, "members", axis_of_unknowns(self))
        values = row_values(self.constraints, u)
        return values[0] if single else values

    def __repr__(self) -> str:
        kind = "linear" if self.is_linear else "callable"
        return (
            f"Problem({kind} model, {self.data.size} data, {self.dimension or 'any number of'} unknowns, "
            f"constraints={[*self.constraints, *self.inequalities]}{'' if self.bounds is None else ', bounds'})"
        )

    def _members(self, value: Any, name: str, unknowns: Axis) -> tuple[Array, bool]:
        """Return members (J, d), and whether a single one was given."""
        given = read(value, name)
        rows = checks.vector(given, name, along=unknowns)[None] if given.ndim == 1 else given
        return checks.members(rows, name, self.dimension, unknowns), given.ndim == 1

    def _matrix(self, forward: Any) -> Any:
        """The rows of missing data may be missing too."""
        observed = self._observed
        forward = observed.rows(forward, "forward", regressors(self._unknowns), power=0)
        if isinstance(forward, LinearOperator):
            return forward
        if len(self.data) < observed.size and not sparse.issparse(forward) and forward.shape[:-1] == (observed.size,):
            forward = observed.spread_out(forward[observed.kept].T).T
        return checks.matrix(forward, "forward")

    def _check_linear_model(self, failure_value: Any) -> None:
        (rows, columns), size = self.forward.shape, self._observed.size
        if rows != size:
            cure = "It looks transposed." if columns == size else "It needs one row per datum."
            raise ValueError(f"forward has shape {(rows, columns)}, but data has {size} entries. {cure}")
        if self.forward_jac is not None or self.vectorized:
            raise ValueError("forward_jac and vectorized apply only to a callable forward; leave them out.")
        if failure_value is not None:
            raise ValueError("failure_value applies only to a callable forward; leave it out.")

    def _common_dimension(self, prior_mean: Array | None) -> int | None:
        claims = {f"constraint {i}": unknowns_of(c) for i, c in self.constraints.placed() + self.inequalities.placed()}
        claims["bounds"] = None if self.bounds is None or len(self.bounds.lower) == 1 else len(self.bounds.lower)
        claims["forward"] = self.forward.shape[1] if self.is_linear else None
        claims["prior_mean"] = None if prior_mean is None else prior_mean.size
        claims["names"] = None if self.names is None else len(self.names)
        known = {name: size for name, size in claims.items() if size is not None}
        if len(set(known.values())) > 1:
            sizes = ", ".join(f"{name} has {size}" for name, size in known.items())
            raise ValueError(f"The arguments disagree on the number of unknowns: {sizes}. Check their shapes.")
        return next(iter(known.values()), None)


def violations(problem: Problem, u: Array) -> Array:
    """Return by how much members (J, d) miss each equality, each inequality and then their bounds."""
    outside = u[:, :0] if problem.bounds is None else u - problem.bounds.clip(u)
    inside = u if problem.bounds is None else problem.bounds.clip(u)
    beyond = np.maximum(row_values(problem.inequalities, inside), 0.0)
    return np.abs(np.hstack([row_values(problem.constraints, inside), beyond, outside]))


def has_inequalities(problem: Problem) -> bool:
    return bool(problem.inequalities) or problem.bounds is not None


def require_equalities(problem: Problem, feature: str, cure: str = "") -> None:
    """Refuse a problem with inequalities or bounds, in the name of what cannot handle them."""
    require_problem(problem)
    if has_inequalities(problem):
        raise ValueError(f"{feature} does not support inequalities or bounds. {cure}".rstrip())


def observed_of(problem: Problem) -> Observed:
    return problem._observed


def reader_of(problem: Problem) -> OutputReader:
    return problem._reader


def axis_of_unknowns(problem: Problem) -> Axis:
    """Return their axis. It is a copy, since without names it keeps the first labels that it meets."""
    return replace(problem._unknowns)


def regressors(unknowns: Axis) -> Axis:
    """Return the axis for the columns of a model's matrix, which are often named after something else."""
    return replace(unknowns, rule=Rule.PREFER) if unknowns.rule is Rule.MATCH else unknowns


def checked_members(problem: Problem, value: Any, name: str) -> Array:
    """Return members (J, d) in the order of the problem's unknowns."""
    require_problem(problem)
    return checks.members(value, name, problem.dimension, axis_of_unknowns(problem))


def data_caveats(problem: Problem) -> list[Caveat]:
    return [Caveat(Code.MISSING_VALUE_FLAG, problem._flag_warning)] if problem._flag_warning else []


def weights_of(problem: Problem) -> Weights:
    return problem._weights


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an enkf_dae.Problem, not {type(problem).__name__}.")
