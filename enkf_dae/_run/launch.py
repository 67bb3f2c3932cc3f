"""Start a run, or resume it from its checkpoint, and deliver its result."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.errors import BadValue, OutOfTime
from .._basics.locking import locked
from .._basics.run_checks import GRID_NOISE
from .._basics.work import Stats
from .._problem.problem import Problem
from .._setup.setup import Setup
from .._stepping.minimizer import Minimizer
from ..integrators._base import Method
from .checkpoint import CheckpointRecord
from .driver import Origin, Run
from .identity import digests
from .record import Record
from .resting import starting_flow
from .settings import Settings
from .solution import IntegrationError, Solution, notes_of
from .threads import blas_threads
from .verification import Verification

#: Past a budget of seconds, workers get this many more, or this share of it, to finish the step.
_GRACE, _GRACE_SHARE = 5.0, 0.02
_quiet = ContextVar("quiet", default=False)


def launch(
    problem: Problem,
    ensemble: Any,
    method: Method,
    t_final: Any,
    *,
    inflation: Any = 0.0,
    inflation_std: Any = None,
    multipliers: Any = "member",
    executor: Executor | None = None,
    failed: Any = "stop",
    on_failure: Any = "raise",
    **options: Any,
) -> Solution:
    """Check the arguments of `solve`, `iterate` or `minimize`, and run. `options` are those of `Settings.checked`."""
    started, raises = time.perf_counter(), raises_on_failure(on_failure)
    with running(problem, ensemble):
        flow = {
            "inflation": inflation,
            "inflation_std": inflation_std,
            "multipliers": multipliers,
            "executor": executor,
            "failed": failed,
            "search": isinstance(method, Minimizer),
        }
        setup = Setup(problem, ensemble, **flow)
        settings = Settings.checked(setup, method, t_final, **options)
        with nullcontext() if settings.checkpoint is None else locked(settings.checkpoint.path, "The checkpoint"):
            if settings.verify:
                again = partial(Setup, problem, ensemble, **flow)
                solution = Verification(again, _run, setup, settings, started).result()
            else:
                solution = _run(setup, settings, started)
    return deliver(solution, raises)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the caveats of runs to their solutions, for a caller that reports them in its own way."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def raises_on_failure(on_failure: Any) -> bool:
    return checks.choice(on_failure, "on_failure", ("raise", "return")) == "raise"


@contextmanager
def running(problem: Problem, ensemble: Any) -> Iterator[None]:
    """Trial steps may overflow or leave a model's domain. The values are checked, so warnings add nothing."""
    with blas_threads(problem, ensemble), np.errstate(all="ignore"):
        yield


def deliver(solution: Solution, raises: bool) -> Solution:
    if solution.status == "immobile":
        warnings.warn(solution.message, stacklevel=4)
    for text in notes_of(solution).loud if solution.success and not _quiet.get() else ():
        warnings.warn(text, stacklevel=4)
    if raises and not solution.success:
        raise IntegrationError(solution)
    return solution


def _run(setup: Setup, settings: Settings, started: float, earlier: Stats | None = None) -> Solution:
    """Make one run, or resume it. A fresh one adds the `earlier` work to its own."""
    seconds = settings.rules.seconds
    setup.model.deadline = started + seconds + max(_GRACE, _GRACE_SHARE * seconds)
    try:
        return _start_or_resume(setup, settings, started, earlier)
    except OutOfTime:
        raise TimeoutError(
            f"The budget of {seconds:g} seconds was spent before the workers had evaluated the start. Check that they "
            "are alive and that the model ends, or raise the budget."
        ) from None


def _start_or_resume(setup: Setup, settings: Settings, started: float, earlier: Stats | None) -> Solution:
    options, checkpoint, events = settings.describe(setup), settings.checkpoint, settings.rules.events
    saved = None if checkpoint is None else checkpoint.read(setup, options, events)
    if saved is not None:
        kept = reusable_outputs(saved, settings)
        if _is_complete(saved, settings):
            return saved
    stepper, rtol = settings.stepper, settings.asked[1].rtol
    flow, resting = (setup.flow(), None) if stepper.merges else starting_flow(setup, rtol)
    parts = flow, options, stepper, started, earlier
    record = Record(*parts) if checkpoint is None else CheckpointRecord(*parts, digests(setup), events)
    if checkpoint is None or saved is None or saved.status == "immobile" or resting is not None:
        first = Origin(0.0, flow.first, None if resting is None else resting.multipliers, resting)
        return Run(flow, settings, record, first).execute()
    checkpoint.check_start(flow, saved)
    record.resume(saved, kept)
    try:
        run = Run(flow, settings, record, Origin.of(flow, saved))
    except BadValue as error:
        raise ValueError(f"At the state in the checkpoint, {error}. Mend the model before resuming.") from None
    return run.execute()


def _is_complete(saved: Solution, settings: Settings) -> bool:
    """Tell whether the same call has nothing left to do."""
    if saved.status in ("finished", "immobile"):
        return bool(saved.t[-1] >= settings.t_final)
    return saved.status in ("discrepancy", "steady", "event")


def reusable_outputs(saved: Solution, settings: Settings) -> np.ndarray:
    """Return which saved outputs are asked for again. Only the final one, the state itself, may go."""
    if settings.keep_every is not None:
        return np.append(np.full(len(saved.t) - 1, True), settings.keeps(len(saved.history.t) - 1))
    assert settings.checkpoint is not None
    end, times = saved.t[-1], settings.t_eval
    if end > settings.t_final * (1 + GRID_NOISE):
        settings.checkpoint.refuse(f"it has already reached t = {end:g}, beyond t_final")
    earlier = times[: len(saved.t) - 1]
    skipped = (times[len(earlier) :] < end * (1 - GRID_NOISE)).any()
    if skipped or len(earlier) < len(saved.t) - 1 or not np.allclose(saved.t[:-1], earlier, rtol=GRID_NOISE, atol=0):
        settings.checkpoint.refuse(f"it was written with a different t_eval before t = {end:g}")
    passed = times[len(earlier) :]
    return np.append(np.full(len(earlier), True), (passed <= end).any())
