"""What both samplers share: budgets, progress, checkpoints, and how a run ends."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._basics import (
    Array,
    BadValue,
    Caveat,
    Failure,
    OutOfBudget,
    Stats,
    TooManyFailures,
    checks,
    release_frames,
    total,
)
from .._problem.model.forward import Model
from .._problem.problem import data_caveats
from .._results.parts import Prediction
from .._results.samples import Samples, memory_of, read_samples
from .._results.solution import SUCCESSES, IntegrationError
from .._results.versions import library_versions
from .._run.checkpoint import Checkpoint
from .._run.findings import failure_caveats
from .._run.identity import ProblemIdentity
from .._run.launch import is_quiet
from .._run.progress import progress_bar
from .._run.run import RESAMPLE, Ending
from .._run.stopping import Rules, StepInfo
from .._setup.start import Start
from .._space.frame import typical_spread

Memory = tuple[dict[str, Any], dict[str, Array]]
#: The options that may change when a run is resumed.
_FREE = ("draws", "chains", "failed")


@dataclass(frozen=True)
class Watchers:
    """When a run ends, and who sees it meanwhile."""

    rules: Rules
    callback: Callable[[StepInfo], Any] | None = None
    checkpoint: Checkpoint | None = None
    progress: bool = False


class Sampler(ABC):
    """Its state changes only at the end of a `_step`, so a run can be closed at any moment."""

    def __init__(self, model: Model, start: Start, options: dict[str, Any], watchers: Watchers) -> None:
        self.model, self.problem, self.start, self.options = model, model.problem, start, options
        self._watchers, self.started, self.earlier = watchers, time.perf_counter(), Stats()
        self._identity = ProblemIdentity(model, start, typical_spread(start.members))

    def execute(self, work: Callable[[], Ending | None] | None = None) -> Samples:
        """Run to the end, or do other `work`. A user's exception passes through, with the run as `.solution`."""
        try:
            status, message = self._attempt(work or self._loop)
        except (Exception, KeyboardInterrupt) as error:
            status = "interrupted" if isinstance(error, KeyboardInterrupt) else "exception"
            so_far = self._close(status, f"Stopped by {error!r}.")
            error.add_note("The run so far is kept as this exception's .solution.")
            with suppress(AttributeError):
                setattr(error, "solution", so_far)  # noqa: B010
            release_frames(error)
            raise
        return self._close(status, message)

    def resume(self, saved: Samples, refuse: Callable[[str], Any]) -> None:
        """Take over the state of the same run, or `refuse` it with the reason."""
        plain, arrays = memory_of(saved)
        if "identity" not in plain:
            refuse("it was saved by a run without checkpoint=, so its problem cannot be verified")
        for name, value in self.options.items():
            if name not in _FREE and value != saved.options.get(name):
                refuse(f"it was written with a different {name}: {saved.options.get(name)!r}, not {value!r}")
        if part := self._identity.differing_array(plain["identity"]) or self._identity.differing_witness(
            plain["identity"]
        ):
            refuse(f"it was written for a different problem: the {part} is not the same")
        self.earlier = saved.stats
        self._restore(saved, plain, arrays)

    def resume_from_checkpoint(self) -> None:
        if (checkpoint := self._watchers.checkpoint) is not None and checkpoint.path.exists():
            self.resume(
                read_samples(checkpoint.path) or checkpoint.refuse("it was not written by sample"), checkpoint.refuse
            )

    def stats(self) -> Stats:
        return total(replace(self.model.stats, seconds=time.perf_counter() - self.started), self.earlier)

    def result(self, status: str, message: str, keeps_memory: bool) -> Samples:
        judged = status in SUCCESSES
        fields, caveats = self._findings(judged)
        caveats += [*self._failure_caveats(), *data_caveats(self.problem)]
        texts, model, box = [text for _, text in caveats], self.model, self.problem.bounds
        plain, arrays = self._memory() if keeps_memory else ({}, {})
        if keeps_memory:
            plain["identity"] = self._identity.digests | {
                "witnesses": [self._identity.witness(*pair) for pair in self._witnessed()]
            }
        return Samples(
            **fields,
            status=status,
            message=" ".join([message, *texts]) if judged else message,
            warnings=texts,
            stats=self.stats(),
            options=dict(self.options),
            versions=dict(library_versions()),
            names=self.problem.names,
            _bounds=None if box is None else np.array(box.sized(self.start.members.shape[1])),
            _observed=Prediction(
                self.problem.data.copy(),
                None,
                None,
                None,
                model.observation_noise.std.copy(),
                model.observed.places,
                _places=model.observed.coordinates,
            ),
            _layout=model.observed.layout,
            _memory=(plain, arrays),
        )

    @property
    @abstractmethod
    def is_done(self) -> bool:
        """Whether nothing is left to do."""

    @abstractmethod
    def _step(self) -> None:
        """Do the next piece of work, of a few rounds of model runs."""

    @abstractmethod
    def _share_done(self) -> float:
        """Return the share of the work."""

    @abstractmethod
    def _latest(self) -> tuple[Array, Array]:
        """Return the members that were run last, and their outputs. There may be none."""

    @abstractmethod
    def _findings(self, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        """Return the result's own fields and its caveats, without running the model."""

    @abstractmethod
    def _memory(self) -> Memory:
        """Return what `_restore` needs beside the result."""

    @abstractmethod
    def _restore(self, saved: Samples, plain: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Go back to the state that was saved."""

    def _failure_caveats(self) -> list[Caveat]:
        return failure_caveats(self.model, self.stats())

    def _witnessed(self) -> list[tuple[Array, Array]]:
        members, outputs = self._latest()
        return [*zip(members[:1], outputs[:1], strict=True)]

    def _loop(self) -> Ending:
        watchers = self._watchers
        with progress_bar(watchers.progress, lambda share: share) as advance:
            while not self.is_done:
                if time.perf_counter() - self.started >= watchers.rules.seconds:
                    return "budget", "The budget of wall time is spent."
                self._step()
                self.model.stats.steps += 1
                info = self._info()
                advance(info.t, info.misfit)
                if watchers.checkpoint is not None:
                    watchers.checkpoint.write_if_due(lambda: self.result("running", "The run has not ended yet.", True))
                if watchers.callback is not None and watchers.callback(info) and not self.is_done:
                    return "callback", "The callback stopped the run."
        return "finished", "Made all the draws."

    def _info(self) -> StepInfo:
        (members, outputs), stats = self._latest(), self.stats()
        return StepInfo(
            t=self._share_done(),
            misfit=float(np.square(outputs - self.problem.data).sum(axis=1).mean()),
            spread=float(members.var(axis=0).sum()),
            drift=0.0,
            steps=stats.steps,
            forward_evaluations=stats.forward_evaluations,
            _members=members.copy,
        )

    def _attempt(self, work: Callable[[], Ending | None]) -> Ending:
        try:
            with self.model.within_budget(self._watchers.rules.evaluations, 0):
                return work() or ("running", "The run has not ended yet.")
        except OutOfBudget:
            return "budget", "The budget is spent."
        except Failure as error:
            return error.args[0], error.args[1]
        except TooManyFailures as error:
            return "too_many_failures", f"The run ended because {error}. Mend the model, or give bounds."
        except BadValue as error:
            return (
                "bad_value",
                f"The run ended because {error}. Give bounds that keep it where it is defined.{RESAMPLE}",
            )

    def _close(self, status: str, message: str) -> Samples:
        checkpoint = self._watchers.checkpoint
        found = self.result(status, message, checkpoint is not None or status == "running")
        if checkpoint is not None:
            checkpoint.write(found)
        return found


def seed_of(seed: Any) -> int:
    """Return a seed that a file can hold."""
    rng = checks.generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**63))


def delivered(found: Samples, raises: bool) -> Samples:
    """Warn and raise as the public function that calls this. That a method is approximate is no news to its user."""
    for text in found.warnings[found.options["method"] == "smoother" :] if found.success and not is_quiet() else ():
        warnings.warn(text, stacklevel=3)
    if raises and not found.success:
        raise IntegrationError(found)
    return found
