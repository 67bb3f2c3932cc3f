"""Find out whether the model is less accurate than double precision."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import ACCUMULATED, EPS, TINY
from .._space.roughness import in_words, zoom
from .model import Model

TO_MINIMIZE = "For the optimum of such a model use minimize, which adapts to the noise."


class Noise(NamedTuple):
    """The noise in each output, and its norm over that of the outputs, both whitened. `rough` includes kinks."""

    outputs: Array | float = 0.0
    share: float = 0.0
    rough: bool = False

    def __str__(self) -> str:
        return f"the model has {in_words(self.share)}"


def model_noise(model: Model, u: Array) -> Noise:
    """Look between the first two members, in at most 75 runs."""
    std = model.noise.std

    def values_at(places: Array) -> Array:
        return model(u[0] + places[:, None] * (u[1] - u[0])) / std

    with suppress(BadValue):
        start, end = values_at(np.array([0.0, 1.0]))
        moved = u[0] != u[1]
        # Rounding the inputs adds an error in proportion to their size, and not to the distance between them.
        reach = np.max(np.abs(u[0, moved] / (u[1] - u[0])[moved]), initial=1.0)
        size = float(np.linalg.norm(start) + np.linalg.norm(end - start) * reach) + TINY
        noise, rough = zoom(values_at, EPS * size)
        share = float(np.linalg.norm(noise) / size)
        return Noise(noise * std, share, True) if share > ACCUMULATED * EPS else Noise(rough=rough)
    return Noise()
