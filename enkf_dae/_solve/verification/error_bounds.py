"""Bound a run's error by its difference from a coarser run."""

from typing import Any, NamedTuple

import numpy as np

from ..._basics import MEMBER_ROUNDING, TINY, Array
from ..._basics.run_checks import SMALLEST_RTOL
from ..._results.solution import Solution, bounds_of, notes_of

#: No error is measured against less than this share of the initial spread, as no local tolerance is.
_SMALL = 1e-3
#: A relative error in the members reaches the multipliers enlarged by about this factor, or more.
_MULTIPLIER_GAIN = 10.0
#: The margin on the estimate of `_thinness`, which is made from the last state alone.
_SIDEWAYS = 3.0
#: Over a hundredfold tolerance, even a method of order 25 takes this many times as many steps.
_RESPONSE = 1.2
UNRESPONSIVE = "{} took hardly more steps for a hundredfold tighter tolerance, so it has shown no control of its error."


class Margins(NamedTuple):
    """How a difference becomes a bound.

    Attributes
    ----------
    factor : float
        The multiple of each entry's own difference.
    shared : float
        The share of the largest relative difference that every entry gets, since its own may vanish by chance.
    overshoot : float
        A run's error may be this multiple of its tolerance, while a coarser one that is held to the same steps agrees.
    """

    factor: float
    shared: float
    overshoot: float = 0.0


#: The finer run's error is about a hundredth of the difference.
ADAPTIVE = Margins(1.5, 0.05, 5.0)
#: On a flow without kinks, the errors of DOP853 have stayed below half its tolerance.
SMOOTH_DOP853 = ADAPTIVE._replace(overshoot=1.5)
#: After halving the step of a first-order method, it is equal to it.
_FIRST_ORDER = Margins(2.5, 0.5)
#: Only this share of an observed order is relied on, since the next halving may gain less.
_TRUSTED_ORDER = 2 / 3


def halving_margins(gain: float) -> Margins:
    """Return those for a method whose error falls by the factor `gain` when its step is halved."""
    left = 1 / (max(gain**_TRUSTED_ORDER, 2.0) - 1)
    return Margins(_FIRST_ORDER.factor * left, _FIRST_ORDER.shared * left)


class Bounds(NamedTuple):
    """Those on the members (n, d) and on each kind of multiplier, and the part (n, d) that no tolerance lowers."""

    error: Array
    multiplier_errors: dict[str, Any]
    irreducible: Array


def responds(fine: Solution, coarse: Solution) -> bool:
    """Tell whether a method took clearly more steps for a tighter tolerance. One that does not has shown no control."""
    return refinement_of(fine, coarse) >= _RESPONSE


def refinement_of(fine: Solution, coarse: Solution) -> float:
    """Return how many times as many steps the finer run took."""
    return (len(fine.history.t) - 1) / max(len(coarse.history.t) - 1, 1)


def yardsticks(run: Solution, start: Array) -> Array:
    """Return the size (n, d) that each unknown's error goes with: its own, or its journey if that is shorter."""
    size = np.abs(run.ensemble).max(axis=1) + run.ensemble.std(axis=1)
    return np.minimum(size, start.std(axis=0) + np.abs(run.ensemble - start).max(axis=1))


def relative_gap(fine: Solution, coarse: Solution, start: Array) -> float:
    """Return the largest difference of two runs in `yardsticks`, beyond rounding."""
    gaps = np.abs(fine.ensemble - coarse.ensemble).max(axis=1) - _rounding(fine, start)
    return float((gaps / np.maximum(yardsticks(fine, start), TINY)).max(initial=0.0))


