"""Newton's method for the nearest point of a region with inequalities: a quadratic program for each step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._basics.checks import Array
from .._basics.polyhedra import Contact, Polyhedra
from .._basics.rounding import CLEAR, EPS
from .._problem.region import Region
from .nearest_newton import CONTRACTION, STEPS, Roots

#: A direction in which the distance bends less than this, or downwards, is taken to bend by this, or upwards.
_LEAST_BEND = 1e-6
#: A step has settled within this multiple of the rounding error that the gain, and that differences, cause.
_MARGIN = 10
#: Members that all landed on a boundary are left with less than this spread across it, which is rounding error.
_COLLAPSED = 1e-11


def newton_inside(region: Region, target: Array, factor: Array, start: Roots, curved: bool) -> Roots:
    """Iterate the members that are not yet `found`. Those that fail come back as they started. Raises BadValue.

    Unless `curved`, the Hessians are left out, and all members share one metric.
    """
    x, nu, found = start.x.copy(), start.nu.copy(), start.found.copy()
    left, previous = np.flatnonzero(~found[:, 0]), np.full(len(x), np.inf)
    for _ in range(STEPS):
        if not len(left):
            break
        polyhedra, metric = replace(region.linearized(x[left]), thinnest=_COLLAPSED * (1 + np.abs(x).max())), factor
        free: Array = (target - x)[left]
        if curved and region.own:
            bending = (nu[left, : region.own, None, None] * region.hessians(x[left])).sum(axis=1)
            free, metric = _softened(np.nan_to_num(bending, posinf=0.0, neginf=0.0), free, factor)
        acting = nu[left] > 0
        guess = Contact(free, np.arange(region.count - region.own), nu[left], nu[left], acting, found[left, 0])
        contact = polyhedra.nearest(free, metric, guess)
        size, (rounding, floor) = np.abs(contact.v).max(axis=1), _floors(polyhedra, contact, free, factor)
        settled = (size <= rounding) | ((previous[left] / 2 < size) & (size <= floor)) | (not region.own)
        usable = ~contact.blocked & np.isfinite(size) & (settled | (size < CONTRACTION * previous[left]))
        x[left] += contact.v
        nu[left], found[left, 0], previous[left] = (
            contact.spread(contact.multipliers, region.count),
            usable & settled,
            size,
        )
        left = left[usable & ~settled]
    return Roots(np.where(found, x, start.x), np.where(found, nu, start.nu), found)


def _softened(bending: Array, free: Array, factor: Array) -> tuple[Array, Array]:
    """Return the free step and each member's factor, in the metric that has the rows' curvature added."""
    bends, vectors = np.linalg.eigh(factor @ bending @ factor.T)
    axes, stiffness = vectors.mT @ factor, np.maximum(np.abs(1 + bends), _LEAST_BEND)
    shares = np.divide(stiffness - 1, bends, out=np.ones_like(bends), where=1 + bends < _LEAST_BEND)
    pull = shares / stiffness * (axes @ bending @ free[:, :, None])[:, :, 0]
    return free - (pull[:, None] @ axes)[:, 0], axes / np.sqrt(stiffness)[:, :, None]


def _floors(polyhedra: Polyhedra, contact: Contact, free: Array, factor: Array) -> tuple[Array, Array]:
    """Return the rounding error of each member, and the size below which noise keeps its steps from shrinking."""
    own, size = polyhedra.values.shape[1], np.abs(polyhedra.x).max(axis=1) + np.abs(free).max(axis=1)
    noise = polyhedra.excess(free, contact.flat)[1]
    noise[:, :own] += EPS * polyhedra.terms
    # A thin ensemble moves far along a row to make up a small distance across it.
    reach = (contact.active * noise / contact.lengths).max(axis=1, initial=0.0) * np.linalg.norm(factor)
    return EPS * size, CLEAR * EPS * size + _MARGIN * reach
