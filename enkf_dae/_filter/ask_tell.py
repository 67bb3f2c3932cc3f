"""The discrete filter for a model that runs elsewhere: ask for members, and tell their outputs."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import SINGLE_PRECISION, Array, Stats, checks
from .._basics.intake import read
from .._basics.intake.axes import Axis
from .._basics.run_checks import ON_FAILED_RUN
from .._flow.setup import FlowSetup
from .._problem.model.forward import ExternalModel
from .._problem.problem import Problem, observed_of, reader_of, require_problem
from .._results import archive
from .._results.solution import Solution, entries_of, from_entries
from .._run.controls import Controls
from .._run.ensemble.run import Origin
from .._run.identity import Identity
from .._run.launch import deliver, running
from .._run.stopping import Discrepancy, Rule, Rules
from .._setup.start import checked_start
from .._space.span import Span
from .localization import taper_entries, taper_for, taper_from
from .localized_run import LocalizedRun, localized_origin
from .run import FilterRun, filter_plan
from .update import ADAPTIVE, checked_dt

#: The most adaptive updates, unless `steps` is given.
_STEPS = 100


@dataclass(frozen=True)
class _Told:
    """The outputs of the first ensemble, and the latest one's coordinates and outputs."""

    first_outputs: Array
    state: Array
    outputs: Array


