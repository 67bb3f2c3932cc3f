"""The result of `sample`."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from .._basics import Array, Stats, calls, checks, name_of
from .._problem.data.layout import Layout
from .._problem.data.places import Places
from . import archive
from .parts import Prediction, laid_out, places_of
from .solution import SUCCESSES

FORMAT = "enkf_dae.samples"
_ARRAYS = {"samples": "nd", "outputs": "nK", "effective_size": "d", "r_hat": "d", "noise_scale": "n", "bounds": "2d"}
_DATA = {"data": "K", "noise_std": "K", "index": "Ka"}
_HEADER = {"status": str, "message": str, "warnings": list, "options": dict, "versions": dict}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Samples:
    """Draws from the posterior, with what is known of their quality.

    Attributes
    ----------
    samples : (n, d) array
        All feasible. Those of the chains take turns, so any leading part is a sample too.
    outputs : (n, K) array
        The model's at each, as one real vector without the missing data.
    effective_size : (d,) array or None
        The lesser of each unknown's bulk and tail effective size. It is None for the smoother, as are the next two.
    r_hat : (d,) array or None
        The rank-normalised split R-hat.
    converged : bool or None
        True only if those two suffice for every unknown, and nothing suggests an improper posterior.
    noise_scale : (n,) array or None
        With ``fit_noise=True``, draws of the factor on the stated noise.
    warnings : list of str
    status, message, stats, options, versions, names
        As in `Solution`.
    """

    samples: Array
    outputs: Array
    status: str
    message: str
    stats: Stats
    options: dict[str, Any]
    versions: dict[str, str]
    names: tuple[str, ...] | None = None
    warnings: list[str] = field(default_factory=list)
    effective_size: Array | None = None
    r_hat: Array | None = None
    converged: bool | None = None
    noise_scale: Array | None = None
    _bounds: Array | None = None
    #: The data, without the model's part.
    _observed: Prediction
    _layout: Layout | None = None
    #: What a run needs to go on: plain data, and arrays.
    _memory: tuple[dict[str, Any], dict[str, Array]] = field(default_factory=lambda: ({}, {}))

    @property
    def success(self) -> bool:
        """Whether the run ended as asked. For whether the draws suffice, see `converged`."""
        return self.status in SUCCESSES

    @property
    def mean(self) -> Array:
        """That of the samples, (d,). It is off a curved constraint."""
        return self._drawn().mean(axis=0)

    @property
    def std(self) -> Array:
        """Their standard deviation, (d,)."""
        return self._drawn().std(axis=0)

    @property
    def chains(self) -> Array:
        """The samples as (chain, draw, d), without a last step that only some chains have."""
        return by_chain(self.samples, self.options.get("chains", 1))

    @property
    def prediction(self) -> Prediction:
        """The data, and the mean and the 95% interval of the model's outputs, in the form of the data."""
        return self.predict()

    def interval(self, fun: Callable[[Array], Any] | None = None, level: float = 0.95) -> Array:
        """Return the lower and the upper end of the central interval: (2, d) for the unknowns, or (2, ...) for `fun`.

        `fun` takes one sample (d,), and returns a number or an array.
        """
        checks.function(fun, "fun")
        values = self._drawn()
        if fun is not None:
            given = (calls.call_on(fun, "fun", j, u) for j, u in enumerate(values))
            values = checks.finite_array(
                [checks.finite_array(v, "The value of fun") for v in given], "The values of fun"
            )
        return _ends(values, level)

    def predict(self, level: float = 0.95) -> Prediction:
        """Return the mean and the central interval of the model's outputs. A new datum would add its noise to that."""
        self._drawn()
        known, (low, high) = self._observed, _ends(self.outputs, level)
        noise = known.noise_std * (1.0 if self.noise_scale is None else np.median(self.noise_scale))
        return laid_out(
            replace(known, mean=self.outputs.mean(axis=0), low=low, high=high, noise_std=noise), self._layout
        )

    def to_dict(self) -> dict[str, Array]:
        """Return each unknown's (chain, draw) array by name, as in ``arviz.convert_to_dataset(post.to_dict())``."""
        found = {name_of(self.names, i): chains for i, chains in enumerate(np.moveaxis(self.chains, 2, 0))}
        if self.noise_scale is not None:
            found["noise_scale"] = by_chain(self.noise_scale, len(self.chains))
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to `path`, atomically, as an .npz file that `load` reads."""
        header = {name: getattr(self, name) for name in (*_HEADER, "names", "converged")}
        header |= {"stats": asdict(self.stats), "memory": self._memory[0]}
        header |= {"layout": None if self._layout is None else self._layout.saved(), "format": FORMAT}
        arrays = {name: getattr(self, "_bounds" if name == "bounds" else name) for name in _ARRAYS}
        arrays |= {name: getattr(self._observed, name) for name in _DATA}
        arrays |= {f"memory_{name}": value for name, value in self._memory[1].items()}
        if (places := places_of(self._observed)) is not None:
            header, arrays = header | places.entries()[0], arrays | places.entries()[1]
        archive.write(path, header, {name: np.asarray(v, float) for name, v in arrays.items() if v is not None})

    def __repr__(self) -> str:
        count, size = self.samples.shape
        return (
            f"Samples(converged={self.converged}, {len(self.warnings)} warnings, status={self.status!r}, "
            f"{count} draws of {size} unknowns, {self.stats.forward_evaluations} model runs)"
        )

    def _drawn(self) -> Array:
        if not len(self.samples):
            raise ValueError(f"There are no samples. {self.message}")
        return self.samples


def by_chain(values: Array, count: int) -> Array:
    return values[: len(values) // count * count].reshape(len(values) // count, count, *values.shape[1:]).swapaxes(0, 1)


def memory_of(samples: Samples) -> tuple[dict[str, Any], dict[str, Array]]:
    return samples._memory


def sample_bounds(samples: Samples) -> Array | None:
    return samples._bounds


def read_samples(path: str | os.PathLike[str]) -> Samples | None:
    """Return what `Samples.save` wrote, or None if the file is of another kind. Raises ValueError."""
    if (found := archive.read_kind(path, FORMAT)) is None:
        return None
    header, arrays = found
    try:
        sizes = {"2": 2}
        for name, axes in (_ARRAYS | _DATA).items():
            if name in arrays or name in ("samples", "outputs", *_DATA):
                shape = arrays[name].shape
                if shape != tuple(sizes.setdefault(*pair) for pair in zip(axes, shape, strict=True)):
                    raise ValueError(f"{name} has shape {shape}")
        for name, kind in _HEADER.items():
            if not isinstance(header[name], kind):
                raise TypeError(f"{name} in the header")
        data, noise, index = (arrays[name] for name in _DATA)
        memory = {name.removeprefix("memory_"): v for name, v in arrays.items() if name.startswith("memory_")}
        saved: dict[str, Any] = {"_bounds" if name == "bounds" else name: arrays.get(name) for name in _ARRAYS}
        return Samples(
            **{name: header[name] for name in (*_HEADER, "converged")},
            **saved,
            names=header["names"] and tuple(header["names"]),
            stats=Stats(**{name: count for name, count in header["stats"].items() if name in vars(Stats())}),
            _observed=Prediction(data, None, None, None, noise, index, _places=Places.read(header, arrays)),
            _layout=header["layout"] and Layout.read(header["layout"]),
            _memory=(header["memory"], memory),
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None


def _ends(values: Array, level: Any) -> Array:
    if not (level := checks.number(level, "level")) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level:g}.")
    return np.asarray(np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0))
