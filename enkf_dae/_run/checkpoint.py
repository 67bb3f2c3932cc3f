"""Write a run to disk as it goes, and recognise it when it is resumed."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._basics.checks import Array
from .._basics.work import Stats
from .._flow.flow import Flow
from .._problem.inequalities import Pushes
from .._setup.setup import Setup
from .._stepping.protocol import Stepper
from .identity import agree, contradiction, digests, event_values, starts_alike, witness
from .record import Record, Row, Snapshot
from .solution import Solution, identity_of, load, pushes_of
from .stopping import Event

#: Writes are at least this many seconds apart, and take no more than this share of the run.
_INTERVAL, _SHARE = 1.0, 0.05
#: Options that may change from one part of a run to the next.
_FREE = ("t_final", "max_steps", "budget_evaluations", "budget_seconds", "failed")
#: What options stand for in a file that was written before they existed.
_ABSENT = {"calibrate": True, "dense_output": False, "events": [], "verify": False, "refinement": 1.0}
_ABSENT |= {"weighted_discrepancy": False}


class Checkpoint:
    """A file that holds the run so far, in the format of `Solution.save`."""

    def __init__(self, path: Any, afresh: bool = False) -> None:
        """With `afresh`, a file that exists is replaced and not resumed."""
        self._afresh = afresh
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")
        # A model may change the working directory.
        self.path, self._due = Path(path).absolute(), 0.0
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in an existing folder, which {self.path} does not.")

    def read(self, setup: Setup, options: dict[str, Any], events: Sequence[Event]) -> Solution | None:
        """Return the saved run, or None if there is none yet. A different run is refused."""
        if self._afresh or not self.path.exists():
            return None
        saved = load(self.path)
        identity, earlier = identity_of(saved), _ABSENT | saved.options
        if not identity:
            self.refuse("it was saved by a run without checkpoint=, so its problem cannot be verified")
        for name, digest in digests(setup).items():
            if digest != identity.get(name) and not (name == "ensemble" and starts_alike(setup, saved)):
                self._refuse_problem(name)
        for name, value in options.items():
            if name not in _FREE and value != earlier.get(name):
                self.refuse(f"it was written with a different {name}: {earlier.get(name)!r}, not {value!r}")
        for witnessed in identity["witnesses"]:
            if part := contradiction(setup, witnessed):
                self._refuse_problem(part)
        if identity.get("events"):
            now = event_values(events, setup.start.given, saved.t[-1], saved.ensemble[-1])
            if not all(map(agree, now, identity["events"])):
                self._refuse_problem("function of an event")
        return saved

    def check_start(self, flow: Flow, saved: Solution) -> None:
        """Compare the model at all the initial members, where a run that goes on evaluates it anyway."""
        if not (
            flow.model.forgives or flow.model.is_random or agree([flow.first.fit.misfit()], saved.history.misfit[:1])
        ):
            self._refuse_problem("forward model")

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"Cannot resume from checkpoint {self.path}: {reason}. Choose another file to start afresh.")

    def write(self, solution: Solution) -> None:
        """Save. Once that has worked, a failure such as a full disk must not cost the run in memory."""
        try:
            solution.save(self.path)
        except OSError as error:
            if not self._due:
                raise
            warnings.warn(f"The checkpoint {self.path} was not updated: {error.strerror or error}", stacklevel=1)

    def write_if_due(self, solution: Callable[[], Solution]) -> None:
        started = time.monotonic()
        if started >= self._due:
            self.write(solution())
            ended = time.monotonic()
            self._due = ended + max(_INTERVAL, (ended - started) / _SHARE)

    def _refuse_problem(self, part: str) -> NoReturn:
        self.refuse(f"it was written for a different problem: the {part} is not the same")


class CheckpointRecord(Record):
    """A record whose solutions carry the identity of their problem."""

    def __init__(
        self,
        flow: Flow,
        options: dict[str, Any],
        stepper: Stepper,
        started: float,
        earlier: Stats | None,
        hashes: dict[str, Any],
        events: Sequence[Event],
    ) -> None:
        super().__init__(flow, options, stepper, started, earlier)
        self._hashes, self._events, self._first = hashes, events, witness(flow, flow.first, 0)
        self._stepped: tuple[Array, Pushes, Row] | None = None

    def resume(self, saved: Solution, kept: np.ndarray) -> None:
        super().resume(saved, kept)
        if not self._stepper.adaptive:
            # A discrete scheme's multipliers belong to the step that led to a state, and cannot be recomputed.
            self._stepped = saved.multipliers[-1], pushes_of(saved, -1), self.rows[-1]

    def solution(self, last: Snapshot, status: str, message: str, **findings: Any) -> Solution:
        if self._stepped is not None and self._stepped[2].t == last.t:
            last = replace(last, multipliers=self._stepped[0], pushes=self._stepped[1], row=self._stepped[2])
        solution = super().solution(last, status, message, **findings)
        identity = self._hashes | {"witnesses": [self._first, witness(self._flow, last.point, -1)]}
        # An event's function may be the very thing that ended the run.
        with suppress(Exception):
            identity["events"] = event_values(self._events, self._flow.start.given, last.t, solution.ensemble[-1])
        return replace(solution, _identity=identity)
