"""Spread calls of a user's function over the workers of an executor."""

import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._basics import Array, OutOfTime
from ..._basics.intake import detached
from .lease import Lease, leased

#: The seconds between looks at the clock, which keep Ctrl-C prompt.
_LOOK = 0.2
#: A live scheduler answers within this many.
_ANSWER = 5.0


@dataclass(frozen=True)
class Outcome:
    """The values for a block's members, up to the one that raised `error`."""

    values: list[Any]
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (self.values, None if self.error is None else _portable(self.error))


@dataclass(frozen=True)
class Raised:
    """Stands for the value of a member on which the function raised."""

    text: str


class Unfinished(Exception):
    """The function has raised. The argument is the `Outcome`."""


@dataclass(frozen=True)
class Task:
    """Applies a function to a block of members. It returns an exception, so its member stays known."""

    fun: Callable[[Array], Any]
    vectorized: bool
    #: Whether to go on to the next member after an exception.
    forgives: bool = False

    def on_worker(self, block: Array, lease: Lease, is_retried: bool) -> Outcome:
        """Dask retries only a task that raises."""
        with lease.held():
            outcome = self(block)
        if is_retried and (outcome.error is not None or any(isinstance(value, Raised) for value in outcome.values)):
            raise Unfinished(outcome)
        return outcome

    def __call__(self, block: Array) -> Outcome:
        results = []
        try:
            with np.errstate(all="ignore"):
                for argument in [block] if self.vectorized else block:
                    results.append(self._value(argument))
        except Exception as error:
            return Outcome(results, error)
        except KeyboardInterrupt as interrupt:
            # Handed back so that the runs before it are counted. A batch that fails would be run again.
            if self.vectorized:
                raise
            return Outcome(results, interrupt)
        return Outcome(results)

    def _value(self, argument: Array) -> Any:
        try:
            return detached(self.fun(argument.copy()))
        except Exception as error:
            if self.vectorized or not self.forgives:
                raise
            return Raised(repr(error))


def run_blocks(
    task: Task, rows: Array, executor: Executor | None, deadline: float = np.inf
) -> Iterator[tuple[Array, list[Any], BaseException | None]]:
    """Yield each block of `rows`, in order, with its results and the exception that ended it.

    An executor is given up at the `deadline`, by `time.perf_counter`, with OutOfTime.
    """
    if executor is None:
        outcome = task(rows)
        yield rows, outcome.values, outcome.error
        return
    if time.perf_counter() >= deadline:
        raise OutOfTime
    is_dask = _dask_client(executor) is not None
    # Dask would otherwise hash each call, and answer one that it has seen without running it.
    options = {"pure": False} if is_dask else {}
    is_retried = is_dask and bool(getattr(executor, "_kwargs", {}).get("retries"))
    # A retry runs its whole block again.
    count = len(rows) if is_retried and not task.vectorized else _worker_count(executor) or len(rows)
    blocks = np.array_split(rows, min(len(rows), count))
    futures: list[Future[Outcome]] = []
    try:
        with leased(executor, is_dask) as lease:
            futures.extend(executor.submit(task.on_worker, block, lease, is_retried, **options) for block in blocks)
            outcomes = [_result(future, deadline) for future in futures]
    except (KeyboardInterrupt, OutOfTime):
        for future in futures:
            future.cancel()
        raise
    for block, outcome in zip(blocks, outcomes, strict=True):
        yield block, outcome.values, outcome.error


def _result(future: Future[Outcome], deadline: float) -> Outcome:
    # On some systems Ctrl-C cannot end a wait, so none is long.
    while not (future.done() or future.cancelled()):
        if time.perf_counter() >= deadline:
            raise OutOfTime
        with suppress(Exception):
            future.exception(_LOOK)
    try:
        return future.result()
    except Unfinished as unfinished:
        return unfinished.args[0]
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        error.add_note(
            "A process pool must pickle the model and its values. Define the model at the top level of a "
            "module, or use threads or Dask."
        )
        raise


def _portable(error: BaseException) -> BaseException:
    """Prepare an exception for another process, where its traceback is lost and its class may not rebuild."""
    place = "".join(traceback.format_tb(error.__traceback__)[-1:]).strip().partition("\n")[0]
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if place and error.__cause__ is None:
        copy.add_note(f"On a worker: {place}.")
    return copy


def _dask_client(executor: Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _worker_count(executor: Executor) -> int:
    """Return the number of workers, or zero if the executor does not show it.

    The executor interface has no such query, so this looks where the standard library and Dask
    keep it. The answer only sets how many members travel in one task.
    """
    if (client := _dask_client(executor)) is not None:
        with suppress(TimeoutError):
            return int(sum(client.sync(client.scheduler.ncores, callback_timeout=_ANSWER).values()))
    return int(getattr(executor, "_max_workers", 0))
