"""Start a run, or resume it from its checkpoint, and deliver its result."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._basics import LOUD, BadValue, OutOfTime, checks
from .._basics.machine.threads import blas_threads
from .._problem.problem import Problem
from .._results.solution import IntegrationError, Solution, notes_of
from .._setup.fit import Fit
from .._setup.setup import Setup
from .controls import Controls
from .run import Run

#: Past a budget of seconds, workers get this many more to finish the step.
_GRACE = 5.0
#: Or this share of the budget if that is more, since a long budget suggests a slow model.
_GRACE_SHARE = 0.02
_quiet = ContextVar("quiet", default=False)


def launch(setup: Setup, controls: Controls, begin: Callable[[Solution | None], Run]) -> Solution:
    """Make one run. `begin` gets the saved one to go on from, if there is any."""
    seconds = controls.rules.seconds
    setup.model.deadline = deadline(controls.started, seconds)
    try:
        saved = _saved(setup, controls)
        if saved is not None and controls.is_complete(saved):
            return saved
        run = begin(None if saved is None or saved.status == "immobile" else saved)
    except OutOfTime:
        raise TimeoutError(
            f"The budget of {seconds:g} seconds was spent before the workers had evaluated the start. Check that they "
            "are alive and that the model ends, or raise the budget."
        ) from None
    return run.execute()


def deadline(started: float, seconds: float) -> float:
    """Return the moment at which workers are given up."""
    return started + seconds + max(_GRACE, _GRACE_SHARE * seconds)


@contextmanager
def resuming(controls: Controls, first: Fit, saved: Solution) -> Iterator[None]:
    """Check the start of a saved run, and report what goes wrong at its last state as a fault of the model."""
    if controls.checkpoint is not None:
        controls.checkpoint.check_start(first, saved)
    try:
        yield
    except BadValue as error:
        raise ValueError(f"At the state in the checkpoint, {error}. Mend the model before resuming.") from None


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the caveats of runs to their solutions, for a caller that reports them in its own way."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def is_quiet() -> bool:
    return _quiet.get()


def raises_on_failure(on_failure: Any) -> bool:
    return checks.choice(on_failure, "on_failure", ("raise", "return")) == "raise"


@contextmanager
def running(problem: Problem, ensemble: Any) -> Iterator[None]:
    """Trial steps may overflow or leave a model's domain. The values are checked, so warnings add nothing."""
    with blas_threads(problem, ensemble), np.errstate(all="ignore"):
        yield


def deliver(solution: Solution, raises: bool) -> Solution:
    """Warn and raise as the public function that calls this."""
    if solution.status == "immobile":
        warnings.warn(solution.message, stacklevel=3)
    for code, text in notes_of(solution).caveats if solution.success and not _quiet.get() else ():
        if code in LOUD:
            warnings.warn(text, stacklevel=3)
    if raises and not solution.success:
        raise IntegrationError(solution)
    return solution


def _saved(setup: Setup, controls: Controls) -> Solution | None:
    if (checkpoint := controls.checkpoint) is None:
        return None
    with suppress(OSError, ValueError) if checkpoint.disposable else nullcontext():
        if (saved := checkpoint.read(setup, controls.describe(setup), controls.rules.events)) is not None:
            controls.reusable_outputs(saved)
        return saved
    return None
