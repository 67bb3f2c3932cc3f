"""Decide how many BLAS threads a run gets."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._integrators.process_settings import one_blas_thread

#: Below this J·r², more cores gain a fifth at best, and lose severalfold whenever one of them is busy.
_SMALL_PRODUCT = 1e8
_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def blas_threads(problem: Any, ensemble: Any) -> AbstractContextManager[None]:
    """Use one thread for a small linear problem, unless the user has chosen a number.

    A callable model may need the threads itself, so it keeps the process's own setting.
    """
    linear = getattr(problem, "is_linear", False) and isinstance(ensemble, np.ndarray) and ensemble.ndim == 2
    if not linear or any(name in os.environ for name in _SETTINGS):
        return nullcontext()
    return one_blas_thread if len(ensemble) * min(ensemble.shape) ** 2 < _SMALL_PRODUCT else nullcontext()
