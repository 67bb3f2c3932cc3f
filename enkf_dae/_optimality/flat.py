"""Directions in which the slopes say too little: where they vanish, and where a curvature outweighs them."""

import numpy as np
from scipy import linalg

from .._basics import INDEPENDENT, Array
from .._space.evaluation_error import SHORT
from .face import Face
from .judgement import BY_CHANCE, NEGLIGIBLE, Fault
from .neighbourhood import CANCELLED, Neighbourhood
from .stencils import VISIBLE, Line

#: Where a curvature is this many times that of Gauss-Newton, the latter's standard error means nothing.
DOMINANT = 1e4


def second_order(near: Neighbourhood, face: Face, multipliers: Array) -> tuple[Array, Array, bool]:
    """Return the Lagrangian's curvatures over Gauss-Newton's, their directions, and whether one is clearly negative.

    Gauss-Newton overrates a step where a slope vanishes at the optimum. The model's own curvature is taken along
    the axes on which that may be so: those whose standard error is far longer than the model is straight.
    """
    axes = face.axes[face.seen] / face.gains[face.seen, None] * near.units
    hessian, straight = np.eye(len(axes)) + near.rows.bending(multipliers, axes, near.units), near.straight(axes)
    is_weak, falls = straight * np.sqrt(DOMINANT) < near.typical, False
    probed = np.flatnonzero(is_weak | (near.is_bent & (straight < near.typical)))
    others = face.images[:, face.seen][:, ~is_weak]
    left = near.residual - others @ (near.residual @ others)
    for k, line in zip(probed, near.sampled.along(SHORT * axes[probed] * straight[probed, None]), strict=True):
        if line.rough or not line.best.length:
            continue
        rise, blur = left @ line.best.terms[1], VISIBLE * line.error * np.linalg.norm(left)
        factor = 2 * (np.abs(axes[k]).max() / line.best.length) ** 2
        falls |= bool(factor * (rise + blur) < -BY_CHANCE * abs(hessian[k, k]))
        hessian[k, k] += factor * max(rise - blur, 0.0) * is_weak[k]
    # With the largest entries first, the QR algorithm keeps the small eigenvalues of a graded matrix.
    order = np.argsort(-np.abs(hessian.diagonal()))
    sizes, vectors = linalg.eigh(hessian[np.ix_(order, order)], driver="ev") if len(axes) else (np.ones(0), hessian)
    return np.maximum(sizes, 1.0), vectors[np.argsort(order)], falls


def examine_flat(near: Neighbourhood, face: Face, multipliers: Array) -> tuple[list[tuple[Fault, str]], np.ndarray]:
    """Follow the axes that have no slope until something happens. Return the faults, and the unknowns that act."""
    axes, images, faults = face.axes[~face.seen], face.images[:, face.seen], []
    bending = np.abs(near.rows.bending(multipliers, axes * near.units, near.units)).sum(axis=1)
    acting = bending > near.typical**2 / DOMINANT
    for k, line in enumerate(near.probe(face, ~face.seen) if near.lines else ()):
        names = near.named(near.involved(axes[[k]]))
        if line.shown is None:
            # Nothing was seen, which means something only on a line that got far.
            if near.sampled.measured and VISIBLE * np.abs(line.best.move / near.chart.guess).max() < 1:
                faults.append((Fault.UNRESOLVED, names))
            continue
        changes = line.shown.changes
        # What the other axes can make up for is no effect.
        across = changes - changes @ images @ images.T
        rises = across @ near.residual + np.vecdot(across, across) / 2
        blur = VISIBLE * near.sampled.error(line.shown) + NEGLIGIBLE * np.linalg.norm(changes, axis=1)
        if _is_one_sided(near, line) or not np.isfinite(rises).all():
            faults.append((Fault.PLATEAU, names))
        elif (
            near.sampled.measured
            and line.error > CANCELLED * np.linalg.norm(line.best.move / near.units) * near.typical
        ):
            faults.append((Fault.UNRESOLVED, names))
        elif not acting[k] and (rises < -blur * np.linalg.norm(near.residual)).any():
            faults.append((Fault.SLOPE, "many"))
        acting[k] |= not (np.linalg.norm(across, axis=1) <= blur).all()
    for line, moves in zip(near.lines, np.abs(face.axes).max(axis=0, initial=0.0) > INDEPENDENT, strict=False):
        if line.rough and moves:
            names = near.named(near.unknowns(line.best.move != 0))
            faults.append((Fault.PLATEAU if _is_one_sided(near, line) else Fault.ROUGH, names))
    return faults, near.involved(axes[acting])


def _is_one_sided(near: Neighbourhood, line: Line) -> bool:
    """Tell whether the model stands still on one half of a line on which it changes."""
    if line.shown is None:
        return False
    sizes, error = np.linalg.norm(line.shown.changes, axis=1), near.sampled.error(line.shown)
    half = sizes[:2] if line.shown.places[0] > 0 or not sizes[0] > sizes[-1] else sizes[2:]
    return bool(half.max() <= BY_CHANCE * error and not sizes.max() <= VISIBLE * max(half.max(), error))
