"""The optimum alone, in few model runs."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from .._basics.run_checks import NEVER, checked_rtol
from .._problem.problem import Problem
from .._stepping.minimizer import Minimizer
from .launch import launch
from .solution import Solution
from .solve import Rule
from .stopping import StepInfo


def minimize(
    problem: Problem,
    ensemble: ArrayLike,
    tol: float = 1e-8,
    *,
    max_steps: int = 1000,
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
    ensemble : (J, d) array
        Feasible members, whose spread sets the scale of each unknown. d + 1 are enough, less one for each linear
        equality and fixed unknown. With fewer, the search stays in their span, and cannot converge.
    tol : float, optional
        End when Newton's step moves no unknown by more than this share of its size plus its initial spread, or is
        lost in the model's noise.
    max_steps : int, optional
        End with the status ``step_limit`` after this many steps.
    failed : {"stop", "resample"}, optional
        With "resample", a member on which the model raises or returns NaN is counted in ``stats.failed_runs`` and
        replaced by another nearby. A trial step that gives NaN is shortened in either case.
    stop, callback, executor, checkpoint, progress, on_failure : optional
        As in `solve`.

    Returns
    -------
    Solution
        With `estimate`, `standard_errors`, `parameter_covariance`, `chi_square` and `degrees_of_freedom`. Its time
        counts the steps. After the start all members stand at the estimate; at the start the multipliers are zero.
    """
    return launch(
        problem,
        ensemble,
        Minimizer(tol=checked_rtol(tol, "tol"), max_steps=max_steps),
        NEVER,
        failed=failed,
        stop=stop,
        callback=callback,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        on_failure=on_failure,
    )
