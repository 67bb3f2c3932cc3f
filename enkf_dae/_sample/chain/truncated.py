"""The mean and the covariance of a standard Gaussian within a polyhedron, by expectation propagation."""

import numpy as np

from ..._basics import TINY, Array

#: A width that starts many orders too large shrinks by about half in each sweep.
_SWEEPS = 100
#: They end when the mean moves by less than this many standard deviations, which is ample for a proposal.
_SETTLED = 1e-2
#: From this many standard deviations outside, the truncated Gaussian is an exponential to all the digits that count.
_FAR = 100.0


def truncated_gaussian(shift: Array, normals: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the mean and R, with the covariance ``RᵀR``, of ``N(shift, I)`` where ``normals @ z + offsets ≤ 0``."""
    mean, root = shift.copy(), np.eye(len(shift))
    precisions, pulls = np.zeros((2, len(offsets)))
    for _ in range(_SWEEPS):
        moved = 0.0
        for k, normal in enumerate(normals):
            seen = root @ normal
            variance, centre = seen @ seen, normal @ mean + offsets[k]
            if not (variance > TINY and (rest := 1 / variance - precisions[k]) > 0):
                continue
            pull = centre / variance - pulls[k]
            new_centre, new_variance = _negative_part(pull / rest, 1 / np.sqrt(rest))
            precisions[k], pulls[k] = 1 / new_variance - rest, new_centre / new_variance - pull
            along = seen @ root / variance
            mean += (new_centre - centre) * along
            root += (np.sqrt(new_variance / variance) - 1) * np.outer(seen, along)
            moved = max(moved, abs(new_centre - centre) / np.sqrt(new_variance), abs(np.log(new_variance / variance)))
        if moved <= _SETTLED:
            break
    return mean, root


def _negative_part(mean: float, std: float) -> tuple[float, float]:
    """Return the mean and the variance of a Gaussian, given that it is negative."""
    from scipy.special import erfcx

    if (a := mean / std) > _FAR:
        return -std / a, (std / a) ** 2
    hazard = np.sqrt(2 / np.pi) / erfcx(a / np.sqrt(2))
    return mean - std * hazard, std**2 * (1 - hazard * (hazard - a))
