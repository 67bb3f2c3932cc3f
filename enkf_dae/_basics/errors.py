"""The exceptions that pass between the layers."""

import traceback
from contextlib import suppress


class BadValue(Exception):
    """A trial state, or a user's function at it, gave a value that cannot be used."""


class BadFlow(BadValue):
    """A user's flow broke a rule, at members that may be in order."""


class TooManyFailures(BadValue):
    """So many runs of the model have failed that they cannot be replaced."""


class Failure(Exception):
    """A run must end. The arguments are its status and its message."""


class OutOfBudget(Exception):
    """The next batch of model runs would exceed the budget."""


class OutOfTime(OutOfBudget):
    """Workers have not answered, and the budget of wall time is spent."""


def release_frames(error: BaseException) -> None:
    """Drop the variables of this package's finished frames from a traceback. The user's own stay.

    They hold the integrator's arrays and the exception itself, in a cycle that only a full garbage
    collection would free.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for ours in (frame, frame.f_back):
            if ours is not None and ours.f_globals.get("__name__", "").startswith("enkf_dae."):
                with suppress(RuntimeError):
                    ours.clear()
