"""The integrators by name."""

from __future__ import annotations

import warnings
from typing import Any

from .._problem import checks
from . import ida
from .assimulo_ida import AssimuloIDA
from .dop853 import DOP853
from .imex import IMEX
from .protocol import Method
from .radau5 import Radau5

METHODS: dict[str, type[Method]] = {
    ida.IDA.name: ida.IDA,
    DOP853.name: DOP853,
    IMEX.name: IMEX,
    AssimuloIDA.name: AssimuloIDA,
    Radau5.name: Radau5,
}


def as_method(method: Any) -> Method:
    """Return the integrator that a name, an options object or None stands for."""
    if isinstance(method, Method):
        return method
    if method is None:
        if ida.is_available():
            return ida.IDA()
        warnings.warn(f"Using 'dop853', which is slow with inflation. {ida.MISSING}", stacklevel=3)
        return DOP853()
    if not isinstance(method, str):
        raise TypeError(f"method must be a name such as 'ida' or an object such as IDA(), not {method!r}.")
    return METHODS[checks.choice(method, "method", METHODS)]()
