"""Start a run, or resume it from its checkpoint, and deliver its result."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import numpy as np

from .._dynamics.flow import Flow
from .._problem.calls import BadValue
from .checkpoint import CheckpointRecord
from .driver import Run
from .record import Record
from .settings import Settings
from .solution import IntegrationError, Solution


def launch(prepare: Callable[[], tuple[Flow, Settings]]) -> Solution:
    """Check the inputs by calling `prepare`, and run."""
    started = time.perf_counter()
    # Trial steps may overflow or leave a model's domain. The values are checked, so warnings add nothing.
    with np.errstate(all="ignore"):
        flow, settings = prepare()
        solution = _run(flow, settings, started)
    if solution.status == "immobile":
        warnings.warn(solution.message, stacklevel=3)
    if settings.raises and not solution.success:
        raise IntegrationError(solution)
    return solution


def _run(flow: Flow, settings: Settings, started: float) -> Solution:
    options, checkpoint = settings.describe(flow), settings.checkpoint
    saved = None if checkpoint is None else checkpoint.read(flow, options)
    if saved is not None:
        kept = _reusable_outputs(saved, settings)
        if _is_complete(saved, settings):
            return saved
    flow.begin()
    record = (Record if checkpoint is None else CheckpointRecord)(flow, options, started)
    if checkpoint is None or saved is None or saved.status == "immobile":
        return Run(flow, settings, record, None).execute()
    checkpoint.check_start(flow, saved)
    record.resume(saved, kept)
    try:
        run = Run(flow, settings, record, saved)
    except BadValue as error:
        raise ValueError(f"At the state in the checkpoint, {error}. Mend the model before resuming.") from None
    return run.execute()


def _is_complete(saved: Solution, settings: Settings) -> bool:
    """Tell whether the same call has nothing left to do."""
    if saved.status in ("finished", "immobile"):
        return bool(saved.t[-1] == settings.t_final)
    return saved.status in ("discrepancy", "steady")


def _reusable_outputs(saved: Solution, settings: Settings) -> np.ndarray:
    """Return which saved outputs are asked for again. Only the final one, the state itself, may go."""
    assert settings.checkpoint is not None
    end, times = saved.t[-1], settings.t_eval
    if end > settings.t_final:
        settings.checkpoint.refuse(f"it has already reached t = {end:g}, beyond t_final")
    if not np.array_equal(saved.t[:-1], times[times < end]):
        settings.checkpoint.refuse(f"it was written with a different t_eval before t = {end:g}")
    return np.isin(saved.t, times)
