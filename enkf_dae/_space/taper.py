"""A taper for localisation."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._basics import Array, checks, require_memory


def gaspari_cohn(points: ArrayLike, cutoff: float, others: ArrayLike | None = None, *, sparse: bool = False) -> Any:
    """Return the taper of Gaspari and Cohn between points: one at no distance, falling smoothly to zero at `cutoff`.

    In up to three dimensions, that of points with themselves is positive semidefinite.

    Parameters
    ----------
    points : (d,) or (d, n) array
        The coordinates of the unknowns.
    cutoff : float
        The distance from which it is zero. That is twice the half-width, which some authors give.
    others : (K,) or (K, n) array, optional
        The coordinates of the data, for `localization`. The default is `points`, for `Localized`.
    sparse : bool, optional
        Return a SciPy sparse array, and never form the dense one.

    Returns
    -------
    (d, d) or (d, K) array
    """
    from scipy.spatial import KDTree

    first, cutoff = _coordinates(points, "points"), checks.number(cutoff, "cutoff")
    second = first if others is None else _coordinates(others, "others")
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"points have {first.shape[1]} coordinate(s) each, but others have {second.shape[1]}.")
    left, right, shape = KDTree(first), KDTree(second), (len(first), len(second))
    floats = 8.0 * left.count_neighbors(right, cutoff) + (not checks.flag(sparse, "sparse")) * shape[0] * shape[1]
    require_memory(floats, "The taper", "Use sparse=True, or a shorter cutoff.")
    pairs = left.sparse_distance_matrix(right, cutoff, output_type="ndarray")
    taper = csr_array((_profile(2 * pairs["v"] / cutoff), (pairs["i"], pairs["j"])), shape)
    return taper if sparse else taper.toarray()


def _profile(z: Array) -> Array:
    """The function of fifth order, on 0 ≤ z ≤ 2. Its outer piece is factored, so it stays positive."""
    outer = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1.0))
    return np.where(z <= 1, polyval(z, [1, 0, -5 / 3, 5 / 8, 1 / 2, -1 / 4]), outer)


def _coordinates(value: Any, name: str) -> Array:
    array = checks.finite_array(value, name)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must have a row of coordinates for each point, not shape {array.shape}.")
    return array.reshape(len(array), -1)
