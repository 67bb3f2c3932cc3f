"""The implicit half of the discrete schemes: ``x = target - P N(x)ᵀ ν`` with ``A(x) = 0``.

With ``P = RᵀR`` and ``x = target + w R``, this is the feasible point nearest to the target in ‖w‖.
The root returned is the one that continues from ν = 0 as the target leaves the constraint set.
"""

from __future__ import annotations

import numpy as np

from .._problem.calls import BadValue
from .._problem.checks import EPS, Array
from .._problem.rows import QuadraticRow, along, combine, gram, solve_each
from .active import ActiveRows

Root = tuple[Array, Array]

_SECULAR_STEPS, _NEWTON_STEPS = 100, 30
_SMALLEST_STRIDE = 2.0**-12


def nearest_feasible(rows: ActiveRows, origin: Array, target: Array, factor: Array) -> Root | None:
    """Return the new members and ν, or None if a member has no root. `origin` is feasible."""
    if not rows.count:
        return target, np.zeros((len(target), 0))
    if rows.quadratic is not None:
        return _on_quadric(rows, rows.quadratic, target, factor)
    root = _newton(rows, target, factor, origin, None)
    return _continued(rows, origin, target, factor) if root is None else root


def _on_quadric(rows: ActiveRows, quadric: QuadraticRow, target: Array, factor: Array) -> Root | None:
    """One eigendecomposition, shared by all members, leaves each a scalar equation in ν."""
    bends, axes = np.linalg.eigh(quadric.bend(factor) @ factor.T)
    axes = axes.T @ factor
    values, normals = quadric.evaluate(target)
    slopes = normals[:, 0] @ axes.T
    nu = _secular_root(rows.gather(values)[:, 0], rows.gather(slopes**2), bends)
    if nu is None:
        return None
    nu = nu[:, None]
    return target - (nu * slopes / (1 + nu * bends)) @ axes, nu


def _secular_root(values: Array, weights: Array, bends: Array) -> Array | None:
    """Solve ``value = Σ weight ν (1 + ν bend / 2) / (1 + ν bend)²`` between the poles next to zero.

    The right side rises there, so Newton's method with a bracket finds the only root.
    """
    low = np.full(len(values), -1 / bends[-1] if bends[-1] > 0 else -np.inf)
    high = np.full(len(values), -1 / bends[0] if bends[0] < 0 else np.inf)
    nu = np.zeros(len(values))
    for _ in range(_SECULAR_STEPS):
        inverse = 1 / (1 + nu[:, None] * bends)
        terms = weights * inverse
        removed = nu * np.vecdot(terms, 1 + inverse) / 2
        excess, slope = values - removed, np.vecdot(terms, inverse * inverse)
        done = np.abs(excess) <= 16 * EPS * (np.abs(values) + np.minimum(np.abs(nu) * slope, 1e4 * np.abs(values)))
        if done.all():
            return nu
        low, high = np.where(excess > 0, nu, low), np.where(excess < 0, nu, high)
        newton = nu + excess / slope
        nu = np.where(done, nu, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
        if not np.isfinite(nu).all():
            break
    return None


def _continued(rows: ActiveRows, origin: Array, target: Array, factor: Array) -> Root | None:
    """Follow the root while the target slides from the feasible origin to its place."""
    root: Root = origin, np.zeros((1 if rows.shared else len(origin), rows.count))
    done, stride = 0.0, 1.0
    while done < 1 and stride >= _SMALLEST_STRIDE:
        reach = min(1.0, done + stride)
        found = _newton(rows, origin + reach * (target - origin), factor, *root)
        if found is None:
            stride /= 4
        else:
            root, done, stride = found, reach, 2 * stride
    return root if done == 1 else None


def _newton(rows: ActiveRows, target: Array, factor: Array, x: Array, nu: Array | None) -> Root | None:
    """Iterate from x while the steps contract.

    Without `nu`, the constraints' Hessians are left out, and a step needs only m×m solves. That
    converges where the constraints bend little over the step, and such a root is a local minimum.
    """
    curved, previous = nu is not None, np.inf
    rounding = EPS * (np.abs(x).max() + rows.reach.max())
    for _ in range(_NEWTON_STEPS):
        try:
            values, normals = rows.evaluate(x)
        except BadValue:
            return None
        responses, free = normals @ factor.T @ factor, target - x
        if curved and nu is not None:
            bending = (nu[:, :, None, None] * rows.hessians(x)).sum(axis=1)
            softening, negatives = _softening(bending, factor)
            responses, free = responses @ softening, (free[:, None] @ softening)[:, 0]
        schur = rows.gather(gram(normals, responses))
        nu = solve_each(schur, rows.gather(values + along(normals, free)))
        step = free - combine(nu, responses)
        x, size = x + step, np.abs(step).max()
        # Differenced normals put a floor under the steps, in proportion to the distance projected.
        floor = 1e3 * rounding + 1e2 * rows.blur.max() * np.abs(target - x).max()
        if size <= rounding or previous / 2 < size <= floor:
            if curved and not _is_minimum(schur, negatives, rows.shared):
                return None
            return x, nu
        if not size < 0.6 * previous:
            return None
        previous = size
    return None


def _softening(bending: Array, factor: Array) -> tuple[Array, np.ndarray]:
    """Return ``(I + bending P)⁻¹`` for rows, and how many directions `bending` makes unstable."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(factor @ bending @ factor.T))
    axes = axes.mT @ factor
    inverse = np.eye(factor.shape[1]) - bending @ axes.mT @ (axes / (1 + sizes)[:, :, None])
    return inverse, (sizes < -1).sum(axis=1)


def _is_minimum(schur: Array, negatives: np.ndarray, shared: bool) -> bool:
    """Apply the second-order test: the constraints must block every unstable direction."""
    blocked = (np.linalg.eigvalsh((schur + schur.mT) / 2) < 0).sum(axis=1)
    return bool((blocked == (negatives.sum() if shared else negatives)).all())
