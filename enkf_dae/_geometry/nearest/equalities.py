"""Newton's method for ``x = target - P N(x)ᵀ ν`` with ``A(x) = 0``."""

from typing import NamedTuple

import numpy as np

from ..._basics import CLEAR, EPS, INDEPENDENT, Array
from ..._basics.algebra import along, combine, gram, solve_each
from ..active import ActiveRows
from ..newton import Correction, newton
from .secant import SecantHessians

#: Each step must be at most this share of the one before, which keeps the iteration with the nearby root.
CONTRACTION = 0.6
#: So does this: the least cosine between a normal at the start and at any iterate.
_ALIGNMENT = 0.8
#: A step has settled within this multiple of the rounding error that the gain causes, which is a rough estimate.
GAIN_MARGIN = 10
#: And within this multiple of the error in differenced normals, whose estimate is rougher still.
_BLUR_MARGIN = 1e2
#: A root on the way to another is near enough within this share of the distance to its target.
_ROUGH = 1e-2


class Roots(NamedTuple):
    """Members x (J, r); and for each set of multipliers, ν (n, m) and whether it is a root (n, 1)."""

    x: Array
    impulse: Array
    found: np.ndarray
    #: Whether a root is wanted to rounding error, and not only as the start for the next.
    is_final: np.ndarray | bool = True

    def with_roots(self, x: Array, impulse: Array, found: np.ndarray) -> "Roots":
        return Roots(np.where(found, x, self.x), np.where(found, impulse, self.impulse), self.found | found)


def newton_on(
    rows: ActiveRows, target: Array, factor: Array, start: Roots, curved: bool, secants: SecantHessians | None = None
) -> Roots:
    """Iterate the members that are not yet `found`. Those that fail come back as they started. Raises BadValue.

    Unless `curved`, the constraints' Hessians are left out, and a step needs only m×m solves. That
    converges where the constraints bend little over the step, and such a root is a local minimum.
    """
    impulse, minimum = start.impulse.copy(), start.found.copy()
    rounding, first = EPS * (np.abs(start.x).max() + rows.reach.max()), None
    rough = np.maximum(_ROUGH * _largest(target - start.x, len(impulse)), rounding)

    def correct(x: Array, moving: np.ndarray) -> Correction:
        nonlocal first
        rows.check_time()
        # Only the members that still move are evaluated.
        sets, step, gain = moving[:, 0], np.zeros_like(x), np.ones(moving.shape)
        own = np.broadcast_to(sets, len(x))
        values, normals = rows.evaluate(x[own])
        bending = None
        if curved:
            hessians = rows.hessians(x[own]) if secants is None else secants.at(own, x[own], normals)
            bending = (impulse[sets, :, None, None] * hessians).sum(axis=1)
        if first is None:
            first = np.zeros((len(x), *normals.shape[1:]))
            first[own] = normals
        update = _step(rows, values, normals, bending, (target - x)[own], factor)
        step[own], impulse[sets], minimum[sets], gain[sets] = update
        # Differenced normals put a floor under the steps, in proportion to the distance projected.
        floor = rounding * (CLEAR + GAIN_MARGIN * gain) + _BLUR_MARGIN * rows.blur.max() * np.abs(target - x).max()
        size = _largest(step, len(sets))
        size[sets] = np.where(_aligned(rows, first[own], normals), size[sets], np.nan)
        return Correction(x + step, size, np.where(start.is_final, rounding, rough), floor)

    x, settled = newton(correct, start.x, ~start.found, contraction=CONTRACTION)
    if secants is not None:
        secants.forget(~(settled & minimum)[:, 0])
    return start.with_roots(x, impulse, settled & minimum)


def _step(
    rows: ActiveRows, values: Array, normals: Array, bending: Array | None, free: Array, factor: Array
) -> tuple[Array, Array, np.ndarray, Array]:
    """Return the step, the new ν, whether it is at a minimum, and how much the step amplifies rounding errors."""
    responses = (normals.reshape(-1, free.shape[1]) @ factor.T @ factor).reshape(normals.shape)
    if bending is not None:
        softening, negatives = _softening(bending, factor)
        responses, free = responses @ softening, (free[:, None] @ softening)[:, 0]
    schur = rows.gather(gram(normals, responses))
    impulse = solve_each(schur, rows.gather(values + along(normals, free)))
    minimum = (
        np.full(len(impulse), True) if bending is None else _is_minimum(schur, np.broadcast_to(negatives, len(free)))
    )
    # A thin ensemble moves far along the constraints to make up a small distance across them.
    unit = combine(solve_each(schur, rows.gather(np.linalg.norm(normals, axis=2))), responses)
    gain = np.minimum(_largest(unit, len(impulse)), 1 / INDEPENDENT)
    return free - combine(impulse, responses), impulse, minimum[:, None], gain


def _largest(moves: Array, sets: int) -> Array:
    return np.abs(moves).reshape(sets, -1).max(axis=1, keepdims=True)


def _aligned(rows: ActiveRows, first: Array, normals: Array) -> np.ndarray:
    overlap, before, after = (
        rows.gather(np.vecdot(*pair)) for pair in ((first, normals), (first,) * 2, (normals,) * 2)
    )
    return np.asarray((overlap >= _ALIGNMENT * np.sqrt(before * after)).all(axis=1, keepdims=True))


def _softening(bending: Array, factor: Array) -> tuple[Array, np.ndarray]:
    """Return ``(I + bending P)⁻¹`` for rows, and how many directions `bending` makes unstable."""
    sizes, axes = np.linalg.eigh(_finite(factor @ bending @ factor.T))
    axes = axes.mT @ factor
    inverse = np.eye(factor.shape[1]) - bending @ axes.mT @ (axes / (1 + sizes)[:, :, None])
    return inverse, (sizes < -1).sum(axis=1)


def _is_minimum(schur: Array, negatives: np.ndarray) -> np.ndarray:
    """Apply the second-order test: the constraints must block every unstable direction."""
    blocked = (np.linalg.eigvalsh(_finite(schur + schur.mT)) < 0).sum(axis=1)
    return np.asarray(blocked == negatives.reshape(len(schur), -1).sum(axis=1))


def _finite(matrices: Array) -> Array:
    """Keep one member's overflow from failing the whole decomposition. Its step is not finite anyway."""
    return np.nan_to_num(matrices, posinf=0.0, neginf=0.0)
