"""Write a run to disk as it goes, and recognise it when it is resumed."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._dynamics.flow import Flow
from .._problem.calls import BadValue
from .._problem.checks import Array
from .._problem.constraints import NonlinearEquality
from .solution import Solution
from .storage import load

#: Writes are at least this many seconds apart, and take no more than this share of the run.
_INTERVAL, _SHARE = 1.0, 0.05
#: Options that may change from one part of a run to the next.
_FREE = ("t_final", "max_steps", "budget_evaluations", "budget_seconds")
_PROBES = 64


class Checkpoint:
    """A file that holds the run so far, in the format of `Solution.save`."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")
        self.path, self._due = Path(path), 0.0
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in an existing folder, which {self.path} does not.")

    def read(self, identity: dict[str, Any], options: dict[str, Any]) -> Solution | None:
        """Return the saved run, or None if there is none yet. A different run is refused."""
        if not self.path.exists():
            return None
        saved = load(self.path)
        if not saved._identity:
            self.refuse("it was saved by a run without checkpoint=, so its problem cannot be verified")
        for name, value in identity.items():
            if not _same(value, saved._identity.get(name)):
                self.refuse(f"it was written for a different problem: the {name} is not the same")
        for name, value in options.items():
            if name not in _FREE and value != saved.options.get(name):
                self.refuse(f"it was written with a different {name}: {saved.options.get(name)!r}, not {value!r}")
        return saved

    def refuse(self, reason: str) -> None:
        raise ValueError(f"Cannot resume from checkpoint {self.path}: {reason}. Choose another file to start afresh.")

    def write(self, solution: Solution) -> None:
        solution.save(self.path)

    def write_if_due(self, solution: Callable[[], Solution]) -> None:
        started = time.monotonic()
        if started >= self._due:
            self.write(solution())
            ended = time.monotonic()
            self._due = ended + max(_INTERVAL, (ended - started) / _SHARE)


def identify(flow: Flow) -> dict[str, Any]:
    """Fingerprint a run's inputs. Arrays are hashed, and functions are known by their values at one point."""
    problem, given = flow.problem, flow.start.given
    arrays = [vars(c).values() for c in problem.constraints if not isinstance(c, NonlinearEquality)]
    prior = [] if problem._prior is None else [problem._prior_mean, problem._prior.std, problem._prior.factor]
    identity: dict[str, Any] = {
        "data": _digest(problem.data),
        "noise": _digest(problem._noise.std, problem._noise.factor),
        "prior": _digest(*prior),
        "constraint": _digest(*(array for values in arrays for array in values)),
        "ensemble": _digest(given, flow.given_multipliers),
        "constraint function": _probe(problem.constraint_values(given.mean(axis=0))),
    }
    try:
        first = flow.span.frame.members(flow.span.x0[:1]) if problem.is_linear else given[:1]
        identity["forward model"] = (
            _probe(flow.model(first)[0]) if callable(problem.forward) else _digest(problem.forward)
        )
    except BadValue as error:
        raise ValueError(f"At the start (t = 0), {error}. Draw the ensemble where the model is defined.") from None
    return identity


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if sparse.issparse(array):
            entries = sparse.coo_array(array)
            entries.sum_duplicates()
            array = np.array([entries.row, entries.col, entries.data])
        if array is not None:
            digest.update(repr(np.shape(array)).encode())
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _probe(values: Array) -> list[float]:
    """Shorten a function's values to sums that another machine reproduces to rounding error."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return [float(part.sum()) for part in np.array_split(values, min(_PROBES, max(len(values), 1)))]


def _same(new: Any, old: Any) -> bool:
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return bool(np.allclose(new, old, rtol=1e-9, atol=1e-12 * max(1.0, np.median(np.abs(old)))))
    return bool(new == old)
