"""Evaluate the forward model for one run: count every call and repeat none."""

from abc import ABC, abstractmethod
from collections import Counter, OrderedDict
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._basics import Array, BadValue, OutOfBudget, Stats, TooManyFailures, calls, checks
from ..._basics.algebra import times_columns
from ..._basics.intake import entries
from ..._basics.run_checks import ON_FAILED_RUN
from ..._space import differences
from ..._space.frame import Frame
from ..._space.shared_differences import Allowance, shared_slopes
from ..data.flags import FailureFlags
from ..problem import Problem, axis_of_unknowns, observed_of, reader_of, regressors, weights_of
from .parallel import Raised, Task, run_blocks
from .simulator import serving

#: An output this large may be a simulator's flag for a failure.
_FAILURE_FLAG = 1e15
#: It is, if it is also this many times its datum and its noise.
_FAILURE_RATIO = 1e6
#: The room for remembered outputs.
_CACHE_BYTES = 64_000_000
#: The bytes that Python adds to each.
_ENTRY_OVERHEAD = 250
#: However large they are, this many ensembles are remembered, which covers the trials of one step.
_CACHED_ENSEMBLES = 8
#: Beyond this many rows, looking each one up costs more than a vectorized model does.
_LARGEST_CACHED_BATCH = 10_000
#: An update needs this share of the members.
_QUORUM = 0.3
#: This many more of a run's first evaluations may fail by chance.
_BAD_LUCK = 10


def bind_model(problem: Problem, executor: Executor | None = None, failed: Any = "stop") -> "Model":
    """Return the problem's model, with fresh counters."""
    checks.executor(executor)
    forgives = checks.choice(failed, "failed", ON_FAILED_RUN) == "resample"
    if problem.forward is None:
        raise ValueError("problem has no forward model to run. Give it one, or run it yourself with Filter.")
    if not problem.is_linear:
        return CallableModel(problem, executor, forgives)
    if executor is not None:
        raise ValueError("executor has nothing to run: a linear model is applied once, to a basis. Leave it out.")
    return LinearModel(problem)


class Model(ABC):
    """The forward model of a problem, with its weights and the counters of one run."""

    def __init__(self, problem: Problem) -> None:
        weights = weights_of(problem)
        self.observation_noise, self.prior = weights.observation_noise, weights.prior
        self.problem, self.stats, self.observed = problem, Stats(), observed_of(problem)
        #: The moment after which runs on an executor are given up.
        self.deadline = np.inf
        #: The count of forward evaluations that may not be exceeded.
        self.budget = np.inf
        #: Whether members on which it fails are replaced, and what went wrong last.
        self.forgives, self.complaint = False, ""
        #: Whether what looks like a flag for a failure is taken as one, whether any was not, and their counts.
        self.distrusts, self.has_used_flags, self.flags = False, False, Counter[float]()
        #: Whether it has been seen to give two outputs for one input, and an evaluation error.
        self.is_random = self.has_evaluation_error = False

    @abstractmethod
    def __call__(self, u: Array) -> Array:
        """Return the outputs (..., J, K) at the members u (..., J, d), or raise BadValue."""

    @abstractmethod
    def gradients(self, u: Array, weights: Array, frame: Frame) -> Array:
        """Return each member's derivative (J, r) of its outputs, summed with its `weights` (J, K)."""

    @abstractmethod
    def jacobian(self, u: Array) -> Array | None:
        """Return the derivative (K, d) at one point, if it is known without differences."""

    @abstractmethod
    def check_budget(self, evaluations: float) -> None:
        """Raise if a budget of model runs would mean nothing."""

    @abstractmethod
    def jacobian_claims(self, u: Array, frame: Frame) -> Array | None:
        """Return the derivatives (J, K, r) that the user supplies, if there are any to check."""

    def explore(self, u: Array) -> Array:
        """Return the outputs (n, K) at points that may be far from the user's, with NaN for an uncounted failure."""
        return self(u)

    def residuals(self, u: Array, outputs: Array) -> Array:
        """Return the whitened residuals at points (n, d), followed by those of the prior."""
        misses = self.observation_noise(outputs - self.problem.data)
        return misses if self.prior is None else np.hstack([misses, self.prior[1](u - self.prior[0])])

    def residual_jacobian(self, u: Array) -> Array | None:
        if (jacobian := self.jacobian(u)) is None:
            return None
        prior = [] if self.prior is None else [self.prior[1](np.eye(len(u)))]
        return np.hstack([self.observation_noise(jacobian.T), *prior]).T

    def forget(self) -> None:  # noqa: B027
        """Run the model afresh from now on, even on members that it has seen."""

    @contextmanager
    def within_budget(self, evaluations: float, reserve: int) -> Iterator[None]:
        """Raise OutOfBudget in time to leave `reserve` runs, for closing the run afterwards."""
        self.budget = evaluations - reserve
        try:
            yield
        finally:
            self.budget = evaluations


