"""Whether the draws suffice."""

import warnings

import numpy as np

from ..._basics import CLEAR, ROUNDING, Array, Caveat, Code, named

#: The effective size from which the diagnostics themselves can be trusted (Vehtari and others, 2021).
_ENOUGH = 400
#: Their limit on R-hat is this for a few chains.
_R_HAT = 1.01
#: Chains that have mixed exceed one by about their number over the effective size, so many get this much in all.
_R_HAT_OF_MANY = 1.03
#: The tails are judged at the ends of the usual interval.
_TAILS = (0.025, 0.975)
#: Split halves need this many draws each for a variance.
_LEAST_DRAWS = 4


def effective_sizes(chains: Array) -> tuple[Array, Array]:
    """Return the effective size and R-hat (n,) of each quantity in (chain, draw, n). One that is constant is exact."""
    from arviz_stats.base import array_stats

    count, length, size = chains.shape
    sizes, r_hats = np.zeros(size), np.full(size, np.inf)
    if length >= 2 * _LEAST_DRAWS:
        flat = chains.reshape(-1, size)
        varies = np.ptp(flat, axis=0) > CLEAR * ROUNDING * np.abs(flat).max(axis=0)
        series = np.moveaxis(chains[:, :, varies], 2, 0)
        if varies.any():
            sizes[:], r_hats[:] = count * length, 1.0
            with warnings.catch_warnings(action="ignore"):
                bulk, tail = array_stats.ess(series), array_stats.ess(series, method="tail", prob=_TAILS)
                sizes[varies] = np.nan_to_num(np.minimum(bulk, tail))
                r_hats[varies] = np.nan_to_num(array_stats.rhat(series), nan=np.inf, posinf=np.inf)
    return sizes, r_hats


def mixing_caveats(names: tuple[str, ...] | None, sizes: Array, r_hats: Array, count: int, draws: int) -> list[Caveat]:
    limit = min(_R_HAT + count / (2 * _ENOUGH), _R_HAT_OF_MANY)
    if not (short := (sizes < _ENOUGH) | (r_hats > limit)).any():
        return []
    needed = 2 * draws * max(_ENOUGH / max(sizes.min(), 1.0), 1.0)
    text = (
        f"The draws do not suffice for {named(names, short)}: the least effective size is {sizes.min():.0f} and should "
        f"be {_ENOUGH}, and the largest R-hat is {r_hats.max():.3f} and should be at most {limit:.3f}. "
        f"Try draws={float(f'{max(needed, 4 * _ENOUGH):.1g}'):.0f}."
    )
    return [Caveat(Code.NOT_CONVERGED, text)]
