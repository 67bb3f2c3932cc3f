"""The discrete filter for a model that runs elsewhere: ask for members, and tell their outputs."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import checks
from .._basics.checks import Array
from .._basics.run_checks import ON_FAILED_RUN
from .._problem.naming import by_names
from .._problem.problem import Problem, observed_of, require_problem
from .._problem.told import ToldModel
from .._setup.setup import Setup
from .._stepping.kalman import ADAPTIVE, checked_dt
from . import archive
from .driver import Origin, Run
from .identity import digests
from .launch import deliver, reusable_outputs, running
from .record import Record
from .settings import Settings
from .solution import Solution, entries_of, from_entries
from .solve import Rule, filter_plan
from .stopping import Discrepancy, Rules

#: The most adaptive updates, unless `steps` is given.
_STEPS = 100
#: Members that are computed again, perhaps on another machine, may differ from those asked for by this many spreads.
_SAME = 1e-6


@dataclass(frozen=True)
class _Told:
    """The outputs of the first ensemble, and the latest one's coordinates and outputs."""

    first_outputs: Array
    state: Array
    outputs: Array


class Filter:
    """`iterate` for a model that you run yourself, such as by batch jobs. It gives the same numbers.

    Repeat ``f.tell(my_jobs(f.ask()))`` until ``f.done``, and then read ``f.solution``. At any moment it can be
    saved with `save`, or pickled if its problem can.

    Parameters
    ----------
    problem : Problem
        Its `forward` is not used, and may be None.
    ensemble : (J, d) array
    steps : int, optional
        As in `iterate`. Without it there are at most 100.
    dt : float or "adaptive", optional
        As in `iterate`. The default is 1 if `steps` is given, and else "adaptive".
    keep_every : int, optional
    failed : {"resample", "stop"}, optional
        As in `iterate`. A row with a NaN is a member that failed.
    stop : Discrepancy, optional

    Attributes
    ----------
    solution : Solution or None
        The run so far, once something has been told. Until it is `done`, its status is ``running``.
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: ArrayLike,
        steps: int | None = None,
        dt: float | str | None = None,
        *,
        keep_every: int = 1,
        failed: str = "resample",
        stop: Rule | Sequence[Rule] | None = None,
    ) -> None:
        require_problem(problem)
        rules = Rules.of(stop)
        if replace(rules, level=None, weighted=False) != Rules.of(None):
            raise ValueError("A Filter stops only by Discrepancy. For any other rule, end your own loop.")
        if dt is None:
            dt = ADAPTIVE if steps is None else 1.0
        self._problem, self._start = (
            problem,
            checks.members(by_names(ensemble, problem.names, "ensemble"), "ensemble", problem.dimension),
        )
        self._options: dict[str, Any] = {
            "steps": _STEPS if steps is None else checks.integer(steps, "steps"),
            "dt": checked_dt(dt),
            "keep_every": checks.integer(keep_every, "keep_every"),
            "failed": checks.choice(failed, "failed", ON_FAILED_RUN),
            "levels": [rules.level] * (rules.level is not None) + [None] * rules.weighted,
        }
        self.solution: Solution | None = None
        self._told: _Told | None = None
        with running(problem, self._start):
            setup = self._parts([])[0]
            if setup.collapsed:
                setup.flow()
            self._asked, self._digests = setup.span.frame.members(setup.first_state()[1]), digests(setup)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self.solution is not None and self.solution.status != "running"

    def ask(self) -> Array:
        """Return the members (J, d) to run the model on. They stay the same until `tell`."""
        self._require_running()
        return self._asked.copy()

    def tell(self, outputs: ArrayLike) -> None:
        """Take the outputs (J, K) of the members of `ask`, in their order, and make the next update.

        Raises
        ------
        ValueError, IntegrationError
            If the outputs are malformed, or the run cannot go on with them. The filter is then as it was, so the
            jobs can be run again.
        """
        self._require_running()
        try:
            told = observed_of(self._problem).outputs(outputs, len(self._asked))
        except ValueError as error:
            shape = len(self._asked), *observed_of(self._problem).shape
            cause = f"Its shape is {np.shape(outputs)}." if "vectorized" in str(error) else error
            raise ValueError(
                f"outputs must have shape {shape}, with a row for each member that was asked for, and a row of NaN for "
                f"one that failed. {cause}"
            ) from None
        with running(self._problem, self._start):
            solution, latest, asked = self._advance(told, self._told)
        if asked is None:
            deliver(solution, raises=True)
        else:
            solution = replace(solution, status="running", message="The filter waits to be told more outputs.")
            self._asked = asked
        self.solution, self._told = solution, latest

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to a file, atomically, for `Filter.load`. Once told anything, `load` reads it too."""
        header, arrays = ({}, {}) if self.solution is None else entries_of(self.solution)
        own = {"start": self._start, "asked": self._asked} | ({} if self._told is None else asdict(self._told))
        header["filter"] = {"options": self._options, "problem": self._digests}
        archive.write(path, header, arrays | {f"filter_{name}": value for name, value in own.items()})

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> Filter:
        """Read a filter that `save` wrote for this problem. Nothing in the file is executed."""
        header, arrays = archive.read(path, unstarted=True)
        if "filter" not in header:
            raise ValueError(f"{path} is a solution, not a saved Filter. Read it with enkf_dae.load.")
        options = dict(header["filter"]["options"])
        stop = [Discrepancy(level) for level in options.pop("levels")]
        loaded = cls(problem, arrays["filter_start"], stop=stop, **options)
        for name, digest in header["filter"]["problem"].items():
            if name != "forward model" and loaded._digests.get(name) != digest:
                raise ValueError(f"{path} was saved for a different problem: the {name} is not the same.")
        loaded._asked = arrays["filter_asked"]
        if "filter_state" in arrays:
            loaded.solution = from_entries(header, arrays)
            loaded._told = _Told(*(arrays[f"filter_{name}"] for name in _Told.__annotations__))
        return loaded

    def _require_running(self) -> None:
        if self.done:
            raise ValueError("The filter is done, and asks for nothing more. Its result is its solution.")

    def _parts(self, batches: list[Array]) -> tuple[Setup, Settings, ToldModel]:
        options, problem = self._options, self._problem
        stop = [Discrepancy(level) for level in options["levels"]]
        method, end, more = filter_plan(
            problem, self._start, options["steps"], options["dt"], options["keep_every"], stop
        )
        model = ToldModel(problem, batches, options["failed"] == "resample")
        setup = Setup(problem, self._start, model=model)
        return setup, Settings.checked(setup, method, end, **more | {"keep_every": options["keep_every"]}), model

    def _advance(self, outputs: Array, earlier: _Told | None) -> tuple[Solution, _Told, Array | None]:
        """Take up the run where it stopped, until it needs more outputs. Return the members for those too."""
        started, saved = time.perf_counter(), self.solution
        setup, settings, model = self._parts([outputs if earlier is None else earlier.first_outputs])
        flow = setup.flow()
        record, origin = Record(flow, settings.describe(setup), settings.stepper, started), Origin(0.0, flow.first)
        if earlier is not None and saved is not None:
            record.resume(saved, reusable_outputs(saved, settings))
            if saved.t[-1] > 0:
                x = earlier.state
                # The axes of the span may have other signs on another machine.
                if not self._is_near(flow.span.frame.members(x), saved.ensemble[-1], setup):
                    x = flow.span.coordinates(saved.ensemble[-1])
                origin = Origin(float(saved.t[-1]), flow.at(x, earlier.outputs))
            model.expect(outputs)
        run = Run(flow, settings, record, origin)
        solution, last = run.execute(), run.last_point
        latest = _Told(outputs if earlier is None else earlier.first_outputs, last.x, last.fit.outputs_of(last.x))
        return solution, latest, model.wanted if solution.status == "budget" else None

    @staticmethod
    def _is_near(members: Array, others: Array, setup: Setup) -> bool:
        return bool((np.abs(members - others) <= _SAME * setup.span.frame.spread).all())
