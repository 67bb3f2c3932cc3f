"""The flow with inequalities ``g ≤ 0``: the safe gradient flow of Allibhoy and Cortés, in the metric of C.

A member's velocity is the one nearest to its drive among those with ``N f + α A = 0`` and ``D f + α g ≤ 0``. So

    f = F - C Nᵀλ - C Dᵀν,      0 ≤ ν  ⊥  -(D f + α g) ≥ 0,      α = 3 / (t + τ)
"""

import math
from dataclasses import replace

import numpy as np

from .._basics import ROUNDING, Array
from .._basics.algebra import along, combine, solve_each
from .._basics.polyhedra.nearest_point import Contact, Polyhedra
from .._basics.polyhedra.normals import Normals
from .clock import STABILIZATION
from .flow import Flow, Point


class Contacts:
    """The flow's velocity and multipliers at the states of a run. Each answer is the guess for the next."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._latest: Contact | None = None

    def at(self, t: float, point: Point) -> Contact:
        self._latest = contact_at(point, approach_rate(self._flow, t), self._latest)
        return self._latest


def approach_rate(flow: Flow, t: float) -> float:
    """Return α. It shapes the solution, so it does not depend on an integrator's clock."""
    return STABILIZATION / (t + flow.tau)


def contact_at(point: Point, rate: float, guess: Contact | None = None) -> Contact:
    """Return the velocity and its multipliers, for α = `rate`."""
    if point.contact is not None and math.isclose(point.contact[0], rate, rel_tol=ROUNDING):
        return point.contact[1]
    return restrained(point, rate, guess if point.contact is None else point.contact[1])


def restrained(
    point: Point, rate: float, guess: Contact | None, blend: float = 1.0, other: Array | None = None
) -> Contact:
    """Return the allowed velocity that is nearest to the drive, or to ``blend * drive + (1 - blend) * other``."""

    def wanted() -> Array:
        return point.drive if other is None or blend == 1 else blend * point.drive + (1 - blend) * other

    assert point.polyhedra is not None
    polyhedra = replace(point.polyhedra, weight=rate)
    acted = guess is not None and guess.active[:, polyhedra.equalities :].any()
    contact = None if acted else _unhindered(point, polyhedra, wanted())
    if contact is None:
        point.sharpen()
        contact = polyhedra.nearest(wanted(), point.covariance.factor(), guess)
        if contact.blocked.any():
            contact = _forgiving(polyhedra, contact.blocked).nearest(wanted(), point.covariance.factor(), guess)
    point.contact = rate if blend == 1 else np.nan, contact
    return contact


def contact_blur(point: Point) -> float:
    """Return the error in x that rounding causes where a curved row acts together with an almost parallel one."""
    polyhedra = point.polyhedra
    if point.contact is None or polyhedra is None or polyhedra.values.shape[1] == polyhedra.equalities:
        return 0.0
    contact, worst = point.contact[1], 0.0
    normals = Normals(polyhedra.normals, polyhedra.flat.normals[contact.flat])
    unit = normals.dense() / normals.lengths()[:, :, None]
    for rows, active in zip(unit, contact.active, strict=True):
        if 1 < active.sum() <= unit.shape[2] and (apart := np.linalg.svd(rows[active])[1][-1]) > ROUNDING:
            worst = max(worst, ROUNDING * (1 + np.abs(point.x).max()) / apart)
    return worst


def _unhindered(point: Point, polyhedra: Polyhedra, wanted: Array) -> Contact | None:
    """Return the answer for the equalities alone, if that breaks no inequality."""
    count, rate = polyhedra.equalities, polyhedra.weight
    multipliers, velocity = np.zeros_like(polyhedra.values), wanted
    if count:
        multipliers[:, :count] = solve_each(point.schur, along(point.normals, wanted) + rate * point.values)
        velocity = wanted - combine(multipliers[:, :count], point.reactions)
    curved = along(polyhedra.normals[:, count:], velocity) + rate * polyhedra.values[:, count:]
    if (curved > 0).any() or len(broken := polyhedra.flat.broken(velocity + rate * point.x, rate)):
        return None
    active = np.broadcast_to(np.arange(multipliers.shape[1]) < count, multipliers.shape)
    return Contact(velocity, broken, np.ones(multipliers.shape), multipliers, active, np.zeros(len(wanted), bool))


def _forgiving(polyhedra: Polyhedra, members: np.ndarray) -> Polyhedra:
    """Let members that have drifted out of a corner stay where they are, if no velocity leads back into it."""
    which, values = members[:, None], np.minimum(polyhedra.values, 0.0)
    values[:, : polyhedra.equalities] = 0.0
    beyond = np.maximum(polyhedra.flat.values(polyhedra.x, np.arange(len(polyhedra.flat.offsets))), 0.0)
    return replace(
        polyhedra, values=np.where(which, values, polyhedra.values), margins=-polyhedra.weight * which * beyond
    )
