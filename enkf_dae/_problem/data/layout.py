"""How a vector of fitted values divides into data sets, and into real and imaginary parts."""

import json
from typing import Any, NamedTuple

import numpy as np


class Part(NamedTuple):
    """The entries of one data set. Its `key` is None if there is only one array, and its place in a list."""

    key: Any
    entries: int
    ndim: int
    is_complex: bool


class Layout(NamedTuple):
    """`kind` is "array", "list" or "dict"."""

    kind: str
    parts: list[Part]

    @classmethod
    def read(cls, saved: list[Any]) -> "Layout":
        """Return the one that JSON gives back, which has turned each tuple into a list."""
        kind, parts = saved
        return cls(kind, [Part(tuple(key) if isinstance(key, list) else key, *rest) for key, *rest in parts])

    def saved(self) -> list[Any]:
        """Return it as plain data. A key that is no text, number or tuple of them becomes its text."""
        return json.loads(json.dumps(self, default=lambda key: key.item() if isinstance(key, np.generic) else str(key)))

    @property
    def is_plain(self) -> bool:
        return self.kind == "array" and not self.parts[0].is_complex

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([part.entries for part in self.parts])[:-1])

    def joined(self, arrays: list[np.ndarray]) -> Any:
        """Return an array for each part in the form of the data."""
        if self.kind == "dict":
            return {part.key: array for part, array in zip(self.parts, arrays, strict=True)}
        return arrays if self.kind == "list" else arrays[0]

    def values(self, stacked: np.ndarray) -> Any:
        pairs = zip(self.parts, self.split(stacked), strict=True)
        return self.joined([[1, 1j] @ array.reshape(2, -1) if part.is_complex else array for part, array in pairs])

    def places(self, index: np.ndarray) -> Any:
        pairs = zip(self.parts, self.split(index), strict=True)
        return self.joined([array[: part.entries // (1 + part.is_complex), : part.ndim] for part, array in pairs])

    def labels(self) -> dict[str, np.ndarray]:
        """Return the set and the part of each entry as text, where there are several."""
        found, counts = {}, [part.entries for part in self.parts]
        if self.kind != "array":
            found["set"] = np.repeat([str(part.key) for part in self.parts], counts)
        if any(part.is_complex for part in self.parts):
            halves = [["real", "imag"][: 1 + part.is_complex] for part in self.parts]
            found["part"] = np.concatenate([np.repeat(h, n // len(h)) for h, n in zip(halves, counts, strict=True)])
        return found
