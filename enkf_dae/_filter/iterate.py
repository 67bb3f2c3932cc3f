"""The discrete filter, for a model that is run here."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any

from numpy.typing import ArrayLike

from .._basics.run_checks import DEFAULT_RTOL
from .._flow.setup import FlowSetup
from .._problem.problem import Problem
from .._results.solution import Solution
from .._run.controls import Controls
from .._run.ensemble.run import origin_of
from .._run.launch import deliver, launch, raises_on_failure, resuming, running
from .._run.stopping import Rule, StepInfo
from .localization import taper_for
from .localized_run import LocalizedRun, localized_origin
from .run import FilterRun, filter_plan


def iterate(
    problem: Problem,
    ensemble: ArrayLike,
    steps: int,
    dt: float | str = 1.0,
    *,
    localization: ArrayLike | None = None,
    keep_every: int = 1,
    failed: str = "stop",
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
    with linear ones, it is the classical update with unperturbed observations. Members that would cross an
    inequality land on its boundary, and may lose their spread across it.

    Parameters
    ----------
    problem, ensemble
        As in `solve`.
    steps : int
        The number of updates, or the most for ``dt="adaptive"``.
    dt : float or "adaptive", optional
        Each update divides the noise covariance by `dt`, and reports its multipliers divided by `dt`.
        As it falls, the iterates converge to `solve`'s flow at ``t = n * dt`` with first order; but with
        inequalities to the projected flow, as those of `IMEX` do. "adaptive" takes long updates that bring the misfit
        down to the noise in few model runs. It stops at ``Discrepancy()`` unless `stop` has a level, and when the
        misfit no longer falls. An update that leads to where the model fails is made again, half as far.
    localization : (d, K) array or sparse matrix, optional
        A taper between the unknowns and the data, such as `flows.gaspari_cohn`, which multiplies the gain entry by
        entry. The members then leave their span, and each update ends with `Problem.project`. That is no longer a
        descent of Φ, and the multipliers are those of the plain flow at each state.
    keep_every : int, optional
        Keep every such iterate, and the last.
    failed : {"stop", "resample"}, optional
        What a member does on which the model raises, or returns NaN, None or too few values. With "resample" the others
        are updated without it, and it is drawn afresh from their Gaussian; until then a copy of another stands in
        for it. ``stats.failed_runs`` counts them. If over 70% fail, the status is ``too_many_failures``.
    stop, callback, executor, checkpoint, progress, on_failure : optional
        As in `solve`. A rule acts after a whole update.

    Returns
    -------
    Solution
        Its multipliers at t = 0 are those of the continuous flow.
    """
    started, taper = time.perf_counter(), taper_for(problem, ensemble, localization)
    plan = filter_plan(problem, ensemble, steps, dt, keep_every, stop, taper)
    raises = raises_on_failure(on_failure)

    def begin(saved: Solution | None) -> FilterRun:
        if taper is not None:
            flow = setup.flow()
            with nullcontext() if saved is None else resuming(controls, flow.first.fit, saved):
                return LocalizedRun(flow, controls, localized_origin(flow, saved), taper)
        flow, origin = origin_of(setup, controls, saved, DEFAULT_RTOL)
        return FilterRun(flow, controls, origin)

    with running(problem, ensemble):
        setup = FlowSetup(problem, ensemble, executor=executor, failed=failed)
        controls = Controls.checked(
            setup, **plan, callback=callback, checkpoint=checkpoint, progress=progress, started=started
        )
        with controls.lock():
            solution = launch(setup, controls, begin)
    return deliver(solution, raises)
