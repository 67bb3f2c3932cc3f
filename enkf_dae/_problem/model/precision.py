"""Find out whether the model is less accurate than double precision."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._basics import ACCUMULATED, EPS, TINY, Array, BadValue
from ..._space.evaluation_error import in_words, measure
from .forward import Model

TO_MINIMIZE = "For the optimum of such a model use minimize, which adapts to the noise."


class ErrorEstimate(NamedTuple):
    """That in each output, and its norm over that of the outputs, both whitened. `rough` includes kinks."""

    outputs: Array | float = 0.0
    share: float = 0.0
    rough: bool = False

    def __str__(self) -> str:
        return f"the model has {in_words(self.share)}"


def evaluation_error_of(model: Model, u: Array) -> ErrorEstimate:
    """Look between the first two members, in at most 85 runs."""
    std = model.observation_noise.std

    def values_at(places: Array) -> Array:
        return model(u[0] + places[:, None] * (u[1] - u[0])) / std

    with suppress(BadValue):
        start, end = values_at(np.array([0.0, 1.0]))
        moved = u[0] != u[1]
        # Rounding the inputs adds an error in proportion to their size, and not to the distance between them.
        reach = np.max(np.abs(u[0, moved] / (u[1] - u[0])[moved]), initial=1.0)
        size = float(np.linalg.norm(start) + np.linalg.norm(end - start) * reach) + TINY
        found = measure(values_at, EPS * size)
        if found.size > ACCUMULATED * EPS * size:
            return ErrorEstimate(found.error * std, found.size / size, True)
        return ErrorEstimate(rough=found.rough)
    return ErrorEstimate()