def bounds(
    fine: Solution, coarse: Solution, start: Array, margins: Margins, rtol: float = 0.0, atol: Array | float = 0.0
) -> Bounds:
    """Return bounds on the errors of `fine`. They exceed its own tolerances, in case the coarser run was lucky."""
    rtol, atol = margins.overshoot * rtol, margins.overshoot * atol
    notes, moved = notes_of(fine), (fine.t > 0)[:, None]
    gaps, units = np.abs(fine.ensemble - coarse.ensemble).max(axis=1), yardsticks(fine, start)
    # An unknown that ends at zero has no size, and its relative error says nothing about the others'.
    floored = np.maximum(units, _SMALL * start.std(axis=0)) + TINY
    level = max(margins.shared * float((gaps / floored).max()), rtol)
    least = rtol + (atol / floored).max(axis=1, keepdims=True)
    irreducible = _rounding(fine, start) + _thinness(fine, start) + moved * 2 * np.array(notes.unseen or 0.0)
    error = np.maximum(margins.factor * gaps, moved * np.maximum(level * floored, atol)) + irreducible
    share = _MULTIPLIER_GAIN * max(notes.uncertainty, MEMBER_ROUNDING)
    share += moved * _MULTIPLIER_GAIN * (irreducible / floored).max(axis=1, keepdims=True)
    # A stiff flow enlarges errors far more. The two runs show by how much, and the members' bound gets the same gain.
    seen = ((gaps + irreducible) / floored).max(axis=1, keepdims=True)
    gain = np.maximum(
        margins.factor, np.nan_to_num((error / floored).max(axis=1, keepdims=True) / np.maximum(seen, TINY))
    )
    multiplier_errors = {}
    for name, (forces, sizes) in _multiplier_gaps(fine, coarse, start).items():
        shared = margins.shared * np.minimum(forces / np.maximum(sizes, TINY), 1.0).max(initial=0.0)
        bound = gain * forces + (moved * np.maximum(shared, _MULTIPLIER_GAIN * least) + share) * sizes
        multiplier_errors[name] = bound + np.inf if notes.flattened else bound
    if notes.flattened:
        # Both runs follow the same wrong path. Only one that ends at an optimum is known again there.
        error = np.where(moved & ~((fine.t == fine.t[-1]) & fine.converged)[:, None], np.inf, error)
    return Bounds(
        error, multiplier_errors, np.where(np.isinf(error), np.inf, irreducible + moved * SMALLEST_RTOL * floored)
    )


def _multiplier_gaps(fine: Solution, coarse: Solution, start: Array) -> dict[str, tuple[Array, Array]]:
    """Return the runs' differences in each kind of multiplier, and its sizes, by the name of its bound."""
    found = {}
    for kind in ("", "inequality_", *(() if bounds_of(fine) is None else ("bound_",))):
        ours, theirs = (getattr(run, f"{kind}multipliers") for run in (fine, coarse))
        sizes = np.abs(ours).max(axis=1)
        # One that has just begun to act is small, but has the error of those that act fully.
        if kind == "bound_":
            spread = start.std(axis=0)
            scale = np.divide(1, spread, out=np.zeros_like(spread), where=(spread > 0) & sizes.any(axis=0))
            sizes = (sizes * spread).max(axis=1, keepdims=True) * scale
        found[f"{kind}multiplier_error"] = np.abs(ours - theirs).max(axis=1), sizes
    return found


def tolerance(run: Solution, rtol: float, atol: Array | None) -> Array:
    """Return the error (n, d) that each unknown is allowed."""
    return rtol * np.abs(run.ensemble).max(axis=1) + (rtol * run.ensemble.std(axis=1) if atol is None else atol)


def _rounding(run: Solution, start: Array) -> Array:
    return MEMBER_ROUNDING * (np.abs(run.ensemble).max(axis=1) + start.std(axis=0))


def _thinness(run: Solution, start: Array) -> Array:
    """Return the error (d,) that both runs share where the ensemble is thin across a constraint.

    A member is brought back onto it along the covariance, so the rounding error of A(u) moves it much further sideways.
    """
    # Any other flow's metric is taken to keep the width of the start.
    lasting = 1.0 if run.options.get("dynamics") else run.options["inflation"]
    shape = run.options["inflation_std"] or start.std(axis=0)
    width = run.ensemble[-1].std(axis=0) + np.sqrt(lasting) * np.asarray(shape)
    return _SIDEWAYS * notes_of(run).uncertainty * width
