"""Find out whether the model is less accurate than double precision."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._basics.checks import Array
from .._basics.errors import BadValue
from .._basics.rounding import ACCUMULATED, EPS
from .._space.roughness import SHORT, digits_of, roughness, size_of_terms, zoom
from .model import Model

TO_MINIMIZE = "For the optimum of such a model use minimize, which adapts to the noise."


class Noise(NamedTuple):
    """The noise in each output, and its norm over that of the outputs, both whitened. `rough` includes kinks."""

    outputs: Array | float = 0.0
    share: float = 0.0
    rough: bool = False

    def __str__(self) -> str:
        return f"the model has {digits_of(self.share)}"


def model_noise(model: Model, u: Array, thorough: bool = False) -> Noise:
    """Look between the first two members. Five runs find noise that is everywhere; a `thorough` look takes 70."""
    std = model.noise.std

    def values_at(places: Array) -> Array:
        return model(u[0] + places[:, None] * (u[1] - u[0])) / std

    with suppress(BadValue):
        size = size_of_terms(values_at, u)
        noise, rough = (
            zoom(values_at, EPS * size) if thorough else (roughness(values_at, SHORT, 1.0, EPS * size)[0], False)
        )
        share = float(np.linalg.norm(noise) / size)
        return Noise(noise * std, share, True) if share > ACCUMULATED * EPS else Noise(rough=rough)
    return Noise()
