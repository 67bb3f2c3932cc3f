"""The data as they were given, and the vector of those that are fitted."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._basics import Array, checks, listed
from ..._basics.intake import Axis, Given, entries, is_sequence, order_of, read, text_of
from .data_set import DataSet
from .layout import Layout, Part
from .places import Places


class Observed:
    """The values of all the data sets, one after the other, without those that are missing.

    Attributes
    ----------
    sets : list of DataSet
    size : int
        The number of real values, the missing ones included.
    kept : index
        Selects those that are fitted.
    values : (K,) array
    layout : Layout
    """

    def __init__(self, data: Any, missing: Any) -> None:
        omit = checks.choice(missing, "missing", ("raise", "omit")) == "omit"
        kind, given = _data_sets(data)
        self.sets = [DataSet(one, "data" + f"[{key!r}]" * (kind != "array"), omit) for key, one in given.items()]
        if all(one.absent.all() for one in self.sets):
            shape = f"shape {given[None].shape} and " if kind == "array" else ""
            raise ValueError(f"data must be a non-empty array, but has {shape}no value to fit.")
        absent, pairs = np.concatenate([one.absent for one in self.sets]), zip(given, self.sets, strict=True)
        self.size = len(absent)
        self.kept: Any = np.flatnonzero(~absent) if absent.any() else slice(None)
        self.values = np.concatenate([one.values for one in self.sets])[self.kept]
        self.layout = Layout(kind, [Part(k, int((~s.absent).sum()), len(s.shape), s.is_complex) for k, s in pairs])
        #: A name and a vector that may hold the times or places of the rows.
        self.abscissa: tuple[str, Array] | None = None
        self._keys = Axis(list(given), "data")

    @property
    def places(self) -> np.ndarray:
        """The index (K, ndim) of each value in its data set, filled up with zeros."""
        ndim = max(len(one.shape) for one in self.sets)
        return np.vstack([np.pad(one.places, [(0, 0), (0, ndim - len(one.shape))]) for one in self.sets])[self.kept]

    @cached_property
    def coordinates(self) -> Places | None:
        return Places.of(self.sets, self.kept, self.abscissa)

    def describe(self, k: int) -> str:
        """Name the k-th value for a message."""
        k = int(np.arange(self.size)[self.kept][k])
        for one in self.sets[:-1]:
            if k < len(one.values):
                return one.describe(k)
            k -= len(one.values)
        return self.sets[-1].describe(k)

    def pieces(self, value: Any, name: str, stacked: tuple[int, ...]) -> list[tuple[DataSet, Any, str]]:
        """Return each data set with its part of `value`, and the name for that.

        Or else all the values as one set, if it has the shape `stacked`, in which -1 stands for any length.
        """
        if self.layout.is_plain:
            return [(self.sets[0], value, name)]
        if not (sparse.issparse(value) or isinstance(value, LinearOperator | Mapping)):
            # A list whose items do not stack has one for each set.
            with suppress(*(TypeError, ValueError) * is_sequence(value)):
                given = read(value, name)
                value = value if is_sequence(value) and not self._is_stacked(given, stacked) else given
        if self._is_stacked(value, stacked):
            return [(self._whole, value, name)]
        if self.layout.kind == "array":
            return [(self.sets[0], value, name)]
        parts = zip(self.sets, self._divided(value, name), self.layout.parts, strict=True)
        return [(one, piece, f"{name}[{part.key!r}]") for one, piece, part in parts]

    def rows(self, matrix: Any, name: str, unknowns: Axis, power: int = 1) -> Any:
        """Return a model's matrix, or its Jacobian, with a row for each value. None is left out yet."""
        blocks = [
            one.rows(part, title, unknowns, power) for one, part, title in self.pieces(matrix, name, (self.size, -1))
        ]
        if len(blocks) == 1:
            return blocks[0]
        if any(isinstance(block, LinearOperator) for block in blocks):
            raise TypeError(f"{name} has an operator for one of several data sets. Give one operator for them all.")
        blocks = [
            block.reshape(len(one.values), -1) if block.ndim < 2 else block
            for one, block in zip(self.sets, blocks, strict=True)
        ]
        for one, block in zip(self.sets, blocks, strict=True):
            if block.shape != (shape := (len(one.values), blocks[0].shape[1])):
                raise ValueError(f"{name} must have the shape {shape} for {one.title}, not {block.shape}.")
        return (
            sparse.vstack(list(map(sparse.csr_array, blocks)))
            if any(map(sparse.issparse, blocks))
            else np.vstack(blocks)
        )

    def spread_out(self, weights: Array) -> Array:
        """Return weights (n, K) with zeros for the missing data."""
        every = np.zeros((len(weights), self.size))
        every[:, self.kept] = weights
        return every

    def noise_std(self, value: Any) -> Any:
        if value is None:
            return None
        pieces = self.pieces(value, "noise_std", (self.size,))
        std = np.concatenate([one.noise_std(part, title) for one, part, title in pieces])[self.kept]
        for k in np.flatnonzero(~((std > 0) & (std < np.inf)))[:1]:
            cure = " To impose a value exactly, make it a constraint." * bool(std[k] == 0)
            place = f"[{k}]" * (self.layout.is_plain and entries(value) == len(std) == self.sets[0].shape[0])
            raise ValueError(
                f"noise_std{place} is {std[k]:g} for {self.describe(k)}, but must be positive and finite.{cure}"
            )
        return std

    def noise_cov(self, value: Any) -> Any:
        if value is None:
            return None
        blocks = [one.noise_cov(part, title) for one, part, title in self.pieces(value, "noise_cov", 2 * (self.size,))]
        cov = blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks)
        return (sparse.csr_array(cov) if sparse.issparse(cov) else cov)[self.kept][:, self.kept]

    @cached_property
    def _whole(self) -> DataSet:
        """All the values as one real vector, with the labels that ``pandas.concat`` gives a dict."""
        labels = [
            (part.key, label, *half)
            for part, one in zip(self.layout.parts, self.sets, strict=True)
            for half in ([("real",), ("imag",)] if one.is_complex else [()])
            for label in one.flat.labels or range(one.size)
        ]
        unit = self.sets[0].unit if len({text_of(one.unit) for one in self.sets}) == 1 else None
        return DataSet(Given(np.zeros(self.size), (Axis(labels),), unit), "data")

    def _is_stacked(self, value: Any, shape: tuple[int, ...]) -> bool:
        own = getattr(value, "shape", ())
        own = (max(own),) if len(shape) == 1 < len(own) and checks.is_flat(value) else own
        if len(own) != len(shape) or any(wanted not in (-1, size) for size, wanted in zip(own, shape, strict=True)):
            return False
        if not isinstance(value, Given):
            return value.dtype.kind != "c"
        is_convertible = value.unit is None or self._whole.unit is not None
        return is_convertible and not value.is_complex and self._keyed_axis(value) is None

    def _keyed_axis(self, given: Given) -> int | None:
        return next((i for i, axis in enumerate(given.axes or ()) if axis.is_labelled and axis.holds(self._keys)), None)

    def _divided(self, value: Any, name: str) -> list[Any]:
        """Return a part for each set. Anything that has none is meant for each."""
        keys, count = Axis(), len(self.sets)
        if isinstance(value, Mapping):
            parts, keys = list(value.values()), Axis(list(value))
            if not keys.holds(self._keys):
                raise ValueError(f"{name} must have the keys of data, {self._keys.labels}, not {keys.labels}.")
        elif isinstance(value, Given) and (
            (axis := self._keyed_axis(value)) is not None or value.shape[:1] == (count,)
        ):
            parts, keys = value.slices(axis or 0), value.axes[axis or 0] if value.axes else keys
        elif is_sequence(value) and len(value) == count:
            parts = list(value)
        elif is_sequence(value) and any(np.iterable(item) for item in value):
            raise ValueError(f"{name} must have an item for each of the {count} data sets, but has {len(value)}.")
        elif len(getattr(value, "shape", ())) and len({one.shape for one in self.sets}) > 1 and entries(value) > 1:
            shapes = listed([one.shape for one in self.sets], " and ")
            raise ValueError(
                f"{name} has shape {value.shape}, but data are {count} sets of the shapes {shapes}. Give it an "
                f"item for each set, or all {self.size} values in a row."
            )
        else:
            return [value] * count
        return [parts[i] for i in order_of(keys, self._keys, name) or range(count)]


def _data_sets(data: Any) -> tuple[str, dict[Any, Given]]:
    """A list is one array if its items are alike in their shape, their labels, their unit and in being complex."""
    if isinstance(data, Mapping):
        return "dict", {key: read(value, f"data[{key!r}]") for key, value in data.items()}
    if is_sequence(data) and not all(isinstance(item, int | float | complex | None) for item in data):
        items = [read(np.nan if item is None else item, f"data[{i}]") for i, item in enumerate(data)]
        forms = [
            (one.shape, [axis.labels for axis in one.axes or ()], text_of(one.unit), bool(one.ndim) and one.is_complex)
            for one in items
            if one.ndim or one.mask is None
        ]
        if any(form != forms[0] for form in forms):
            return "list", dict(enumerate(items))
    return "array", {None: read(data, "data")}
