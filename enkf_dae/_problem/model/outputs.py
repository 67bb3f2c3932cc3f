"""Read what a model has returned, and tell a run that failed from an output that is malformed."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..._basics import Array, checks
from ..._basics.intake import Axis, Given, Rule, entries, is_sequence, read
from ..data.observed import Observed
from .parallel import Raised


class OutputReader:
    """Gives the outputs for the data that are fitted, with NaN for what is masked or is a declared failure value.

    Attributes
    ----------
    entries : int
        The numbers in a whole output.
    """

    def __init__(self, observed: Observed, failure_value: Any) -> None:
        self._observed, self.entries = observed, sum(one.size for one in observed.sets)
        given = np.zeros(0) if failure_value is None else checks.vector(failure_value, "failure_value")
        with np.errstate(over="ignore"):
            # A simulator that works in single precision rounds it.
            self._failure_values = np.append(given, given.astype(np.float32))
        self._is_plain = observed.layout.is_plain and len(observed.values) == observed.size and not len(given)

    def complaint(self, value: float) -> str:
        """Name an output that cannot be used."""
        declared = np.isnan(value) and len(self._failure_values)
        return f"nan or its failure value {self._failure_values[0]:g}" if declared else f"{value:g}"

    def fault(self, value: Any, forgives: bool) -> str | None:
        """Say how a run has failed as a whole, if it has. Unless that is forgiven, a short output is malformed."""
        if isinstance(value, Raised):
            return f"raised {value.text}"
        if value is None:
            return "returned None" if forgives else None
        with suppress(TypeError, ValueError):
            if (count := entries(value)) == 1 < self.entries:
                given = self._given(value, "")
                if given.mask is not None or np.isnan(given.values).all():
                    return f"returned {self.complaint(np.nan)}"
            if forgives and count < self.entries:
                return f"returned only {count} of the {self.entries} values"
        return None

    def each(self, values: list[Any], forgives: bool) -> tuple[Array, dict[int, str]]:
        """Return the outputs (n, K) of single members, and the faults of those that failed as a whole."""
        # Bare arrays need no intake, which would take longer than a cheap model does.
        if self._is_plain and set(map(type, values)) == {np.ndarray}:
            size, forms = self._observed.size, {(value.dtype.kind, value.shape) for value in values}
            if forms in ({("f", (size,))}, {("f", (size, 1))}) or (size == 1 and forms == {("f", ())}):
                return np.array(values, float).reshape(-1, size), {}
        outputs, faults = np.full((len(values), len(self._observed.values)), np.nan), {}
        for j, value in enumerate(values):
            if (fault := self.fault(value, forgives)) is not None:
                faults[j] = fault
            else:
                pieces = self._observed.pieces(value, "forward", (self._observed.size,))
                rows = [one.output(self._given(part, name), name) for one, part, name in pieces]
                outputs[j] = np.concatenate(rows)[self._observed.kept]
        return outputs, faults

    def batch(
        self, value: Any, count: int, forgives: bool, members: Axis | None = None
    ) -> tuple[Array, dict[int, str]]:
        """The same for one value: an array, a list with an item for each member, or one for each data set."""
        observed, members = self._observed, members or Axis(rule=Rule.NUMBER)
        several = observed.layout.kind != "array"
        if several and not (is_sequence(value) or isinstance(value, Mapping)):
            given = read(value, "The value of forward")
            value = given.slices(0) if given.ndim > 2 and not given.axes else given
        if is_sequence(value) and len(value) == count:
            with suppress(*(TypeError, ValueError) * (several and count == len(observed.sets))):
                outputs, faults = self.each(list(value), forgives)
                # If all are short, the shape is more likely wrong.
                if len(faults) < count or not all(fault.startswith("returned only") for fault in faults.values()):
                    return outputs, faults
        pieces = observed.pieces(value, "forward", (count, observed.size))
        blocks = [one.outputs(self._given(part, name), name, count, members) for one, part, name in pieces]
        return np.hstack(blocks)[:, observed.kept], {}

    def _given(self, value: Any, name: str) -> Given:
        given = read(value, f"The value of {name}")
        return given.masked(np.isin(given.values, self._failure_values)) if len(self._failure_values) else given
