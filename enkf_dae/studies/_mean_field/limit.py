"""The large-ensemble limit, and how fast smaller ensembles approach it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import Problem, Solution, solve
from ..._basics import Array, checks
from .._core import Dynamics, Method, checked_start, flow_options
from .._shared.sweep import levels, sweep
from .._shared.table import MomentReport, Table

_MOMENTS = ("mean", "covariance")


def large_ensemble_limit(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    sizes: Sequence[int] = (50, 200, 800, 3200),
    repeats: int = 16,
    seed: int | np.random.Generator = 0,
    multipliers: str = "member",
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    method: str | Method | type | None = None,
    rtol: float | None = None,
    t_eval: ArrayLike | None = None,
    executor: Executor | None = None,
) -> MomentReport:
    """Run a large ensemble, and measure the rate at which the moments of smaller ones approach its own.

    The smaller ensembles are drawn from `ensemble` with replacement. The run of `ensemble` itself is then
    their exact mean-field limit, so its finite size does not bias the rate. Theory gives -1/2.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        Feasible members that stand for the initial distribution. For fixed d the cost is linear in J.
    t_final : float
        The time at which the moments are compared.
    sizes : sequence of int, optional
        The sizes of the smaller ensembles. The rate is asymptotic, so choose them well above d.
    repeats : int, optional
        The number of independent ensembles of each size.
    seed : int or numpy.random.Generator, optional
    multipliers : {"member", "shared"}, optional
    dynamics, inflation, inflation_std, method, rtol, t_eval : optional
        As in `solve`. `t_eval` applies to the large ensemble.
    executor : concurrent.futures.Executor, optional
        Runs several of the smaller ensembles at once.

    Returns
    -------
    Report
        The attributes ``t`` (n,), ``mean`` (n, d) and ``covariance`` (n, d, d) describe the limit.
        The table ``"sizes"`` has the root-mean-square ``mean_error``, in units of the limit's √spread, and
        ``covariance_error``, relative in the Frobenius norm. A size with any ``failures`` has no errors,
        since the surviving runs are a biased sample. The table ``"runs"`` lists every run.
        The summary has ``mean_rate`` and ``covariance_rate``, the fitted exponents of J, and their standard
        errors ``mean_rate_error`` and ``covariance_rate_error``.

    Raises
    ------
    IntegrationError
        If the run of `ensemble` itself fails.
    """
    counts = levels(sizes, "sizes", partial(checks.integer, least=2))
    repeats, rng = checks.integer(repeats, "repeats", 2), checks.generator(seed)
    checks.executor(executor)
    closure = checks.choice(multipliers, "multipliers", ("member", "shared"))
    options: dict[str, Any] = {"multipliers": closure, "method": method, "rtol": rtol}
    options |= flow_options(dynamics, inflation, inflation_std)
    # Even under a shared multiplier each member must be feasible, or the draws' mean of A would not be zero.
    members = checked_start(problem, ensemble, feasible=True).members
    limit = solve(problem, members, t_final, t_eval=t_eval, **options)
    mean, covariance = limit.mean, limit.covariance
    draws = (members[rng.integers(len(members), size=count)] for count in counts for _ in range(repeats))
    runs = Table(sweep(partial(_compare, problem, t_final, options, mean[-1], covariance[-1]), draws, executor))
    table = Table(_size_row(runs.where(members=count)) for count in counts)
    summary = {"members": len(members), "t_final": float(limit.t[-1]), "failures": int(table["failures"].sum())}
    for moment in _MOMENTS:
        summary |= _rate(moment, counts, runs[f"{moment}_error"].reshape(len(counts), repeats))
    tables = {"sizes": table, "runs": runs}
    return MomentReport("Large-ensemble limit", summary, tables, t=limit.t, mean=mean, covariance=covariance)


def _compare(
    problem: Problem, t_final: float, options: dict[str, Any], mean: Array, covariance: Array, members: Array
) -> dict[str, Any]:
    """Run one ensemble, and return its distance from the limit's moments."""
    row = {"members": len(members), "status": "identical", "mean_error": None, "covariance_error": None}
    if (members == members[0]).all():
        return row | {"steps": 0, "seconds": 0.0}
    run = solve(problem, members, t_final, t_eval=[t_final], on_failure="return", **options)
    errors = _errors(run, mean, covariance) if run.success else {}
    return row | errors | {"status": run.status, "steps": run.stats.steps, "seconds": run.stats.seconds}


def _errors(run: Solution, mean: Array, covariance: Array) -> dict[str, Any]:
    return {
        "mean_error": np.linalg.norm(run.mean[-1] - mean) / np.sqrt(covariance.trace()),
        "covariance_error": np.linalg.norm(run.covariance[-1] - covariance) / np.linalg.norm(covariance),
    }


def _size_row(runs: Table) -> dict[str, Any]:
    errors = {f"{moment}_error": np.sqrt(np.mean(runs[f"{moment}_error"] ** 2)) for moment in _MOMENTS}
    work = {name: runs[name].mean() for name in ("steps", "seconds")}
    return {"members": runs["members"][0], **errors, "failures": np.isnan(runs["mean_error"]).sum(), **work}


def _rate(moment: str, counts: list[int], errors: Array) -> dict[str, Any]:
    """Fit log(rms error) to log J, and carry the scatter of the repeats through to the slope."""
    usable = errors.sum(axis=1) > 0
    if usable.sum() < 2:
        return {f"{moment}_rate": None, f"{moment}_rate_error": None}
    squares, x = errors[usable] ** 2, np.log(counts)[usable]
    weights, level = (x - x.mean()) / (len(x) * x.var()), squares.mean(axis=1)
    scatter = squares.std(axis=1, ddof=1) / np.sqrt(squares.shape[1]) / level
    return {
        f"{moment}_rate": float(weights @ np.log(level) / 2),
        f"{moment}_rate_error": float(np.linalg.norm(weights * scatter) / 2),
    }
