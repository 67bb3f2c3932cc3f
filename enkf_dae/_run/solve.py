"""The two ways to run an ensemble: the continuous flow and the discrete filter."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dynamics.flow import Flow
from .._integrators.kalman import KalmanFilter
from .._integrators.protocol import Method
from .._integrators.registry import as_method
from .._problem import checks
from .._problem.problem import Problem
from .launch import launch
from .settings import Settings, require_output_memory
from .solution import Solution
from .stopping import Budget, Discrepancy, SteadyState, StepInfo
from .threads import blas_threads

Rule = Discrepancy | SteadyState | Budget


def solve(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    method: str | Method | None = None,
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    stop: Rule | Sequence[Rule] | None = None,
    inflation: float = 0.0,
    multipliers: str | ArrayLike = "member",
    callback: Callable[[StepInfo], Any] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    on_failure: str = "raise",
) -> Solution:
    """Integrate the constrained ensemble Kalman flow from t = 0.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        At least two feasible members, one in each row; see `Problem.project`. The members never leave
        their initial span, so reaching an optimum in d unknowns takes more than d of them.
    t_final : float
        The time at which to end, unless a rule in `stop` acts first.
    method : str or method object, optional
        "ida", "dop853", "imex", "assimulo-ida" or "radau5"; or `IDA`, `DOP853`, `IMEX`, `AssimuloIDA` or
        `Radau5` with options. The default is "ida", or "dop853" with a warning if scikit-sundae is missing.
    rtol : float, optional
        The relative accuracy to aim for, 1e-6 by default. Not for "imex".
    atol : float or (d,) array, optional
        An absolute tolerance for the unknowns. The default is `rtol` times the ensemble's spread, and
        follows it as it shrinks. Not for "imex".
    t_eval : (n,) array, optional
        Increasing times at which to keep the ensemble; by default the start and the end. Times after
        the run ends are dropped, and the final state is always kept.
    stop : Discrepancy, SteadyState or Budget, or a list of them, optional
    inflation : float, optional
        Adds ``inflation * C(0)`` to the covariance, so that members converge exponentially to an
        optimum, not like 1/√t. A callable model then needs its Jacobian, given or by differences.
    multipliers : {"member", "shared", "frozen"} or (J, m) array, optional
        "member" holds every member on the constraints. "shared" is the mean-field closure: one
        multiplier for all keeps the mean of A(u_j) at zero. "frozen" carries each member's initial
        multiplier unchanged, as the paper's kinetic equation does, and enforces nothing; an array
        gives the values to carry.
    callback : callable, optional
        Called with a `StepInfo` after every step. A true return value stops the run.
    executor : concurrent.futures.Executor, optional
        Runs a callable model on several members at once.
    checkpoint : path, optional
        A file to which the run is written as it goes. If it exists, the run resumes from it.
    progress : bool, optional
        Show a progress bar on standard error.
    on_failure : {"raise", "return"}, optional
        Whether a failed run raises `IntegrationError` or returns a solution whose `success` is False.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError, TypeError
        For bad input, before any integration.
    IntegrationError
        If the run fails. Its `solution` holds everything computed so far.

    Notes
    -----
    An exception from the model, a constraint or the callback arrives as itself, whatever `on_failure`
    says, and so does KeyboardInterrupt. Once integration has begun, it has the attribute `solution` too.
    """
    integrator = as_method(method)

    def prepare() -> tuple[Flow, Settings]:
        flow = Flow(problem, ensemble, inflation=inflation, multipliers=multipliers, executor=executor)
        return flow, Settings.checked(
            flow,
            integrator,
            t_final,
            t_eval=t_eval,
            rtol=rtol,
            atol=atol,
            stop=stop,
            callback=callback,
            checkpoint=checkpoint,
            progress=progress,
            on_failure=on_failure,
        )

    with blas_threads(problem, ensemble):
        return launch(prepare)


def iterate(
    problem: Problem,
    ensemble: ArrayLike,
    steps: int,
    dt: float = 1.0,
    *,
    keep_every: int = 1,
    stop: Rule | Sequence[Rule] | None = None,
    callback: Callable[[StepInfo], Any] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    on_failure: str = "raise",
) -> Solution:
    """Apply the discrete constrained ensemble Kalman filter.

    Each member moves to the feasible point that best reconciles the data with its old place. That is
    the global optimum for one quadratic constraint, and a local one otherwise. Without constraints, or
    with linear ones, it is the classical update with unperturbed observations.

    Parameters
    ----------
    problem, ensemble
        As in `solve`.
    steps : int
        The number of updates.
    dt : float, optional
        Each update divides the noise covariance by `dt`, and reports its multipliers divided by `dt`.
        As it falls, the iterates converge to `solve`'s flow at ``t = n * dt`` with first order.
    keep_every : int, optional
        Keep every such iterate, and the last.
    stop, callback, executor, checkpoint, progress, on_failure : optional
        As in `solve`. A rule acts after a whole update.

    Returns
    -------
    Solution
        Its multipliers at t = 0 are those of the continuous flow.
    """
    count, stride = checks.integer(steps, "steps"), checks.integer(keep_every, "keep_every")
    method = KalmanFilter(dt=checks.number(dt, "dt"), max_steps=count)

    def prepare() -> tuple[Flow, Settings]:
        flow = Flow(problem, ensemble, executor=executor)
        require_output_memory(count // stride + 1, flow, "Raise keep_every.")
        return flow, Settings.checked(
            flow,
            method,
            count * method.dt,
            t_eval=np.arange(0, count + 1, stride) * method.dt,
            stop=stop,
            callback=callback,
            checkpoint=checkpoint,
            progress=progress,
            on_failure=on_failure,
        )

    with blas_threads(problem, ensemble):
        return launch(prepare)
