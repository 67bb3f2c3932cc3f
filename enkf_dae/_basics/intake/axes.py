"""The axes that an array lies along, and how the labels of one are matched to those of another."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import product
from typing import Any

import numpy as np


class Rule(Enum):
    """What an axis does with other labels than its own."""

    #: It puts them in its order, or refuses them.
    MATCH = auto()
    #: The same, but labels that merely describe, as a file's header may, go by position.
    PREFER = auto()
    #: Nothing tells the right order. It keeps the first labels that it meets, and refuses those in another order.
    AGREE = auto()
    #: Its entries have the numbers 0, 1, and so on, besides any labels.
    NUMBER = auto()
    #: Its own are not known yet, so it leaves them for later.
    WAIT = auto()


@dataclass
class Axis:
    """An axis.

    Attributes
    ----------
    labels : list or None
    whose : str
        Where they come from, for messages.
    name
        xarray's name for it.
    levels : tuple
        The names of the levels of a MultiIndex.
    """

    labels: list[Any] | None = None
    whose: str = ""
    rule: Rule = Rule.MATCH
    name: Any = None
    levels: tuple[Any, ...] = ()

    @property
    def is_labelled(self) -> bool:
        """Whether its labels say more than pandas' default index does."""
        return self.labels is not None and not _counts(self.labels)

    def holds(self, other: "Axis") -> bool:
        """Tell whether both have the same labels, in any order."""
        return self.labels is not None and other.labels is not None and set(self.labels) == set(other.labels)

    def unnamed(self) -> "Axis":
        """Return it for one of several axes of the same kind, which a name cannot tell apart."""
        return self if self.name is None else replace(self, name=None)


#: The keys of a dict have no order to fall back on.
KEYS = "a dict"


def flattened(axes: Sequence[Axis], shape: Sequence[int]) -> Axis:
    """Return the axis of an array that is flattened by rows, with the labels that pandas' ``stack`` gives it."""
    levels = tuple(next(iter(axis.levels), axis.name) for axis in axes)
    if len(axes) == 1 or not (any(levels) or any(axis.is_labelled for axis in axes)):
        return axes[0] if len(axes) == 1 else Axis()
    labels = product(*(axis.labels or range(size) for axis, size in zip(axes, shape, strict=True)))
    return Axis(list(labels), axes[0].whose, axes[-1].rule, levels=levels)


def aligned(array: Any, axes: Sequence[Axis], wanted: Sequence[Axis], name: str) -> Any:
    """Return an array, which has these `axes`, along the `wanted` ones.

    Axes of length one are dropped or added as needed. Any other misfit is left to the caller's check of the shape.
    """
    axes = list(axes)
    while len(axes) > len(wanted) and 1 in array.shape:
        spare = array.shape.index(1)
        array, _ = array.squeeze(spare), axes.pop(spare)
    if not 0 < len(axes) <= len(wanted):
        return array
    if len(axes) == 2 and wanted[0] is wanted[-1] and array.shape[0] == array.shape[1]:
        # A header labels the rows of a covariance too.
        axes = [axis if axis.is_labelled or not other.is_labelled else other for axis, other in (axes, axes[::-1])]
    places = _places(axes, wanted, name)
    for position, (axis, place) in enumerate(zip(axes, places, strict=True)):
        if (order := order_of(axis, wanted[place], name)) is not None:
            array = np.take(array, order, axis=position)
    return np.expand_dims(array.transpose(np.argsort(places)), [i for i in range(len(wanted)) if i not in places])


def _places(axes: Sequence[Axis], wanted: Sequence[Axis], name: str) -> list[int]:
    """Return the wanted axis that each of `axes` stands for: by its name, by its labels, or by its position."""
    usual, known = list(range(len(wanted)))[-len(axes) :], dict[int, int]()
    for position, axis in enumerate(axes):
        fits = [i for i, other in enumerate(wanted) if axis.name is not None and axis.name == other.name]
        if not fits and (axis.is_labelled or len(axes) == 1):
            fits = [i for i, other in enumerate(wanted) if axis.holds(other)]
            if len(fits) > 1 == len(axes):
                raise ValueError(f"The labels of {name} fit several axes of the data. Give it the data's whole shape.")
        if len(fits) == 1 and fits[0] not in known.values():
            known[position] = fits[0]
    free = iter(place for place in range(len(wanted)) if place not in known.values())
    return [known[position] if position in known else next(free) for position in range(len(axes))] if known else usual


