"""What a solution holds beside its arrays: the history, the prediction and internal notes."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._basics import Array, Caveat, Code
from .._problem.data.layout import Layout
from .._problem.data.places import Places

#: The fields that only a problem with inequalities or bounds has a use for.
INEQUALITY_HISTORY = ("inequality_multiplier_max", "bound_multiplier_max", "active_inequalities")
#: The default of an array that is zero unless it is given.
ZEROS: Any = None
#: A file that has its caveats as bare sentences gets their codes by these words.
_CODES = {
    "The budget is too small": Code.BUDGET_TOO_SMALL,
    "The callback returned": Code.CALLBACK_VALUE,
    "has no interpolant": Code.COARSE_INTERPOLANT,
    "was taken as flat": Code.FLATTENED,
    "does not name rtol": Code.NO_ERROR_CONTROL,
    "approaches the projected flow": Code.PROJECTED_FLOW,
    "could not be honoured": Code.TOLERANCE_NOT_MET,
}


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """One row for the start and one for each step, accurate to the integrator's tolerance.

    Attributes
    ----------
    t : (s,) array
    misfit : (s,) array
        The mean over members of ``‖G(u_j) - y‖²``, not weighted by the noise.
    spread : (s,) array
        The mean over members of ``‖u_j - mean‖²``.
    drift : (s,) array
        The largest ``|A(u_j)|`` before projection, or ``|mean of A(u_j)|`` if the members share their
        multipliers. With inequalities and a method that follows the flow, also the most by which one fails.
    constraint_at_mean, multiplier_min, multiplier_max : (s, m) array
    multiplier_spread : (s,) array
        The mean over members of ``‖λ_j - mean λ‖²``.
    inequality_multiplier_max : (s, p) array
    bound_multiplier_max : (s,) array
        The largest in size, over members and unknowns.
    active_inequalities : (s,) array
        The mean over members of the number of inequality rows and bounds that have a positive multiplier.
    """

    t: Array
    misfit: Array
    spread: Array
    drift: Array
    constraint_at_mean: Array
    multiplier_min: Array
    multiplier_max: Array
    multiplier_spread: Array
    inequality_multiplier_max: Array = ZEROS
    bound_multiplier_max: Array = ZEROS
    active_inequalities: Array = ZEROS

    def __post_init__(self) -> None:
        rows = len(self.t)
        fill_with_zeros(self, dict(zip(INEQUALITY_HISTORY, [(rows, 0), (rows,), (rows,)], strict=True)))

    def __repr__(self) -> str:
        return f"History({len(self.t)} rows of {', '.join(vars(self))})"


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The data, and the model's output over the last ensemble.

    With several data sets, each attribute is a list or a dict as the data were. For complex data each array but `index`
    is complex, and its two parts belong to those of the data.

    Attributes
    ----------
    data : (K,) array
        The observations.
    mean : (K,) array
        The mean of ``G(u_j)`` over the members.
    low, high : (K,) array
        The least and the greatest; or for `Samples`, the ends of the interval.
    noise_std : (K,) array
        The standard deviation of each datum. It is None in a file that does not record it, as is `index`.
    index : (K, ndim) array
        Where each stands in the data as they were given. Missing data are left out.
    """

    data: Any
    mean: Any
    low: Any
    high: Any
    noise_std: Any = None
    index: Any = None
    #: For data that are not one real array: the same as real vectors, and how those divide.
    _stacked: "tuple[Prediction, Layout] | None" = field(default=None, kw_only=True)
    _places: Places | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.index is not None and self._stacked is None:
            object.__setattr__(self, "index", np.asarray(self.index, int))


PREDICTION_ARRAYS = ("data", "mean", "low", "high", "noise_std", "index")


def laid_out(stacked: Prediction, layout: Layout | None) -> Prediction:
    """Return a prediction of real vectors in the form of the data."""
    if layout is None or layout.is_plain:
        return stacked
    values = [layout.values(getattr(stacked, name)) for name in PREDICTION_ARRAYS[:-1]]
    return Prediction(*values, layout.places(stacked.index), _stacked=(stacked, layout))  # type: ignore[misc]


def places_of(stacked: Prediction) -> Places | None:
    return stacked._places


def stacked_of(prediction: Prediction) -> tuple[Prediction, Layout | None]:
    """Undo `laid_out`."""
    return prediction._stacked or (prediction, None)


@dataclass(frozen=True)
class Notes:
    """What a later part of the same run, or its verification, needs to know of a solution.

    Attributes
    ----------
    caveats : list of Caveat
    unseen : list of float or None
        For members that were held at an optimum, how far each unknown may be from it.
    flattened : bool
        Whether a curved constraint was taken as flat.
    uncertainty : float
        The relative error that rounding leaves in the last multipliers.
    memory : dict
        What the method needs to go on.
    """

    caveats: list[Caveat] = field(default_factory=list)
    unseen: list[float] | None = None
    flattened: bool = False
    uncertainty: float = 0.0
    memory: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, saved: dict[str, Any]) -> "Notes":
        """Return those of a file's header."""
        texts = dict.fromkeys([*saved.get("loud", []), *saved.get("lasting", [])])
        coded = [
            (next((code for words, code in _CODES.items() if words in text), Code.UNVERIFIED), text) for text in texts
        ]
        known = {name: value for name, value in saved.items() if name in vars(cls())}
        return replace(cls(**known), caveats=[Caveat(*entry) for entry in saved.get("caveats", coded)])


class Posterior(NamedTuple):
    """The covariance ``factor.T @ factor``, except for the unknowns (d,) that are `undetermined` to first order."""

    factor: Array
    undetermined: np.ndarray
    chi_square: float
    degrees_of_freedom: int


def fill_with_zeros(frozen: Any, shapes: dict[str, Any]) -> None:
    """Set the fields that were not given to zeros, which take no memory."""
    for name, shape in shapes.items():
        if getattr(frozen, name) is None:
            object.__setattr__(frozen, name, np.broadcast_to(0.0, shape))
