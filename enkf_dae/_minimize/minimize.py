"""The optimum alone, in few model runs."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import checks
from .._basics.run_checks import checked_rtol
from .._problem.problem import Problem
from .._results.solution import Solution
from .._run.controls import Controls
from .._run.launch import deliver, launch, raises_on_failure, running
from .._run.stopping import Rule, StepInfo
from .guess import members_for
from .noise_scale import with_fitted_noise
from .run import SearchRun
from .space import search_setup


def minimize(
    problem: Problem,
    ensemble: ArrayLike,
    tol: float = 1e-8,
    *,
    max_steps: int = 1000,
    fit_noise: bool = False,
    failed: str = "stop",
    stop: Rule | Sequence[Rule] | None = None,
    callback: Callable[[StepInfo], Any] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    on_failure: str = "raise",
) -> Solution:
    """Find a constrained least-squares optimum and its standard errors, by ensemble Levenberg-Marquardt.

    The search starts from the member that fits best. Each step minimises a damped linear model under the exact
    constraints. The slopes come from the model itself if it is linear, from `forward_jac`, or else from members around
    the estimate, which are run at once and kept within the bounds. Their distance follows the model's noise, which
    is measured. The search ends by itself, with the status ``steady``; see `Solution.converged`.

    Parameters
    ----------
    problem : Problem
    ensemble : (d,) or (J, d) array
        A starting guess, which need not be feasible, and whose size sets the scale of each unknown.
        Or feasible members, whose spread sets that scale. d + 1 are enough, less one for each linear equality and
        fixed unknown. With fewer, the search stays in their span, and cannot converge.
    tol : float, optional
        End when Newton's step moves no unknown by more than this share of its size plus its initial spread, or is
        lost in the model's noise.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.
    fit_noise : bool, optional
        The noise is known only up to a factor. That is estimated from the residuals, as `Solution.noise_scale`, and the
        search is repeated with it until it stands. With a prior, it is the factor that makes the data most probable.
    failed : {"stop", "resample"}, optional
        With "resample", a member on which the model raises, or returns NaN, None or too few values, is counted in
        ``stats.failed_runs`` and replaced by another nearby. In either case a trial step that gives NaN is shortened,
        and a run that returns a flag, such as -888 in every output, is left out with a warning.
    stop, callback, executor, checkpoint, progress, on_failure : optional
        As in `solve`.

    Returns
    -------
    Solution
        With `estimate`, `standard_errors`, `parameter_covariance`, `chi_square` and `degrees_of_freedom`. Its time
        counts the steps. After the start all members stand at the estimate; at the start the multipliers are zero.
    """
    started, tol, max_steps = time.perf_counter(), checked_rtol(tol, "tol"), checks.integer(max_steps, "max_steps")
    raises, ensemble = raises_on_failure(on_failure), members_for(problem, ensemble)
    fit_noise = checks.flag(fit_noise, "fit_noise")
    with running(problem, ensemble):
        setup = search_setup(problem, ensemble, executor, failed)
        controls = Controls.checked(
            setup,
            np.inf,
            name="minimize",
            method_options={"max_steps": max_steps, "tol": tol},
            stop=stop,
            callback=callback,
            checkpoint=checkpoint,
            progress=progress,
            started=started,
        )
        with controls.lock():
            solution = launch(setup, controls, partial(SearchRun, setup, controls))
            solution = with_fitted_noise(setup, controls, solution) if fit_noise else solution
    return deliver(solution, raises)
