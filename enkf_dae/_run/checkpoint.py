"""Write a run to disk as it goes, and recognise it when it is resumed."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._results.loading import load
from .._results.samples import Samples
from .._results.solution import Solution, identity_of
from .._setup.fit import Fit
from .._setup.setup import Setup
from .identity import Identity, agree
from .stopping import Event

#: Writes are at least this many seconds apart, so that a quick run is not held up by them.
_INTERVAL = 1.0
#: They take no more than this share of a run, however large its file.
_SHARE = 0.05
#: Options that may change from one part of a run to the next.
_FREE = ("t_final", "max_steps", "budget_evaluations", "budget_seconds", "failed")
#: What options stand for in a file that was written before they existed.
_ABSENT = {"calibrate": True, "dense_output": False, "events": [], "verify": False, "refinement": 1.0}
_ABSENT |= {"weighted_discrepancy": False, "order": 1}


class Checkpoint:
    """A file that holds the run so far, in the format of `Solution.save`."""

    def __init__(self, path: Any, afresh: bool = False, disposable: bool = False) -> None:
        """A file that exists is replaced with `afresh`; and if it is `disposable` and belongs to another run."""
        self._afresh, self.disposable = afresh, disposable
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
        if not isinstance(saved := load(self.path), Solution):
            self.refuse("it was written by sample")
        identity, earlier = identity_of(saved), _ABSENT | saved.options
        if not identity:
            self.refuse("it was saved by a run without checkpoint=, so its problem cannot be verified")
        ours = Identity(setup, events)
        self._require_same(ours.differing_array(identity, saved))
        for name, value in ({"localization": None} | options).items():
            if name not in _FREE and value != earlier.get(name):
                self.refuse(f"it was written with a different {name}: {earlier.get(name)!r}, not {value!r}")
        self._require_same(ours.differing_function(identity, saved))
        return saved

    def check_start(self, first: Fit, saved: Solution) -> None:
        """Compare the model at all the initial members, where a run that goes on evaluates it anyway."""
        model = first.data.model
        if not (model.forgives or model.is_random or agree([first.misfit()], saved.history.misfit[:1])):
            self._require_same("forward model")

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"Cannot resume from checkpoint {self.path}: {reason}. Choose another file to start afresh.")

    def write(self, solution: Solution | Samples) -> None:
        """Save. Once that has worked, a failure such as a full disk must not cost the run in memory."""
        try:
            solution.save(self.path)
        except OSError as error:
            if not self._due:
                raise
            warnings.warn(f"The checkpoint {self.path} was not updated: {error.strerror or error}", stacklevel=1)

    def write_if_due(self, solution: Callable[[], Solution | Samples]) -> None:
        started = time.monotonic()
        if started >= self._due:
            self.write(solution())
            ended = time.monotonic()
            self._due = ended + max(_INTERVAL, (ended - started) / _SHARE)

    def _require_same(self, difference: str | None) -> None:
        if difference:
            self.refuse(f"it was written for a different problem: the {difference} is not the same")
