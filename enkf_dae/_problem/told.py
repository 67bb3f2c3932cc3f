"""A model whose outputs the user brings."""

from __future__ import annotations

import numpy as np

from .._basics.checks import Array
from .._basics.errors import OutOfBudget
from .model import CallableModel
from .problem import Problem


class ToldModel(CallableModel):
    """It answers each call with the next batch. When there is none, it notes the members, and is out of budget."""

    def __init__(self, problem: Problem, batches: list[Array], forgives: bool) -> None:
        super().__init__(problem, None, forgives)
        self._batches = batches
        self.wanted: Array | None = None

    def expect(self, outputs: Array) -> None:
        """Take the next batch. The calls so far only went over old ground, and do not count."""
        self._batches, self.complaint = [outputs], ""
        self.stats.forward_evaluations = self.stats.failed_runs = self.stats.rounds = 0

    def jacobian_claims(self, u: Array, frame: object) -> None:
        return None

    def _run_new(self, rows: Array, count: int) -> Array:
        return self._run(rows, np.arange(len(rows)))

    def _run(self, rows: Array, owners: np.ndarray) -> Array:
        if not self._batches:
            self.wanted = rows if self.wanted is None else self.wanted
            raise OutOfBudget
        self.stats.forward_evaluations += len(rows)
        self.stats.rounds += 1
        return self._batches.pop().copy()
