"""Write a run to disk as it goes, and recognise it when it is resumed."""

from __future__ import annotations

import hashlib
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from .._dynamics.data import CallableFit
from .._dynamics.flow import Flow, Point
from .._problem.calls import BadValue
from .._problem.checks import EPS, Array
from .._problem.constraints import NonlinearEquality
from .record import Record, Row, Snapshot
from .solution import Solution
from .storage import load

#: Writes are at least this many seconds apart, and take no more than this share of the run.
_INTERVAL, _SHARE = 1.0, 0.05
#: Options that may change from one part of a run to the next.
_FREE = ("t_final", "max_steps", "budget_evaluations", "budget_seconds")
#: A function's values are kept as this many sums at most, and must come back to this relative accuracy.
_SUMS, _AGREEMENT = 64, 1e-9


class Checkpoint:
    """A file that holds the run so far, in the format of `Solution.save`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")
        # A model may change the working directory.
        self.path, self._due = Path(path).absolute(), 0.0
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in an existing folder, which {self.path} does not.")

    def read(self, flow: Flow, options: dict[str, Any]) -> Solution | None:
        """Return the saved run, or None if there is none yet. A different run is refused."""
        saved = load(self.path) if self.path.exists() else None
        if saved is None:
            return None
        if not saved._identity:
            self.refuse("it was saved by a run without checkpoint=, so its problem cannot be verified")
        for name, digest in _digests(flow).items():
            if digest != saved._identity.get(name) and not (name == "ensemble" and _starts_alike(flow, saved)):
                self._refuse_problem(name)
        for name, value in options.items():
            if name not in _FREE and value != saved.options.get(name):
                self.refuse(f"it was written with a different {name}: {saved.options.get(name)!r}, not {value!r}")
        for witness in saved._identity["witnesses"]:
            self._examine(flow, witness)
        return saved

    def check_start(self, flow: Flow, saved: Solution) -> None:
        """Compare the model at all the initial members, where a run that goes on evaluates it anyway."""
        if not _agree([flow.first.fit.misfit()], saved.history.misfit[:1]):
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

    def _examine(self, flow: Flow, witness: dict[str, Any]) -> None:
        """Refuse unless the user's functions still give what they gave at a witness's member."""
        member = np.array(witness["member"])
        if "constraint" in witness and not _agree(_constraint_sums(flow, member), witness["constraint"]):
            self._refuse_problem("constraint")
        if "forward" in witness:
            with suppress(BadValue):
                if _agree(_output_sums(flow, flow.model(member[None])[0]), witness["forward"]):
                    return
            self._refuse_problem("forward model")

    def _refuse_problem(self, part: str) -> NoReturn:
        self.refuse(f"it was written for a different problem: the {part} is not the same")


class CheckpointRecord(Record):
    """A record whose solutions carry the identity of their problem.

    Arrays are known by their hashes. Functions are known by witnesses: their values at one member of
    the first state and one of the latest, which cost no run of the model to record.
    """

    def __init__(self, flow: Flow, options: dict[str, Any], started: float) -> None:
        super().__init__(flow, options, started)
        self.identity = _digests(flow)
        self._first = _witness(flow, flow.first, 0)
        self._stepped: tuple[Array, Row] | None = None

    def resume(self, saved: Solution, kept: np.ndarray) -> None:
        super().resume(saved, kept)
        if saved.options["rtol"] is None:
            # A discrete scheme's multipliers belong to the step that led to a state, and cannot be recomputed.
            self._stepped = saved.multipliers[-1], self.rows[-1]

    def solution(self, last: Snapshot, status: str, message: str) -> Solution:
        if self._stepped is not None and self._stepped[1].t == last.t:
            last = replace(last, multipliers=self._stepped[0], row=self._stepped[1])
        witnesses = [self._first, _witness(self._flow, last.point, -1)]
        return replace(super().solution(last, status, message), _identity=self.identity | {"witnesses": witnesses})


def _digests(flow: Flow) -> dict[str, Any]:
    problem = flow.problem
    arrays = [(None,) if isinstance(c, NonlinearEquality) else vars(c).values() for c in problem.constraints]
    prior = [] if problem._prior is None else [problem._prior_mean, problem._prior.std, problem._prior.factor]
    return {
        "data": _digest(problem.data),
        "noise": _digest(problem._noise.std, problem._noise.factor),
        "prior": _digest(*prior),
        "forward model": _digest(None if callable(problem.forward) else problem.forward),
        "constraint": _digest(*(array for values in arrays for array in values)),
        "ensemble": _digest(flow.start.given),
        "array of multipliers": _digest(flow.given_multipliers),
    }


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"-" if array is None else repr(tuple(map(int, np.shape(array)))).encode())
        if sparse.issparse(array):
            entries = sparse.coo_array(array)
            entries.sum_duplicates()
            array = np.array([entries.row, entries.col, entries.data])
        if array is not None:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _starts_alike(flow: Flow, saved: Solution) -> bool:
    """Tell whether the start differs only as the same draw and projection do on another machine."""
    members = flow.start.members
    if saved.t[0] > 0 or saved.ensemble[0].shape != members.shape:
        return False
    allowed = 1e-11 * flow.span.frame.spread + 10 * EPS * np.abs(members).max(axis=0)
    return bool((np.abs(saved.ensemble[0] - members) <= allowed).all())


def _witness(flow: Flow, point: Point, index: int) -> dict[str, Any]:
    problem, frame, witness = flow.problem, flow.span.frame, dict[str, Any]()
    if isinstance(point.fit, CallableFit):
        member = point.fit.members[index]
        witness["forward"] = _output_sums(flow, point.fit.outputs[index])
    else:
        member = frame.members(point.x)[index]
        if callable(problem.forward):
            witness["forward"] = _output_sums(flow, flow.model(member[None])[0])
    if any(isinstance(constraint, NonlinearEquality) for constraint in problem.constraints):
        # The constraint may be the very thing that ended the run.
        with suppress(Exception):
            witness["constraint"] = _constraint_sums(flow, member)
    return witness | {"member": member.tolist()} if witness else {"member": []}


def _output_sums(flow: Flow, output: Array) -> list[float]:
    return _sums(output / flow.problem._noise.std)


def _constraint_sums(flow: Flow, member: Array) -> list[float]:
    """On the constraint set every constraint is zero, so look a little way off it."""
    offset = 1e-3 * np.maximum(flow.span.frame.spread, np.abs(member)) * np.sin(np.arange(1, len(member) + 1))
    return _sums(np.nan_to_num(flow.problem.constraint_values(member + offset), posinf=0, neginf=0))


def _sums(values: Array) -> list[float]:
    """Shorten values to a few sums, with uneven weights so that their order counts too."""
    weighted = values * (2 + np.sin(np.arange(len(values))))
    return [float(part.sum()) for part in np.array_split(weighted, min(_SUMS, len(values)))]


def _agree(new: Any, old: Any) -> bool:
    floor = 1e-3 * _AGREEMENT * np.abs(old).max()
    return len(new) == len(old) and bool(np.allclose(new, old, rtol=_AGREEMENT, atol=floor))
