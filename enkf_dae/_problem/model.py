"""Evaluate the forward model for one run: count every call and repeat none."""

from __future__ import annotations

from collections import OrderedDict
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from . import calls, checks
from .checks import Array
from .frame import Frame
from .parallel import Task, check_executor, run_blocks
from .work import Stats

if TYPE_CHECKING:
    from .problem import Problem

#: An output this large, and a million times its datum and its noise, is a simulator's failure flag.
_FAILURE_FLAG = 1e15
_CACHE_BYTES = 64_000_000
_ENTRY_OVERHEAD = 250
#: Beyond this many rows, looking each one up costs more than a vectorized model does.
_LARGEST_CACHED_BATCH = 10_000


class OutOfBudget(Exception):
    """The next batch of model runs would exceed the budget."""


class Model:
    """The forward model of a problem, bound to an executor and to counters.

    Attributes
    ----------
    budget : float
        The count of forward evaluations that may not be exceeded.
    """

    def __init__(self, problem: Problem, stats: Stats, executor: Executor | None = None) -> None:
        check_executor(executor)
        if executor is not None and problem.is_linear:
            raise ValueError("executor has nothing to run: a linear model is applied once, to a basis. Leave it out.")
        self.problem, self.stats, self.budget = problem, stats, np.inf
        self._executor = executor
        self._known: OrderedDict[bytes, Array] = OrderedDict()
        self._size = problem.data.size
        scale = np.maximum(np.abs(problem.data), problem._noise.std)
        self._limit = np.maximum(_FAILURE_FLAG, 1e6 * scale)

    def __call__(self, u: Array) -> Array:
        """Return the outputs (..., J, K) at the members u (..., J, d), or raise BadValue."""
        rows, count = u.reshape(-1, u.shape[-1]), u.shape[-2]
        if self.problem.is_linear:
            return self._apply_matrix(rows).reshape(*u.shape[:-1], -1)
        if self.problem.vectorized and len(rows) > _LARGEST_CACHED_BATCH:
            outputs = self._run(rows, np.arange(len(rows)) % count)
        else:
            outputs = self._run_new(rows, count)
        usable = np.abs(outputs) < self._limit
        if not usable.all():
            # A failure may be a passing one, so it is not remembered.
            for member in rows[~usable.all(axis=1)]:
                self._known.pop(member.tobytes(), None)
            row, k = np.argwhere(~usable)[0]
            raise calls.BadValue(f"forward returned {outputs[row, k]:g} in output {k} for member {row % count}")
        return outputs.reshape(*u.shape[:-1], -1)

    def jacobians(self, u: Array, frame: Frame) -> Array:
        """Return each member's derivative (J, K, r) in `frame`, from `forward_jac` or by differences."""
        jac = self.problem.forward_jac
        if jac is None:
            return frame.slopes(self, u)
        shape = (self._size, u.shape[1])
        result: list[Array] = []
        blocks = list(run_blocks(Task(jac, False), u, self._executor))
        self.stats.forward_jacobians += _calls(blocks)
        for _, values, error in blocks:
            result += [frame.pull(calls.returned_matrix(value, "forward_jac", shape)) for value in values]
            if error is not None:
                calls.blame(error, "forward_jac", len(result))
                raise error
        return calls.require_finite(np.array(result), "forward_jac")

    def _apply_matrix(self, rows: Array) -> Array:
        self.stats.forward_evaluations += len(rows)
        product = np.asarray(self.problem.forward @ rows.T)
        if product.dtype != np.float64 or not np.isfinite(product.sum()):
            product = checks.finite_array(product, "forward @ ensemble")
        return product.T

    def _run_new(self, rows: Array, count: int) -> Array:
        """Run the model on those rows that it has not seen lately."""
        keys = [row.tobytes() for row in rows]
        new: dict[bytes, int] = {}
        for index, key in enumerate(keys):
            if key in self._known:
                self._known.move_to_end(key)
            else:
                new.setdefault(key, index)
        if new:
            which = np.fromiter(new.values(), int)
            self._known.update(zip(new, self._run(rows[which], which % count), strict=True))
        outputs = np.array([self._known[key] for key in keys])
        entry = 8 * (rows.shape[1] + self._size) + _ENTRY_OVERHEAD
        while len(self._known) > max(_CACHE_BYTES // entry, 8 * count):
            self._known.popitem(last=False)
        return outputs

    def _run(self, rows: Array, owners: np.ndarray) -> Array:
        if self.stats.forward_evaluations + len(rows) > self.budget:
            raise OutOfBudget
        vectorized = self.problem.vectorized
        outputs, done = np.empty((len(rows), self._size)), 0
        blocks = list(run_blocks(Task(self.problem.forward, vectorized), rows, self._executor))
        self.stats.forward_evaluations += len(rows) if vectorized else _calls(blocks)
        for block, values, error in blocks:
            if error is not None:
                culprit = self._culprit(block) if vectorized else len(values)
                if culprit is not None:
                    calls.blame(error, "forward", owners[done + culprit])
                raise error
            outputs[done : done + len(block)] = (
                calls.returned_rows(values[0], "forward", len(block), self._size)
                if vectorized
                else [calls.returned_vector(value, "forward", self._size) for value in values]
            )
            done += len(block)
        return outputs

    def _culprit(self, block: Array) -> int | None:
        """Find by bisection the first row on which a vectorized model raises."""
        task = Task(self.problem.forward, True)

        def fails(rows: Array) -> bool:
            self.stats.forward_evaluations += len(rows)
            return any(error is not None for *_, error in run_blocks(task, rows, self._executor))

        low, high = 0, len(block)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fails(block[low:middle]) else (middle, high)
        return low if fails(block[low:high]) else None


def _calls(blocks: list[tuple[Array, list[Any], BaseException | None]]) -> int:
    return sum(len(values) + (error is not None) for _, values, error in blocks)
