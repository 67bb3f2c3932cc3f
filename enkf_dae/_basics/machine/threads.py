"""Decide how many BLAS threads a run gets."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from .overlap import SharedContext

#: Below this J·r², more cores gain a fifth at best, and lose severalfold whenever one of them is busy.
_SMALL_PRODUCT = 1e8
_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_one_thread = SharedContext(lambda: _thread_pools().limit(limits=1, user_api="blas"))


def blas_threads(problem: Any, ensemble: Any) -> AbstractContextManager[None]:
    """Use one thread for a small linear problem, unless the user has chosen a number.

    A callable model may need the threads itself, so it keeps the process's own setting.
    """
    linear = getattr(problem, "is_linear", False) and isinstance(ensemble, np.ndarray) and ensemble.ndim == 2
    if not linear or any(name in os.environ for name in _SETTINGS):
        return nullcontext()
    return _one_thread if len(ensemble) * min(ensemble.shape) ** 2 < _SMALL_PRODUCT else nullcontext()