class Filter:
    """`iterate` for a model that you run yourself, such as by batch jobs. It gives the same numbers.

    Repeat ``f.tell(my_jobs(f.ask()))`` until ``f.done``, and then read ``f.solution``. At any moment it can be
    saved with `save`. It also pickles if its problem does, but only the same release can read a pickle.

    Parameters
    ----------
    problem : Problem
        Its `forward` is not used, and may be None.
    ensemble : (J, d) array
    steps : int, optional
        As in `iterate`. Without it there are at most 100.
    dt : float or "adaptive", optional
        As in `iterate`. The default is 1 if `steps` is given, and else "adaptive".
    localization : (d, K) array or sparse matrix, optional
        As in `iterate`.
    keep_every : int, optional
    failed : {"resample", "stop"}, optional
        As in `iterate`. A member has failed if its row has a NaN, is masked, is too short, or is None.
    stop : Discrepancy, optional

    Attributes
    ----------
    solution : Solution or None
        The run so far, once something has been told. Until it is `done`, its status is ``running``.
    """

    #: The run, while it is at hand. It is made again from what has been told after a failure, a copy or `load`.
    _run: FilterRun | None = None
    _taper: Any = None

    def __init__(
        self,
        problem: Problem,
        ensemble: ArrayLike,
        steps: int | None = None,
        dt: float | str | None = None,
        *,
        localization: ArrayLike | None = None,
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
        self._problem, self._taper = problem, taper_for(problem, ensemble, localization)
        start = checked_start(problem, ensemble, feasible=False)
        self._start, self._members = start.given, start.axes[0]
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
            setup = self._setup()
            with setup.starting():
                self._asked = setup.span.frame.members(setup.first_state()[1])
            self._digests = Identity(setup).digests

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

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

        They may also be a list with an output for each member. Rows that are labelled with the members' numbers, from
        zero, may be in any order. If too many runs of an adaptive update have failed, a shorter one is asked for next.

        Raises
        ------
        ValueError, IntegrationError
            If the outputs are malformed, or the run cannot go on with them. The filter is then as it was, so the
            jobs can be run again.
        """
        self._require_running()
        told = told_outputs(self._problem, outputs, len(self._asked), self._options["failed"], self._members)
        with running(self._problem, self._start):
            run, solution = self._advanced(told)
        if solution.status == "running":
            solution = replace(solution, message="The filter waits to be told more outputs.")
            self._asked = run.asked_members()
        else:
            deliver(solution, raises=True)
        first, last = told if self._told is None else self._told.first_outputs, run.state.point
        self._run, self.solution, self._told = run, solution, _Told(first, last.x, last.fit.outputs_of(last.x))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter to a file, atomically, for `Filter.load`. Once told anything, `load` reads it too."""
        header, arrays = ({}, {}) if self.solution is None else entries_of(self.solution)
        own = {"start": self._start, "asked": self._asked} | ({} if self._told is None else asdict(self._told))
        header["filter"] = {"options": self._options, "problem": self._digests}
        own |= {} if self._taper is None else {"localization": taper_entries(self._taper)}
        archive.write(path, header, arrays | {f"filter_{name}": value for name, value in own.items()})

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> "Filter":
        """Read a filter that `save` wrote for this problem. Nothing in the file is executed."""
        header, arrays = archive.read(path, unstarted=True)
        if "filter" not in header:
            raise ValueError(f"{path} is a solution, not a saved Filter. Read it with enkf_dae.load.")
        options = dict(header["filter"]["options"])
        stop = [Discrepancy(level) for level in options.pop("levels")]
        if "filter_localization" in arrays:
            options["localization"] = taper_from(arrays["filter_localization"])
        loaded = cls(problem, arrays["filter_start"], stop=stop, **options)
        if part := Identity(loaded._setup()).differing_array(header["filter"]["problem"]):
            raise ValueError(f"{path} was saved for a different problem: the {part} is not the same.")
        loaded._asked = arrays["filter_asked"]
        if "filter_state" in arrays:
            loaded.solution = from_entries(header, arrays)
            loaded._told = _Told(*(arrays[f"filter_{name}"] for name in _Told.__annotations__))
        return loaded

    def _require_running(self) -> None:
        if self.done:
            raise ValueError("The filter is done, and asks for nothing more. Its result is its solution.")

    def _setup(self) -> FlowSetup:
        model = ExternalModel(self._problem, None, self._options["failed"] == "resample")
        return FlowSetup(self._problem, self._start, model=model)

    def _advanced(self, told: Array) -> tuple[FilterRun, Solution]:
        """Tell the run, and let it make its next update. The filter drops the run until that has worked."""
        # The time between two calls is the user's, and not the run's.
        started = time.perf_counter() - (0.0 if self.solution is None else self.solution.stats.seconds)
        run, self._run = self._run, None
        run = run or self._made(told, started)
        run.record.started = started

        def work() -> None:
            if self._told is not None:
                run.tell(told)
            run.ask()

        return run, run.execute(work)

    def _made(self, told: Array, started: float) -> FilterRun:
        """Return the run as it was before these outputs; or its start, if they are the first."""
        setup, options, earlier, saved = self._setup(), self._options, self._told, self.solution
        stop, stride = [Discrepancy(level) for level in options["levels"]], options["keep_every"]
        plan = filter_plan(self._problem, self._start, options["steps"], options["dt"], stride, stop, self._taper)
        controls = Controls.checked(setup, **plan | {"keep_every": stride}, started=started)
        flow = setup.flow(told if earlier is None else earlier.first_outputs)
        origin = Origin(0.0, flow.first, flow.initial.sources)
        if self._taper is not None:
            outputs = None if earlier is None else earlier.outputs
            origin = localized_origin(flow, saved and replace(saved, stats=Stats()), outputs)
            vars(flow.stats).update({} if saved is None else vars(saved.stats))
            localized = LocalizedRun(flow, controls, origin, self._taper)
            if saved is not None:
                localized.ask()
                assert localized.asked is not None
                localized.asked = localized.asked._replace(x=self._asked)
            return localized
        if earlier is None or saved is None:
            return FilterRun(flow, controls, origin)
        if saved.t[-1] > 0:
            x = _aligned(flow.span, earlier.state, saved.ensemble[-1])
            origin = Origin(float(saved.t[-1]), flow.at(float(saved.t[-1]), x, earlier.outputs))
        vars(flow.stats).update(vars(saved.stats))
        run = FilterRun(flow, controls, origin._replace(saved=replace(saved, stats=Stats())))
        run.ask()
        assert run.asked is not None
        run.asked = run.asked._replace(x=_aligned(flow.span, run.asked.x, self._asked))
        return run


def told_outputs(problem: Problem, outputs: Any, count: int, failed: str, members: Axis) -> Array:
    """Return what a user tells as (J, K), with NaN for the runs that failed."""
    try:
        return reader_of(problem).batch(outputs, count, failed == "resample", members)[0]
    except ValueError as error:
        shapes = " and ".join(str((count, *one.shape)) for one in observed_of(problem).sets)
        cause = str(error)
        with suppress(TypeError, ValueError):
            cause = f"Its shape is {read(outputs, 'outputs').shape}." if "must return" in cause else cause
        raise ValueError(
            f"outputs must have shape {shapes}, with a row for each member that was asked for, and a row of NaN "
            f"for one that failed. {cause}"
        ) from None


def _aligned(span: Span, x: Array, members: Array) -> Array:
    """Return x if those are the coordinates of `members`. On another machine, the span's axes may have other signs."""
    return (
        x
        if (np.abs(span.frame.members(x) - members) <= SINGLE_PRECISION * span.frame.spread).all()
        else span.coordinates(members)
    )
