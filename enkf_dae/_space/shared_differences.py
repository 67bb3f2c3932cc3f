"""Differences for members that are near each other.

A stencil of low order has nearly the same truncation error at all of them. So one member takes the full stencil, and
the others a cheaper one, less its error at the first. The nearer they are, the lower its order can be; and members that
have merged take none.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._basics import CLEAR, EPS, TINY, Array, BadValue
from .differences import FIRST_STEP, Batched, is_smooth, kept_within, slopes
from .frame import Frame

#: A member whose function bends this many times as much as the first one's is not near it.
_BENDS_MORE = 10.0


class Allowance(NamedTuple):
    """The relative errors that slopes may have: the smooth one from truncation, and the rough one from rounding."""

    truncation: float
    rounding: float


def shared_slopes(frame: Frame, fun: Batched, u: Array, allowance: Allowance) -> Array:
    """Return the same as `slopes`, with further errors within the `allowance`."""
    axes, mixing = frame.aligned or (frame, None)
    # A step that is shortened, or a value that is not finite, calls for each member's own stencil.
    with suppress(BadValue):
        found = _corrected(axes, kept_within(frame, fun), u, allowance)
        if found is not None:
            return np.ascontiguousarray(
                found.transpose(1, 2, 0) if mixing is None else found.transpose(1, 2, 0) @ mixing.T
            )
    return slopes(frame, fun, u)


def _corrected(frame: Frame, fun: Batched, u: Array, allowance: Allowance) -> Array | None:
    """Return the slopes (r, J, p), or None."""
    lengths = frame.lengths(u[:1])[0]
    h = FIRST_STEP * frame.step_share * lengths[:, None, None]
    moves, centre = h * frame.axes(slice(None))[:, None], fun(u[None])
    ahead, behind, far_ahead, far_behind = np.split(
        fun(u[:1] + np.concatenate([moves, -moves, 2 * moves, -2 * moves])), 4
    )
    near, far, even = ahead - behind, far_ahead - far_behind, ahead + behind - 2 * centre[:, :1]
    full = (8 * near - far) / 12
    sizes = np.abs(full).max(axis=(0, 1)) + TINY
    if not is_smooth(near, far, ahead + behind - far_ahead - far_behind, ahead, h):
        return None
    # The errors of the central and of the forward difference, as shares of the slopes. The second also tells, in steps,
    # the distance over which the slopes change.
    central, forward = ((np.abs(error) / sizes).max() for error in (near / 2 - full, even / 2))
    steps = np.linalg.norm(
        np.linalg.lstsq(moves[:, 0].T / frame.spread[:, None], ((u - u[0]) / frame.spread).T)[0], axis=0
    ).max()
    apart = steps * max(2 * forward, np.sqrt(6 * central), FIRST_STEP) + TINY
    if apart <= min(allowance):
        return np.broadcast_to(full / h, (len(h), len(u), full.shape[2]))
    rounding = EPS * np.linalg.norm(np.abs(centre).max(axis=(0, 1))) / np.linalg.norm(sizes)
    # Each stencil is shortened until its truncation is allowed, and will do if its rounding then is too.
    share = min(allowance.truncation / (apart * max(forward, FIRST_STEP)), 1.0)
    if rounding <= share * allowance.rounding:
        changes = (fun(u + share * moves) - centre) / share
        return np.asarray((changes - changes[:, :1] + full) / h)
    share = min(np.sqrt(allowance.truncation / (apart * max(central, FIRST_STEP**2 / 6))), 1.0)
    if rounding > share * allowance.rounding and share < 1:
        return None
    each_ahead, each_behind = np.split(fun(u + share * np.concatenate([moves, -moves])), 2)
    changes, bends = (each_ahead - each_behind) / (2 * share), np.abs(each_ahead + each_behind - 2 * centre) / share
    if (
        bends.max(axis=0)
        > _BENDS_MORE * share * max(forward, FIRST_STEP) * np.maximum(sizes, np.abs(changes).max(axis=0))
        + CLEAR * EPS * np.abs(centre[0]) / share
    ).any():
        return None
    return np.asarray((changes - changes[:, :1] + full) / h)