class LinearModel(Model):
    """A matrix or an operator."""

    def __call__(self, u: Array) -> Array:
        rows = u.reshape(-1, u.shape[-1])
        self.stats.forward_evaluations += len(rows)
        product = times_columns(self.problem.forward, rows.T)[self.observed.kept]
        if product.dtype != np.float64 or not np.isfinite(product.sum()):
            product = checks.finite_array(product, "forward @ ensemble")
        return product.T.reshape(*u.shape[:-1], -1)

    def gradients(self, u: Array, weights: Array, frame: Frame) -> Array:
        try:
            return frame.pull(times_columns(self.problem.forward.T, self.observed.spread_out(weights).T).T)
        except (NotImplementedError, TypeError):
            # An operator need not have a transpose.
            return np.column_stack([weights @ self(frame.axes([k]))[0] for k in range(frame.rank)])

    def jacobian(self, u: Array) -> Array:
        return self(np.eye(len(u))).T

    def check_budget(self, evaluations: float) -> None:
        if np.isfinite(evaluations):
            raise ValueError("A linear model is applied once, so it has no forward_evaluations to budget. Use seconds.")

    def jacobian_claims(self, u: Array, frame: Frame) -> None:
        return None


class CallableModel(Model):
    """A function, run here or on an executor."""

    def __init__(self, problem: Problem, executor: Executor | None, forgives: bool = False) -> None:
        super().__init__(problem)
        self.forgives = forgives
        self._reader, self._unknowns = reader_of(problem), regressors(axis_of_unknowns(problem))
        self._forward = serving(problem.forward, problem.names, self._reader.entries)
        #: How the runs of the latest batch failed as a whole, by member.
        self._faults: dict[int, str] = {}
        self._flags, self._flagged = (
            FailureFlags(problem.data, self.observation_noise.std, problem.bounds),
            set[bytes](),
        )
        #: Whether flags were all that failed in the latest batch.
        self.only_flags = False
        self._executor, self._size = executor, problem.data.size
        self._known: OrderedDict[bytes, Array] = OrderedDict()
        self._limit = np.maximum(
            _FAILURE_FLAG, _FAILURE_RATIO * np.maximum(np.abs(problem.data), self.observation_noise.std)
        )

    def __call__(self, u: Array) -> Array:
        outputs, failed = self._checked(u)
        if failed.any():
            raise BadValue(self.complaint)
        return outputs.reshape(*u.shape[:-1], -1)

    def attempt(self, u: Array) -> Array:
        """Return the outputs (n, K), with a row of NaN for each run that failed."""
        outputs, failed = self._checked(u)
        outputs[failed] = np.nan
        if self.forgives and self.stats.failed_runs > (1 - _QUORUM) * self.stats.forward_evaluations + _BAD_LUCK:
            raise self.too_many(f"{self.stats.failed_runs} of {self.stats.forward_evaluations} runs")
        return outputs

    def with_stand_ins(self, u: Array, told: Array | None, least: int | None) -> tuple[Array, np.ndarray | None]:
        """Return the outputs, with those of others in the place of members that failed, and whose they are.

        At `least` so many must work; by default, enough for a covariance. `told` are the outputs of runs elsewhere.
        """
        outputs, failed = self._checked(u, told)
        works = ~failed
        if works.all():
            return outputs, None
        if not (self.forgives or self.only_flags):
            raise BadValue(self.complaint)
        if works.sum() < (least or max(_QUORUM * len(u), 2)):
            raise self.too_many(f"{len(u) - works.sum()} of {len(u)} members")
        sources = np.arange(len(u))
        sources[~works] = np.resize(sources[works], len(u) - works.sum())
        return outputs[sources], sources

    def too_many(self, which: str) -> TooManyFailures:
        return TooManyFailures(f"there were too many failures: {which} failed. In the last, {self.complaint}")

    def forget(self) -> None:
        self._known.clear()

    def jacobians(self, u: Array, frame: Frame, allowance: Allowance | None = None) -> Array:
        """Return each member's derivative (J, K, r) in `frame`, from `forward_jac` or by differences.

        Members share differences as far as an `allowance` lets them.
        """
        jac, u = self.problem.forward_jac, self._inside(u)
        if jac is None and allowance and not self.has_evaluation_error:
            return shared_slopes(frame.within(self.problem.bounds), self, u, allowance)
        if jac is None:
            # Steps that were fitted to an evaluation error would only get worse if they were shortened.
            excused = np.inf if self.has_evaluation_error else 0.0
            return differences.slopes(frame.within(self.problem.bounds), self, u, error=excused)
        observed, shape = self.observed, (self.observed.size, u.shape[1])
        result: list[Array] = []
        # An operator cannot be copied, so without an executor each is applied before the next call.
        for group in [u] if self._executor is not None else u[:, None]:
            blocks = list(run_blocks(Task(jac, False), group, self._executor, self.deadline))
            self.stats.forward_jacobians += _calls(blocks)
            for _, values, error in blocks:
                given = (observed.rows(value, "The value of forward_jac", self._unknowns) for value in values)
                result += [frame.pull(calls.returned_matrix(m, "forward_jac", shape))[observed.kept] for m in given]
                if error is not None:
                    calls.blame(error, "forward_jac", len(result))
                    raise error
        return calls.require_finite(np.array(result), "forward_jac")

    def gradients(self, u: Array, weights: Array, frame: Frame) -> Array:
        return np.array([w @ self.jacobians(row[None], frame)[0] for w, row in zip(weights, u, strict=True)])

    def jacobian(self, u: Array) -> Array | None:
        return None if self.problem.forward_jac is None else self.jacobians(u[None], Frame.scaling(np.ones(len(u))))[0]

    def explore(self, u: Array) -> Array:
        before = self.forgives, self.distrusts, self.complaint, self.stats.failed_runs
        self.forgives = self.distrusts = True
        try:
            outputs, failed = self._checked(u)
        finally:
            self.forgives, self.distrusts, self.complaint, self.stats.failed_runs = before
        return np.where(failed[:, None], np.nan, outputs)

    def check_budget(self, evaluations: float) -> None:
        """Accept any budget."""

    def jacobian_claims(self, u: Array, frame: Frame) -> Array | None:
        return None if self.problem.forward_jac is None else self.jacobians(u, frame)

    def _inside(self, u: Array) -> Array:
        """Every run passes through here, so not even the rounding error of a mean takes one out of the bounds."""
        return u if self.problem.bounds is None else self.problem.bounds.clip(u)

    def _checked(self, u: Array, told: Array | None = None) -> tuple[Array, np.ndarray]:
        """Return the outputs as rows, and which of them are unusable."""
        rows, count = self._inside(u).reshape(-1, u.shape[-1]), u.shape[-2]
        self._faults, self.only_flags = {}, False
        if told is not None:
            outputs = told.copy()
            self.stats.rounds += 1
            self.stats.forward_evaluations += len(rows)
        elif self.problem.vectorized and len(rows) > _LARGEST_CACHED_BATCH:
            outputs = self._run(rows, np.arange(len(rows)) % count)
        else:
            outputs = self._run_new(rows, count)
        usable = np.abs(outputs) < self._limit
        if (flagged := self._flags.of(rows, outputs)) is not None:
            usable &= ~self._refused(rows, outputs, *flagged)
        failed = np.asarray(~usable.all(axis=1))
        if failed.any():
            # A failure may be a passing one, so it is not remembered.
            keys = {member.tobytes() for member in rows[failed]}
            for key in keys:
                self._known.pop(key, None)
            self.stats.failed_runs += len(keys)
            row, k = np.argwhere(~usable)[0]
            fault = self._faults.get(row % count, f"returned {self._reader.complaint(outputs[row, k])} in output {k}")
            self.complaint = f"forward {fault} for member {row % count}"
        return outputs, failed

    def _refused(self, rows: Array, outputs: Array, suspect: np.ndarray, wild: np.ndarray) -> np.ndarray:
        """Note the outputs that look like flags, and return those that count as failures."""
        refused = suspect if self.distrusts else wild & self.forgives
        for row, output, which, dropped in zip(rows, outputs, suspect, refused, strict=True):
            # A model may well vanish somewhere, and that does no harm unless it is used.
            if which.any() and row.tobytes() not in self._flagged and (output[which].any() or not dropped.any()):
                self._flagged.add(row.tobytes())
                self.flags[float(output[which][0])] += 1
        self.has_used_flags |= bool((suspect.any(axis=1) & ~refused.any(axis=1)).any())
        self.only_flags = bool((refused.any(axis=1) | (np.abs(outputs) < self._limit).all(axis=1)).all())
        return refused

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
        while len(self._known) > max(_CACHE_BYTES // entry, _CACHED_ENSEMBLES * count):
            self._known.popitem(last=False)
        return outputs

    def _run(self, rows: Array, owners: np.ndarray) -> Array:
        if self.stats.forward_evaluations + len(rows) > self.budget:
            raise OutOfBudget
        vectorized = self.problem.vectorized
        outputs, done = np.empty((len(rows), self._size)), 0
        blocks = list(run_blocks(Task(self._forward, vectorized, self.forgives), rows, self._executor, self.deadline))
        self.stats.rounds += 1
        self.stats.forward_evaluations += len(rows) if vectorized else _calls(blocks)
        for block, values, error in blocks:
            part = slice(done, done := done + len(block))
            if self.forgives and vectorized and not isinstance(error, KeyboardInterrupt):
                value = values[0] if error is None else Raised(repr(error))
                if error is not None or (entries(value) <= 1 and self._reader.fault(value, True)):
                    outputs[part] = self._halved(block, owners[part], value)
                    continue
            if error is not None:
                culprit = self._culprit(block) if vectorized else len(values)
                if culprit is not None:
                    calls.blame(error, "forward", owners[part][culprit])
                raise error
            outputs[part] = self._read(values[0] if vectorized else values, owners[part], vectorized)
        return outputs

    def _read(self, values: Any, owners: np.ndarray, is_batch: bool) -> Array:
        reader, forgives = self._reader, self.forgives
        outputs, faults = reader.batch(values, len(owners), forgives) if is_batch else reader.each(values, forgives)
        self._faults |= {owners[j]: fault for j, fault in faults.items()}
        return outputs

    def _halved(self, block: Array, owners: np.ndarray, value: Any) -> Array:
        """Run the halves of a batch on which a vectorized model failed, to find the members that are at fault."""
        if len(block) == 1:
            return self._read([value], owners, False)
        return np.vstack([self._run(block[part], owners[part]) for part in np.array_split(np.arange(len(block)), 2)])

    def _culprit(self, block: Array) -> int | None:
        """Find by bisection the first row on which a vectorized model raises."""
        task = Task(self.problem.forward, True)

        def fails(rows: Array) -> bool:
            self.stats.forward_evaluations += len(rows)
            return any(error is not None for *_, error in run_blocks(task, rows, self._executor, self.deadline))

        low, high = 0, len(block)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fails(block[low:middle]) else (middle, high)
        return low if fails(block[low:high]) else None


class ExternalModel(CallableModel):
    """A model that the user runs. Its outputs are told, so it has no derivatives to give or to check."""

    def jacobian_claims(self, u: Array, frame: Frame) -> None:
        return None


def _calls(blocks: list[tuple[Array, list[Any], BaseException | None]]) -> int:
    return sum(len(values) + (error is not None) for _, values, error in blocks)
