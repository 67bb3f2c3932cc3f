"""The time or the place of each datum, for figures."""

from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._basics import Array
from .data_set import DataSet

_DAY = np.timedelta64(1, "D")


class Places(NamedTuple):
    """Each fitted value's place (K,), which is NaN where none is known.

    For each data set, `names` has the name of the axis, and `dates` whether its places are days since 1970.
    """

    values: Array
    names: list[str]
    dates: list[bool]

    @classmethod
    def of(cls, sets: list[DataSet], kept: Any, given: tuple[str, Array] | None) -> "Places | None":
        """Take them from the labels of the data's rows, or else from a vector that is `given` with its name."""
        found = [_of_rows(one, given) for one in sets]
        if all(rows is None for rows, _, _ in found):
            return None
        values = [
            np.full(len(one.values), np.nan) if rows is None else rows[one.places[:, 0]]
            for one, (rows, _, _) in zip(sets, found, strict=True)
        ]
        return cls(np.concatenate(values)[kept], [name for _, name, _ in found], [date for _, _, date in found])

    def entries(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return what a file's header and its arrays get."""
        return {"places": [self.names, self.dates]}, {"prediction_places": self.values}

    @classmethod
    def read(cls, header: dict[str, Any], arrays: dict[str, Array]) -> "Places | None":
        return cls(arrays["prediction_places"], *header["places"]) if "prediction_places" in arrays else None


def _of_rows(data: DataSet, given: tuple[str, Array] | None) -> tuple[Array | None, str, bool]:
    axis = data.axes[0]
    name = next((str(name) for name in (axis.name, *axis.levels[:1]) if name is not None), "")
    if axis.labels and (name or axis.is_labelled):
        if all(isinstance(label, Real) for label in axis.labels):
            return np.array(axis.labels, float), name, False
        if all(hasattr(label, "year") or isinstance(label, np.datetime64) for label in axis.labels):
            with suppress(TypeError, ValueError):
                naive = [label.replace(tzinfo=None) if hasattr(label, "tzinfo") else label for label in axis.labels]
                return (np.array(naive, "datetime64[us]") - np.datetime64(0, "D")) / _DAY, name, True
    return (given[1], given[0], False) if given and given[1].shape == data.shape[:1] else (None, "", False)
