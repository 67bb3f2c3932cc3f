"""The smoother for a model that runs elsewhere: ask for members, and tell their outputs."""

import os
import time
from dataclasses import replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._basics import Array
from .._filter.ask_tell import told_outputs
from .._filter.localization import taper_entries, taper_for, taper_from
from .._problem.model.forward import ExternalModel
from .._problem.problem import Problem
from .._results.samples import Samples, memory_of, read_samples
from .._run.launch import running
from .._run.run import Ending
from .._run.stopping import Rules
from .._setup.start import checked_start
from .run import Watchers, delivered
from .smoothing import Smoothing, smoother_options


class Smoother:
    """``sample(method="smoother")`` for a model that you run yourself. It gives the same numbers.

    Repeat ``s.tell(my_jobs(s.ask()))`` until ``s.done``, which takes ``steps + 1`` rounds, and then read ``s.result``.

    Parameters
    ----------
    problem : Problem
        Its `forward` is not used, and may be None.
    ensemble, steps, localization, seed
        As in `sample`.
    failed : {"resample", "stop"}, optional
        As in `Filter`.

    Attributes
    ----------
    result : Samples or None
        The members that were told last. Until it is `done`, its status is ``running``.
    """

    def __init__(
        self,
        problem: Problem,
        ensemble: ArrayLike,
        steps: int | None = None,
        *,
        localization: ArrayLike | None = None,
        seed: int | np.random.Generator = 0,
        failed: str = "resample",
    ) -> None:
        self._taper = taper_for(problem, ensemble, localization)
        options = smoother_options(steps, seed, failed, self._taper)
        with running(problem, ensemble):
            start, model = checked_start(problem, ensemble, True), ExternalModel(problem, None, failed == "resample")
            self._run = Smoothing(model, start, options, Watchers(Rules.of(None)), self._taper)
        self.result: Samples | None = None

    @property
    def done(self) -> bool:
        """Whether the last members' outputs have been told."""
        return self._run.is_done

    def ask(self) -> Array:
        """Return the members (J, d) to run the model on. They stay the same until `tell`."""
        if self.done:
            raise ValueError("The smoother is done, and asks for nothing more. See its result.")
        return self._run.asked.copy()

    def tell(self, outputs: ArrayLike) -> None:
        """Take their outputs, as `Filter.tell` does. If that raises, the smoother is as it was."""
        run = self._run
        told = told_outputs(run.problem, outputs, len(self.ask()), run.options["failed"], run.start.axes[0])

        def work() -> Ending | None:
            run.tell(told)
            run.model.stats.steps += 1
            return ("finished", "Made all the draws.") if run.is_done else None

        # The time between two calls is the user's, and not the run's.
        run.started = time.perf_counter() - (self.result.stats.seconds - run.earlier.seconds if self.result else 0.0)
        with running(run.problem, run.asked):
            found = run.execute(work)
        self.result = found if found.status == "running" else delivered(found, raises=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the smoother to a file, atomically, for `Smoother.load`. `load` reads its result from that."""
        ending = (self.result.status, self.result.message) if self.result else ("running", "Nothing has been told.")
        found = self._run.result(*ending, keeps_memory=True)
        plain, arrays = memory_of(found)
        arrays |= {"start": self._run.start.given} | (
            {} if self._taper is None else {"taper": taper_entries(self._taper)}
        )
        replace(self.result or found, _memory=(plain, arrays)).save(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem) -> "Smoother":
        """Read a smoother that `save` wrote for this problem. Nothing in the file is executed."""

        def refuse(reason: str) -> NoReturn:
            raise ValueError(f"Cannot load {path}: {reason}.")

        if (saved := read_samples(path)) is None or "start" not in (arrays := memory_of(saved)[1]):
            refuse("it is not a saved Smoother")
        options = {name: saved.options[name] for name in ("steps", "seed", "failed")}
        taper = taper_from(arrays["taper"]) if "taper" in arrays else None
        loaded = cls(problem, arrays["start"], localization=taper, **options)
        loaded._run.resume(saved, refuse)
        loaded.result = saved if len(saved.samples) else None
        return loaded
