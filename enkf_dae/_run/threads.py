"""Decide how many BLAS threads a run gets."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._integrators.process_settings import one_blas_thread

#: Below this J·r², passing arrays between cores costs more than a second core saves.
_SMALL_PRODUCT = 1e8


def blas_threads(problem: Any, ensemble: Any) -> AbstractContextManager[None]:
    """Use one thread for a small linear problem. A callable model keeps the process's own setting."""
    if not (getattr(problem, "is_linear", False) and isinstance(ensemble, np.ndarray) and ensemble.ndim == 2):
        return nullcontext()
    return one_blas_thread if len(ensemble) * min(ensemble.shape) ** 2 < _SMALL_PRODUCT else nullcontext()
