"""The result of a run."""

import os
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import REMARKS, ROUNDING, Array, Caveat, Code, Stats, checks, require_memory, unknowns_axis
from .._constraints.inequalities import InequalityMultipliers
from .._optimality.kkt import kkt_residuals
from .._problem.data.layout import Layout
from .._problem.data.places import Places
from .._problem.problem import Problem
from .._space.box import Box
from .._space.frame import typical_spread
from . import archive
from .dense import DensePath
from .parts import (
    INEQUALITY_HISTORY,
    PREDICTION_ARRAYS,
    ZEROS,
    History,
    Notes,
    Posterior,
    Prediction,
    fill_with_zeros,
    laid_out,
    places_of,
    stacked_of,
)

#: The statuses of a run that ended as it was asked to.
SUCCESSES = ("finished", "discrepancy", "steady", "event", "budget", "callback", "immobile")
_ARRAYS = ("t", "ensemble", "multipliers", "misfit", "constraint_at_mean")
_TEXTS = ("status", "message", "options", "versions")
_INEQUALITY_ARRAYS = ("inequality_multipliers", "inequality_multiplier_error")
_BOUND_ARRAYS = ("bound_multipliers", "bound_multiplier_error")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The ensemble at the output times, with how the run ended and what it cost.

    The last row is always the state at which the run ended.

    Attributes
    ----------
    converged : bool
        True only if the members have merged at a feasible KKT point, in every unknown that the data or the
        constraints depend on. It is False where that cannot be shown.
    warnings : list of str
        Every caveat about the result. A successful run has them in its `message` too.
    error, multiplier_error : (n, d) and (n, m) arrays, or None
        With ``verify=True``, bounds on the largest absolute error over the members at each time in `t`.
    inequality_multiplier_error, bound_multiplier_error : (n, p) and (n, d) arrays, or None
        The same for their multipliers.
    names : tuple of str, or None
        Those of the unknowns.
    t : (n,) array
    ensemble : (n, J, d) array
    multipliers : (n, J, m) array
        Of least norm, where constraints are redundant or hold by themselves.
    inequality_multipliers : (n, J, p) array
        Not negative, for the rows ``g ≤ 0`` in the order given. Where active rows depend on each other they are not
        unique, and this is one valid set.
    bound_multipliers : (n, J, d) array
        Positive at an upper bound, negative at a lower one, and zero for an unknown that is fixed or has no bound.
    misfit : (n,) array
        The mean over members of ``‖G(u_j) - y‖²``, not weighted by the noise.
    constraint_at_mean : (n, m) array
        A at the ensemble's mean, which is not zero for a curved constraint.
    status : str
        ``finished``, ``discrepancy``, ``steady``, ``event``, ``budget``, ``callback`` or ``immobile`` on success.
        Otherwise ``degenerate``, ``inaccurate``, ``bad_value``, ``step_failed``, ``step_limit``,
        ``too_many_failures``, ``exception``, ``interrupted``, or ``running`` in a checkpoint.
    message : str
        The status in words, with a remedy for a failure.
    stats : Stats
    history : History
    prediction : Prediction
    options : dict
        The method and the settings of the run. `local_rtol` and `local_atol` are the tolerances that the
        integrator was given at the start, and `final_local_rtol` and `final_local_atol` after its last restart.
        Those for `atol` are the largest over the coordinates, in initial spreads.
    versions : dict
        The versions of the libraries that computed it.
    """

    t: Array
    ensemble: Array
    multipliers: Array
    misfit: Array
    constraint_at_mean: Array
    status: str
    message: str
    stats: Stats
    history: History
    prediction: Prediction
    options: dict[str, Any]
    versions: dict[str, str]
    converged: bool = False
    names: tuple[str, ...] | None = None
    warnings: list[str] = field(default_factory=list)
    error: Array | None = None
    multiplier_error: Array | None = None
    inequality_multipliers: Array = ZEROS
    bound_multipliers: Array = ZEROS
    inequality_multiplier_error: Array | None = None
    bound_multiplier_error: Array | None = None
    _bounds: Box | None = None
    _estimate: Array | None = None
    _posterior: Posterior | None = None
    _notes: Notes = field(default_factory=Notes)
    _identity: dict[str, Any] = field(default_factory=dict)
    _path: DensePath | None = None

    def __post_init__(self) -> None:
        shape = self.ensemble.shape
        fill_with_zeros(self, {"inequality_multipliers": (*shape[:2], 0), "bound_multipliers": shape})
        if self.error is not None:
            fill_with_zeros(
                self, {"inequality_multiplier_error": (shape[0], 0), "bound_multiplier_error": self.error.shape}
            )

    @property
    def success(self) -> bool:
        """Whether the run ended as asked. For whether it found an optimum, see `converged`."""
        return self.status in SUCCESSES

    @property
    def estimate(self) -> Array:
        """A feasible point, (d,): the last mean if the members have merged, and else the member that fits best.

        A file that does not record which one that is gives the member nearest the mean.
        """
        if self._estimate is not None:
            return self._estimate
        members = self.ensemble[-1]
        return members[np.argmin((((members - self.mean[-1]) / typical_spread(members)) ** 2).sum(axis=1))]

    @property
    def standard_errors(self) -> Array | None:
        """From a `minimize` that ended by itself, those (d,) of `estimate` for the stated noise; else None.

        They hold the active constraints fixed, so one is zero for an unknown on its bound. It is infinite for an
        unknown on which the fit does not depend to first order, and a warning then says why.
        """
        if self._posterior is None:
            return None
        return np.where(self._posterior.undetermined, np.inf, np.linalg.norm(self._posterior.factor, axis=0))

    @property
    def parameter_covariance(self) -> Array | None:
        """The covariance (d, d) behind `standard_errors`. That of an undetermined unknown with another is NaN."""
        if self._posterior is None:
            return None
        factor, unknown = self._posterior[:2]
        require_memory(2.0 * len(unknown) ** 2, "The d×d covariance", "Use standard_errors.")
        covariance = np.where(unknown | unknown[:, None], np.nan, factor.T @ factor)
        covariance[unknown, unknown] = np.inf
        return covariance

    @property
    def noise_scale(self) -> float | None:
        """With ``fit_noise=True``, the factor on the stated noise. The errors, χ² and the prediction include it."""
        return self.options.get("noise_scale")

    @property
    def chi_square(self) -> float | None:
        """With `standard_errors`: the sum of the squared, whitened residuals, those of a prior included."""
        return None if self._posterior is None else self._posterior.chi_square

    @property
    def degrees_of_freedom(self) -> int | None:
        """The number of those residuals, less that of the directions that were fitted."""
        return None if self._posterior is None else self._posterior.degrees_of_freedom

    @property
    def mean(self) -> Array:
        """The ensemble's mean, (n, d). It is off a curved constraint until the members have merged."""
        return self.ensemble.mean(axis=1)

    @property
    def second_moment(self) -> Array:
        """The mean of ``u_j u_jᵀ``, (n, d, d)."""
        return _outer_means(self.ensemble)

    @property
    def covariance(self) -> Array:
        """The covariance with divisor J, (n, d, d)."""
        return _outer_means(self.ensemble - self.mean[:, None])

    @property
    def spread(self) -> Array:
        """The paper's E(t): the mean of ``‖u_j - mean‖²``, (n,)."""
        return np.array([members.var(axis=0).sum() for members in self.ensemble])

    @property
    def multiplier_min(self) -> Array:
        """The least multiplier over the members, (n, m)."""
        return self.multipliers.min(axis=1)

    @property
    def multiplier_spread(self) -> Array:
        """The mean of ``‖λ_j - mean λ‖²``, (n,)."""
        return self.multipliers.var(axis=1).sum(axis=1)

    def at(self, t: ArrayLike) -> Array:
        """Return the members at any time of the run: (J, d), or (n, J, d) for n times.

        The run needs ``dense_output=True``. They are as accurate as those at `t_eval`, and no model is run.
        """
        if not self.options.get("dense_output"):
            raise ValueError("This run kept only the times in `t`. Solve with dense_output=True, or with t_eval.")
        times = checks.finite_array(t, "t")
        if times.ndim > 1:
            raise ValueError(f"t must be a number or a vector, but has shape {times.shape}.")
        for time in times[(times < 0) | (times > self.t[-1] * (1 + ROUNDING))][:1]:
            raise ValueError(
                f"t must lie between 0 and the end of the run, {self.t[-1]:.17g}, which {time:.17g} does not."
            )
        require_memory(1.0 * times.size * self.ensemble[0].size, "An ensemble for each time", "Ask for fewer times.")
        members = np.empty((times.size, *self.ensemble.shape[1:]))
        for row, time in zip(members, times.ravel().tolist(), strict=True):
            saved = np.flatnonzero(self.t == time)
            row[:] = self.ensemble[saved[0]] if self._path is None or len(saved) else self._path.at(time)
        if self._bounds is not None:
            np.clip(members, *self._bounds, out=members)
        return members if times.ndim else members[0]

    def residual(self, truth: ArrayLike) -> Array:
        """Return the paper's R(t): the mean of ``‖u_j - truth‖²``, (n,)."""
        error = self.mean - checks.vector(truth, "truth", self.ensemble.shape[2], along=unknowns_axis(self.names))
        return self.spread + np.vecdot(error, error)

    def kkt_residual(self, problem: Problem, *, refit: bool = True) -> Array:
        """Return ``‖∇Φ(u_j) + N_jᵀλ_j‖`` for each member, (n, J).

        With inequalities and bounds ``g ≤ 0``, the vector is ``∇Φ + Nᵀλ + Dᵀν`` followed by the complementarity
        ``ν * g`` and by ``max(g, 0)``, with ν ≥ 0. Unknowns that are fixed are left out.

        With `refit`, λ_j is the multiplier that makes it least, so it is zero exactly at a KKT point.
        Otherwise λ_j is the run's own, which is zero for a constraint that holds by itself.
        A callable model needs its Jacobian at every member, from differences unless `forward_jac` is given.
        """
        return self._kkt(problem, refit)[:, :-1]

    def kkt_residual_of_mean(self, problem: Problem, *, refit: bool = True) -> Array:
        """Return ``‖∇Φ(mean) + mean of N_jᵀλ_j‖``, (n,): the paper's condition for the mean.

        `refit` is as in `kkt_residual`.
        """
        return self._kkt(problem, refit)[:, -1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to `path`, exactly as named, as a versioned .npz file that `load` reads.

        The file is replaced atomically, so a crash leaves either the old one or the new one.
        """
        archive.write(path, *entries_of(self))

    def __repr__(self) -> str:
        count, members, dimension = self.ensemble.shape
        held = f"t={self.t[-1]:.6g}, {count} saved ensembles of {members} members in "
        return (
            f"Solution(converged={self.converged}, {len(self.warnings)} warnings, status={self.status!r}, "
            f"{held * (self.options.get('method') != 'minimize')}{dimension} unknowns, {self.stats.steps} steps)"
        )

    def _kkt(self, problem: Problem, refit: bool) -> Array:
        owns = [
            None if refit else (self.multipliers[i], inequality_multipliers_of(self, i)) for i in range(len(self.t))
        ]
        pairs = zip(self.ensemble, owns, strict=True)
        return np.array([kkt_residuals(problem, u, own, self.ensemble[0]) for u, own in pairs])


def read_solution(path: str | os.PathLike[str]) -> Solution:
    return from_entries(*archive.read(path))


def entries_of(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of its file."""
    header = {name: getattr(solution, name) for name in _TEXTS} | {
        "stats": asdict(solution.stats),
        "identity": solution._identity,
    }
    header |= {"converged": solution.converged, "warnings": solution.warnings, "notes": asdict(solution._notes)}
    header |= {} if solution.names is None else {"names": solution.names}
    arrays = {name: getattr(solution, name) for name in _ARRAYS}
    optional = {"estimate": solution._estimate, "error": solution.error, "multiplier_error": solution.multiplier_error}
    optional |= {name: getattr(solution, name) for name in _INEQUALITY_ARRAYS if solution.inequality_multipliers.size}
    if solution._bounds is not None:
        optional |= {"bounds": np.array(solution._bounds)} | {name: getattr(solution, name) for name in _BOUND_ARRAYS}
    if solution._posterior is not None:
        optional |= {f"posterior_{name}": np.array(v, float) for name, v in solution._posterior._asdict().items()}
    prediction, layout = stacked_of(solution.prediction)
    header |= {} if layout is None else {"layout": layout.saved()}
    arrays |= {f"prediction_{name}": getattr(prediction, name) for name in PREDICTION_ARRAYS}
    if (places := places_of(prediction)) is not None:
        header, arrays = header | places.entries()[0], arrays | places.entries()[1]
    for prefix, group in (("history", solution.history), ("dense", solution._path)):
        arrays |= {} if group is None else {f"{prefix}_{name}": value for name, value in vars(group).items()}
    for name in () if has_inequality_multipliers(solution) else INEQUALITY_HISTORY:
        del arrays[f"history_{name}"]
    return header, {name: np.asarray(v, float) for name, v in (arrays | optional).items() if v is not None}


def from_entries(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    def group(prefix: str, kind: Any) -> Any:
        return kind(**{entry.name: arrays.get(f"{prefix}_{entry.name}") for entry in fields(kind)})

    prediction = Prediction(*(arrays.get(f"prediction_{name}") for name in PREDICTION_ARRAYS))
    prediction = replace(prediction, _places=Places.read(header, arrays))
    counters = {entry.name for entry in fields(Stats)}
    return Solution(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: header[name] for name in _TEXTS},
        history=group("history", History),
        prediction=laid_out(prediction, Layout.read(header["layout"]) if "layout" in header else None),
        stats=Stats(**{name: count for name, count in header["stats"].items() if name in counters}),
        converged=header["converged"],
        names=tuple(header["names"]) or None,
        warnings=header["warnings"],
        error=arrays.get("error"),
        multiplier_error=arrays.get("multiplier_error"),
        **{name: arrays[name] for name in (*_INEQUALITY_ARRAYS, *_BOUND_ARRAYS) if name in arrays},
        _bounds=Box(*arrays["bounds"]) if "bounds" in arrays else None,
        _estimate=arrays.get("estimate"),
        _posterior=_read_posterior(arrays) if "posterior_factor" in arrays else None,
        _notes=Notes.read(header["notes"]),
        _identity=header["identity"],
        _path=group("dense", DensePath) if "dense_t" in arrays else None,
    )


def _read_posterior(arrays: dict[str, Any]) -> Posterior:
    factor, undetermined, chi_square, freedom = (arrays[f"posterior_{name}"] for name in Posterior.__annotations__)
    return Posterior(factor, undetermined > 0, float(chi_square), int(freedom))


def singular_point_of(solution: Solution) -> str | None:
    """Return the description of the singular point that a member met, if one did."""
    return next((text for code, text in notes_of(solution).caveats if code == Code.SINGULAR_POINT), None)


def with_caveats(solution: Solution, caveats: list[Caveat]) -> Solution:
    """Return the solution with more caveats. A failure's message keeps to its cause."""
    warned = [text for code, text in caveats if code not in REMARKS]
    remarked = [text for code, text in caveats if code in REMARKS]
    return replace(
        solution,
        message=" ".join([solution.message, *warned, *remarked]) if solution.success else solution.message,
        warnings=[*solution.warnings, *warned],
        _notes=replace(solution._notes, caveats=[*solution._notes.caveats, *caveats]),
    )


def identity_of(solution: Solution) -> dict[str, Any]:
    """Return what a checkpoint knows its problem by."""
    return solution._identity


def notes_of(solution: Solution) -> Notes:
    return solution._notes


def posterior_of(solution: Solution) -> Posterior | None:
    return solution._posterior


def path_of(solution: Solution) -> DensePath | None:
    return solution._path


def bounds_of(solution: Solution) -> Box | None:
    return solution._bounds


def has_inequality_multipliers(solution: Solution) -> bool:
    """Tell whether its problem has inequalities or bounds."""
    return solution._bounds is not None or solution.inequality_multipliers.size > 0


def inequality_multipliers_of(solution: Solution, index: int) -> InequalityMultipliers:
    bounds = solution.bound_multipliers[index]
    return InequalityMultipliers(
        solution.inequality_multipliers[index], bounds[:, :0] if solution._bounds is None else bounds
    )


def _outer_means(rows: Array) -> Array:
    require_memory(1.0 * len(rows) * rows.shape[2] ** 2, "A d×d matrix for each output", "Use `ensemble`.")
    return rows.mT @ rows / rows.shape[1]


class IntegrationError(RuntimeError):
    """A run failed.

    Attributes
    ----------
    solution : Solution, or Samples
        Everything computed before the failure. Its `status` names the cause.
    """

    def __init__(self, solution: object) -> None:
        super().__init__(solution)
        self.solution: Any = solution

    def __str__(self) -> str:
        return f"{self.solution.status}: {self.solution.message}"
