"""Central finite differences along the axes of a frame."""

from collections.abc import Callable

import numpy as np

from .._basics import EPS, TINY, Array, BadValue
from .frame import Frame

#: Maps a stack of whole ensembles (n, J, d) to values (n, J, p).
Batched = Callable[[Array], Array]

#: The relative step that balances rounding against truncation, for first derivatives of fourth order.
FIRST_STEP = 5e-4
#: The same for second derivatives of second order.
_SECOND_STEP = 2e-4
#: The values that a first derivative costs along each axis.
STENCIL = 4
#: A step is too long if the stencil's two second-order estimates differ by this share of the largest slope.
_ROUGH = 1e-4
#: Such a step is divided by this.
_SHORTER = 8
#: After this many divisions, rounding would take over.
_REFINEMENTS = 6
#: The weight at which a slope that changes by a tenth within one step counts as such a difference.
_BEND = 40 * _ROUGH
#: Noise in the values reaches that difference multiplied by the stencil's weights, with room to spare.
_NOISE_GAIN = 300
#: The size of one batch of displaced ensembles, which keeps it near 16 MB.
_BATCH_FLOATS = 2_000_000


def slopes(frame: Frame, fun: Batched, u: Array, step: float = FIRST_STEP, error: Array | float = 0.0) -> Array:
    """Return the central differences (J, p, r) of `fun` along every axis, of fourth order.

    Second order would cost half as much, but its rounding noise is a hundred times larger, and on
    an ill-conditioned problem that noise stalls the integrator's error control. A step is shortened
    where the function bends within it, or is not defined at its end. `error` is that of the values,
    from rounding where terms cancel, or infinite if the step has been fitted to an evaluation error.
    """
    (frame, mixing), fun = frame.aligned or (frame, None), kept_within(frame, fun)
    result = np.ascontiguousarray(_refined(frame, fun, u, step, error)[0].transpose(1, 2, 0))
    return result if mixing is None else result @ mixing.T


def curvatures(frame: Frame, fun: Batched, u: Array, error: Array | float = 0.0, weights: Array | None = None) -> Array:
    """Return the second differences (J, p, r, r) of `fun`, from r(r + 1) values beyond its slopes'.

    With `weights` (J, p), each member's values are summed with them first, and p is one.
    """
    (frame, mixing), fun = frame.aligned or (frame, None), kept_within(frame, fun)
    result = _second_differences(frame, fun, u, error, weights)
    return result if mixing is None else mixing @ result @ mixing.T


def kept_within(frame: Frame, fun: Batched) -> Batched:
    return fun if frame.box is None else frame.box.extend(fun)


def _refined(frame: Frame, fun: Batched, u: Array, step: float, error: Array | float) -> tuple[Array, Array]:
    """Return the slopes (r, J, p), and the share (r, J, 1) of the usual step that they needed."""
    h = usual = step * frame.step_share * frame.lengths(u).T[:, :, None]
    for retries_left in range(_REFINEMENTS, -1, -1):
        try:
            best, gaps = _first_differences(frame, fun, u, h, error)
            break
        except BadValue:
            if not retries_left:
                raise
            h = h / _SHORTER
    # A value that is rough along one axis is refined along all, since a gentle axis can hide the same fault.
    needed, rough = h, np.asarray(~(gaps <= _ROUGH).all(axis=0))
    for _ in range(_REFINEMENTS):
        if not rough.any():
            break
        h = np.where(rough.any(axis=1, keepdims=True), h / _SHORTER, h)
        finer, gaps = _first_differences(frame, fun, u, h, 0.0)
        # Noise never converges, so it never replaces the first estimate.
        converged = rough & (gaps <= _ROUGH).all(axis=0) & finer.any(axis=0)
        best, rough = np.where(converged, finer, best), rough & ~converged
        needed = np.where(converged.any(axis=1, keepdims=True), h, needed)
    return best, needed / usual


def _first_differences(frame: Frame, fun: Batched, u: Array, h: Array, error: Array | float) -> tuple[Array, Array]:
    """Return the slopes (r, J, p) for the steps h, and the relative gap between their two estimates."""
    width = max(1, _BATCH_FLOATS // (STENCIL * u.size))
    parts = []
    for start in range(0, frame.rank, width):
        which = slice(start, start + width)
        moves = h[which] * frame.axes(which)[:, None]
        ahead, behind = _both_sides(fun, u, np.concatenate([moves, 2 * moves]))
        near, far = np.split(ahead - behind, 2)
        gap = _gap(near, far, np.subtract(*np.split(ahead + behind, 2)), ahead[: len(near)], error)
        parts.append(np.stack([8 * near - far, gap]) / (12 * h[which]))
    result, gaps = np.concatenate(parts, axis=1)
    return result, gaps / np.fmax.reduce(np.abs(result), axis=(0, 1), initial=TINY)


def _gap(near: Array, far: Array, even: Array, values: Array, error: Array | float) -> Array:
    """The odd part's estimates can agree by chance at a long step, but the even part is then large."""
    gap = np.maximum(3 * np.abs(2 * near - far), _BEND * np.abs(even))
    return np.asarray(np.maximum(gap - _NOISE_GAIN * (error + EPS * np.abs(values)), 0.0))


def is_smooth(near: Array, far: Array, even: Array, values: Array, h: Array) -> bool:
    """Tell from a stencil's odd and even differences whether its step can stay as it is."""
    sizes = np.abs((8 * near - far) / h).max(axis=(0, 1))
    return bool((_gap(near, far, even, values, 0.0) / h <= _ROUGH * sizes).all())


def _second_differences(frame: Frame, fun: Batched, u: Array, error: Array | float, weights: Array | None) -> Array:
    h = _SECOND_STEP * frame.lengths(u, least=1.0).T[:, :, None] * _refined(frame, fun, u, FIRST_STEP, error)[1]
    moves = h * frame.axes(slice(None))[:, None]
    summed = fun if weights is None else lambda stack: np.vecdot(fun(stack), weights)[:, :, None]
    twice_centre = 2 * summed(u[None])
    bends = np.add(*_both_sides(summed, u, moves)) - twice_centre
    result = np.empty((frame.rank, *bends.shape))
    for i in range(frame.rank):
        result[i, i] = bends[i] / h[i] ** 2
        if i:
            mixed = np.add(*_both_sides(summed, u, moves[:i] + moves[i])) - twice_centre
            result[i, :i] = result[:i, i] = (mixed - bends[:i] - bends[i]) / (2 * h[:i] * h[i])
    return result.transpose(2, 3, 0, 1)


def _both_sides(fun: Batched, u: Array, moves: Array) -> tuple[Array, Array]:
    values = fun(np.concatenate([u + moves, u - moves]))
    return values[: len(moves)], values[len(moves) :]