def order_of(given: Axis, wanted: Axis, name: str) -> list[int] | None:
    """Return the place in `given` of each wanted entry, or None if they go by position."""
    labels = _in_levels(given, wanted.levels)
    if labels is None or labels == wanted.labels or wanted.rule is Rule.WAIT:
        return None
    if given.whose == KEYS and (wanted.labels is None or wanted.rule is Rule.AGREE):
        raise TypeError(f"{name} is a dict, but there are no names or labels to match its keys to. Give an array.")
    if wanted.rule is Rule.NUMBER and (numbers := _numbers(labels)) is not None:
        return _numbered(numbers, name)
    if wanted.labels is None:
        if wanted.rule is Rule.AGREE and given.is_labelled:
            wanted.labels, wanted.levels, wanted.whose = labels, given.levels, name
        return None
    places = {label: place for place, label in enumerate(labels)}
    same = len(places) == len(labels) == len(wanted.labels) and places.keys() == set(wanted.labels)
    if same and wanted.rule is not Rule.AGREE:
        return [places[label] for label in wanted.labels]
    if Rule.MATCH is given.rule is wanted.rule:
        # A default index says nothing, beside labels that are not whole numbers.
        pairs = (labels, wanted.labels), (wanted.labels, labels)
        if any(_counts(one) and not any(map(_is_whole, other)) for one, other in pairs):
            return None
    elif _counts(labels) or all(places.get(label, place) == place for place, label in enumerate(wanted.labels)):
        return None
    name = re.sub("^The ", "the ", name)
    raise ValueError(f"The labels of {name} differ from those of {wanted.whose}: {_difference(labels, wanted)}")


def _difference(labels: list[Any], wanted: Axis) -> str:
    if wanted.rule is Rule.AGREE:
        return "they are in another order. Give them in one order; or, for the unknowns, give the problem names."
    odd = set(labels) ^ set(wanted.labels or ())
    found = [label for label in [*(wanted.labels or ()), *labels] if label in odd]
    fault = f"only one has {found[0]!r}" if found else "labels that repeat are in another order"
    return f"{fault}. Give both the same index, or use .to_numpy() to match them by position."


def _in_levels(axis: Axis, levels: tuple[Any, ...]) -> list[Any] | None:
    """Return the labels, with the levels of a MultiIndex in the given order."""
    own = axis.levels
    if axis.labels is None or own == levels or set(own) != set(levels) or len(set(own)) < max(len(own), len(levels)):
        return axis.labels
    return [tuple(label[own.index(level)] for level in levels) for label in axis.labels]


def _numbers(labels: list[Any]) -> list[int] | None:
    """Return the numbers in labels such as 3, "3" or "job3.out", if nothing else tells them apart."""
    parts = [re.fullmatch(r"(.*?)(\d+)(\D*)", re.sub(r"\.0$", "", str(label))) for label in labels]
    found = [part for part in parts if part is not None]
    return [int(part[2]) for part in found] if all(parts) and len({part.group(1, 3) for part in found}) == 1 else None


def _numbered(numbers: list[int], name: str) -> list[int] | None:
    if numbers == sorted(numbers):
        return None
    if sorted(numbers) == list(range(len(numbers))):
        return np.argsort(numbers).tolist()
    raise ValueError(
        f"The rows of {name} have numbers for labels, which are out of order and are not those of the members, 0 to "
        f"{len(numbers) - 1}. Sort the rows, or use .to_numpy() to take them by position."
    )


def _is_whole(label: Any) -> bool:
    return isinstance(label, int | np.integer)


def _counts(labels: list[Any]) -> bool:
    return all(_is_whole(label) and label == place for place, label in enumerate(labels))
