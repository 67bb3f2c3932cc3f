"""The runs that a comparison makes: each method at each tolerance or step size."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import IDA, IMEX
from ..._basics import checks
from ..._basics.run_checks import FORMULATIONS, INEQUALITY_FORMS, checked_rtol
from .._core import Method, as_method, has_fixed_steps, label, scaled, steps_of

RTOLS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
STEP_FACTORS = (1.0, 1 / 4, 1 / 16, 1 / 64)
#: Over a wider range, a method of high order would reach rounding error.
_CLOSER_FACTORS = (4.0, 2.0, 1.0, 1 / 2, 1 / 4)
#: One of each kind, and all quick on a small problem. Any other joins by its name.
DEFAULT_METHODS = ("ida", "dop853", "imex", "assimulo-ida", "radau5")


@dataclass(frozen=True)
class Trial:
    """One method at one accuracy. Exactly one of `rtol` and `step_factor` is set."""

    label: str
    method: Method
    rtol: float | None = None
    step_factor: float | None = None

    @property
    def key(self) -> dict[str, Any]:
        """The columns that name this run in every table."""
        return {"method": self.label, "rtol": self.rtol, "step_factor": self.step_factor}


def plan(methods: Any, rtols: Any, step_factors: Any, inequalities: bool) -> list[Trial]:
    """Return the trials method by method, from the coarsest to the finest."""
    named = _labelled(methods, inequalities)
    fixed = [method for method in named.values() if is_fixed(method)]
    if rtols is not None and len(fixed) == len(named):
        raise ValueError(
            f"Method {fixed[0].name!r} has no error control, so no method here can honour rtols. Use step_factors."
        )
    if step_factors is not None and not fixed:
        raise ValueError("step_factors apply only to 'imex' and others with fixed steps, and there is none. Use rtols.")
    tolerances = [checked_rtol(rtol, "Each of rtols") for rtol in _levels(rtols, "rtols", RTOLS)]
    trials: list[Trial] = []
    for name, method in named.items():
        if not is_fixed(method):
            trials += [Trial(name, method, rtol=rtol) for rtol in tolerances]
            continue
        for factor in _levels(step_factors, "step_factors", STEP_FACTORS if is_papers(method) else _CLOSER_FACTORS):
            refined = scaled(method, factor)
            # A number of steps is whole.
            trial = Trial(
                name, refined, step_factor=steps_of(method) / steps_of(refined) if steps_of(method) else factor
            )
            trials += [trial] * (not trials or trials[-1].key != trial.key)
    return trials


def is_fixed(method: Method) -> bool:
    return isinstance(method, IMEX) or has_fixed_steps(method)


def is_papers(method: Method) -> bool:
    return isinstance(method, IMEX) and method.order == 1


def _labelled(methods: Any, inequalities: bool) -> dict[str, Method]:
    if methods is None:
        forms = INEQUALITY_FORMS if inequalities else FORMULATIONS
        methods = [*DEFAULT_METHODS, *(IDA(formulation=name) for name in forms if name != IDA().formulation)]
    if isinstance(methods, Mapping):
        pairs = [(str(name), as_method(method)) for name, method in methods.items()]
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        pairs = [(label(method), method) for method in map(as_method, methods if several else [methods])]
    names = [name for name, _ in pairs]
    if not names:
        raise ValueError("methods is empty; give at least one, such as ['ida', 'dop853'].")
    if len(set(names)) < len(names):
        raise ValueError(f"methods holds {max(names, key=names.count)!r} more than once.")
    return dict(pairs)


def _levels(values: Any, name: str, default: tuple[float, ...]) -> list[float]:
    levels = checks.vector(default if values is None else values, name)
    checks.positive_vector(levels, name, len(levels))
    if len(np.unique(levels)) < len(levels):
        raise ValueError(f"{name} holds a value more than once. To time a run again, use repeats.")
    return sorted(map(float, levels), reverse=True)
