"""Newton's method for the nearest point of a set with inequalities: a quadratic program for each step."""

from dataclasses import replace

import numpy as np

from ..._basics import CLEAR, EPS, INDEPENDENT, ROUNDING, Array
from ..._basics.polyhedra.nearest_point import Contact, Polyhedra
from ..feasible_set import FeasibleSet
from ..newton import Correction, newton
from .equalities import CONTRACTION, GAIN_MARGIN, Roots


def newton_inside(feasible_set: FeasibleSet, target: Array, factor: Array, start: Roots, curved: bool) -> Roots:
    """Iterate the members that are not yet `found`. Those that fail come back as they started. Raises BadValue.

    Unless `curved`, the Hessians are left out, and all members share one metric.
    """
    impulse, flat = start.impulse.copy(), np.arange(feasible_set.count - feasible_set.own)

    def correct(x: Array, moving: np.ndarray) -> Correction:
        feasible_set.rows.check_time()
        left, new, (size, rounding, floor) = moving[:, 0], x.copy(), np.zeros((3, len(x), 1))
        polyhedra = replace(feasible_set.linearized(x[left]), thinnest=CLEAR * ROUNDING * (1 + np.abs(x).max()))
        free, metric, last = (target - x)[left], factor, impulse[left]
        if curved and feasible_set.own:
            bending = (last[:, : feasible_set.own, None, None] * feasible_set.hessians(x[left])).sum(axis=1)
            free, metric = _softened(np.nan_to_num(bending, posinf=0.0, neginf=0.0), free, factor)
        contact = polyhedra.nearest(free, metric, Contact(free, flat, last, last, last > 0, start.found[left, 0]))
        new[left], impulse[left] = x[left] + contact.v, contact.spread(contact.multipliers, feasible_set.count)
        # Flat rows are met in one step.
        size[left, 0] = np.where(contact.blocked, np.nan, np.abs(contact.v).max(axis=1) * bool(feasible_set.own))
        rounding[left, 0], floor[left, 0] = _floors(polyhedra, contact, free, factor)
        return Correction(new, size, rounding, floor)

    x, settled = newton(correct, start.x, ~start.found, contraction=CONTRACTION)
    return start.with_roots(x, impulse, settled)


def _softened(bending: Array, free: Array, factor: Array) -> tuple[Array, Array]:
    """Return the free step and each member's factor, in the metric that has the rows' curvature added."""
    bends, vectors = np.linalg.eigh(factor @ bending @ factor.T)
    axes, stiffness = vectors.mT @ factor, np.maximum(np.abs(1 + bends), INDEPENDENT)
    shares = np.divide(stiffness - 1, bends, out=np.ones_like(bends), where=1 + bends < INDEPENDENT)
    pull = shares / stiffness * (axes @ bending @ free[:, :, None])[:, :, 0]
    return free - (pull[:, None] @ axes)[:, 0], axes / np.sqrt(stiffness)[:, :, None]


def _floors(polyhedra: Polyhedra, contact: Contact, free: Array, factor: Array) -> tuple[Array, Array]:
    """Return the rounding error of each member, and the size below which errors keep its steps from shrinking."""
    own, size = polyhedra.values.shape[1], np.abs(polyhedra.x).max(axis=1) + np.abs(free).max(axis=1)
    rounding = polyhedra.excess(free, contact.flat)[1]
    rounding[:, :own] += EPS * polyhedra.terms
    # A thin ensemble moves far along a row to make up a small distance across it.
    reach = (contact.active * rounding / contact.lengths).max(axis=1, initial=0.0) * np.linalg.norm(factor)
    return EPS * size, CLEAR * EPS * size + GAIN_MARGIN * reach
