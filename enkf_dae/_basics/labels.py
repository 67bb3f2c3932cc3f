"""Match pandas and xarray objects by their labels, without importing either library."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """An axis, with xarray's name for it, and its labels. Either may be None."""

    name: Any
    labels: list[Any] | None


def axes_of(value: Any) -> list[Axis] | None:
    """Return None for an object without labels."""
    if not hasattr(value, "to_numpy"):
        return None
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [Axis(name, list(value.indexes[name]) if name in value.indexes else None) for name in value.dims]
    return [Axis(None, list(index)) for index in value.axes] if hasattr(value, "axes") else None


def unlabelled(value: Any) -> Any:
    """Return the values of a labelled object, with NaN for pandas' NA."""
    if hasattr(value, "axes") and hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
        return np.where(np.asarray(value.isna()), np.nan, np.asarray(value))
    return np.asarray(value) if hasattr(value, "to_numpy") else value


def aligned(value: Any, wanted: Sequence[Axis | None] | None, name: str, whose: str = "data") -> Any:
    """Return `value` in the order of the `wanted` axes. An axis that is None, or has no labels, is left as it is.

    A value with fewer axes is matched to those that its names or labels fit, and gets length one along the others.
    """
    axes = None if wanted is None else axes_of(value)
    if axes is None or wanted is None or not 0 < len(axes) <= len(wanted):
        return unlabelled(value)
    array, places = unlabelled(value), _places(axes, wanted, name)
    for position, (axis, place) in enumerate(zip(axes, places, strict=True)):
        other = wanted[place]
        if other is not None and axis.labels is not None and other.labels is not None and axis.labels != other.labels:
            array = np.take(array, _order(axis.labels, other.labels, name, whose), axis=position)
    array = array.transpose(np.argsort(places))
    return np.expand_dims(array, tuple(place for place in range(len(wanted)) if place not in places))


def _places(axes: list[Axis], wanted: Sequence[Axis | None], name: str) -> list[int]:
    """Return the wanted axis that each of `axes` stands for."""
    names, last = [None if axis is None else axis.name for axis in wanted], list(range(len(wanted)))[-len(axes) :]
    known = [names.index(axis.name) if axis.name is not None and axis.name in names else None for axis in axes]
    if any(place is not None for place in known):
        free = iter(place for place in range(len(wanted)) if place not in known)
        return [next(free) if place is None else place for place in known]
    if len(axes) == 1 < len(wanted) and (labels := axes[0].labels) is not None:
        fits = [i for i, axis in enumerate(wanted) if axis is not None and set(axis.labels or ()) == set(labels)]
        if len(fits) > 1:
            raise ValueError(f"The labels of {name} fit several axes of the data. Give it the data's whole shape.")
        return fits or last
    return last


def _order(given: list[Any], wanted: list[Any], name: str, whose: str) -> list[int]:
    places = {label: place for place, label in enumerate(given)}
    if len(places) == len(given) == len(set(wanted)) == len(wanted) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    # A default index says nothing, beside labels that are not numbers.
    for one, other in ((given, wanted), (wanted, given)):
        if one == list(range(len(one))) and not any(isinstance(label, int | np.integer) for label in other):
            return list(range(len(given)))
    odd = [label for label in wanted if label not in places] or [label for label in given if label not in set(wanted)]
    fault = f"only one has {odd[0]!r}" if odd else "labels that repeat are in another order"
    raise ValueError(
        f"The labels of {name} differ from those of {whose}: {fault}. Give both the same index, or use .to_numpy() "
        "to match them by position."
    )
