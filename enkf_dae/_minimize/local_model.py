"""Minimise a damped linear model of the residual under the exact constraints. That costs no model run."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._basics import CLEAR, EPS, INDEPENDENT, TINY, Array, BadValue
from .._basics.polyhedra.nearest_point import Contact, Polyhedra
from .._geometry.feasible_set import FeasibleSet
from .._geometry.newton import NEARBY_STEPS
from .._optimality.stencils import Slopes
from .normal_equations import MANY_UNKNOWNS, constrained_step, inverse_factor

#: A slope counts from this multiple of its error.
_ABOVE_BLUR = 2.0
#: The error in the constraints' normals, which lends a direction along them this share of the slopes across them.
_TILT = 1e-11
#: A direction without a slope resists a move by this share of the weakest that has one.
_IDLE = 1e-4
#: The curvature of the constraints may take all but this share of a direction's stiffness.
_LEAST_BEND = 1e-3
#: A point is drawn back to the constraints in the model's metric, with its slopes kept within this ratio.
_RETRACTION_RANGE = 1e5
#: A move that is halved this often and still no better has met the rounding error of the model.
_HALVINGS = 12
#: The search ends with a step that is this share of the whole move, far within the model's own error.
_SETTLED = 1e-6
#: A move may miss its radius by this factor, which saves trials of the damping.
_SLACK = 1.2
#: The model need not be convex, so the search stays within this many radii.
_FARTHEST = 3.0


class Axes(NamedTuple):
    """Directions (t, r) in which the slopes do not mix: their images (n, t) of unit length, and their gains (t,).

    A gain that is within its error is zero.
    """

    directions: Array
    images: Array
    gains: Array
    errors: Array


class Move(NamedTuple):
    """A step (r,), the multipliers of all rows at its end, and its length in standard errors."""

    step: Array
    multipliers: Array
    length: float
    damping: float


class LocalModel:
    """``½ ‖residual + slopes s‖² + ½ sᵀ second s`` around the feasible x. A step ``z @ units`` has the size ‖z‖.

    The units are the `lengths` (r,) on which constraints are differenced, times the `stretch` that the model allows.
    """

    def __init__(
        self,
        feasible_set: FeasibleSet,
        x: Array,
        slopes: Slopes,
        second: Array,
        lengths: Array,
        stretch: Array,
        guess: Contact | None = None,
    ) -> None:
        """`guess` has the rows that acted in the last model."""
        units = np.diag(lengths * stretch)
        self._feasible_set, self._x, self._second, self._lengths, self.units = feasible_set, x, second, lengths, units
        self._blur, self._metric, self._start = (
            slopes.blur,
            np.diag(1 / (lengths * stretch)),
            feasible_set.linearized(x[None]),
        )
        self._gram = slopes.matrix.T @ slopes.matrix if len(x) > MANY_UNKNOWNS else None
        # Without the decomposition, nothing is gained by a square matrix of slopes.
        self._range: Any = sparse.eye_array(len(slopes.matrix)) if self._gram is not None else None
        self._slopes: Array = slopes.matrix
        if self._gram is None:
            self._range, self._slopes = np.linalg.qr(slopes.matrix)
        self.contact = guess
        self._hessians: Array | None = None

    def size(self, step: Array) -> float:
        return float(np.linalg.norm(step @ self._metric))

    def gain(self, residual: Array, step: Array) -> float:
        """Return by how much the model falls."""
        return -self._value(residual @ self._range, step, 0.0)

    def within(self, residual: Array, radius: float) -> Move:
        """Return the first Newton step of the least damping that keeps it within the radius."""
        residual = residual @ self._range
        move = self._first(residual, 0.0)
        low, high = 0.0, np.linalg.norm(self.units @ (residual @ self._slopes)) / radius
        for _ in range(NEARBY_STEPS if self.size(move.step) > _SLACK * radius else 0):
            move = self._first(residual, np.sqrt(low * high) if low else high / CLEAR)
            size = self.size(move.step)
            if radius / _SLACK <= size <= _SLACK * radius:
                break
            low, high = (move.damping, high) if size > radius else (low, move.damping)
        return move

    def minimum(self, residual: Array, first: Move, radius: float, start: Polyhedra | None = None) -> Move:
        """Return the feasible minimum for the damping of `first`, by Newton's method along the constraints."""
        residual, damping = residual @ self._range, first.damping
        rows = start or self._start
        step, multipliers = rows.x[0] - self._x, first.multipliers
        factor = self._retraction(damping)
        for _ in range(NEARBY_STEPS):
            move = self._newton(rows, residual, step, damping, self._bending(step, multipliers))
            found = self._along(residual, step, move, factor, _FARTHEST * radius)
            if found is None:
                break
            (step, rows), multipliers = found, move.multipliers
            least = max(_SETTLED * self.size(step), CLEAR * EPS * self.size(1 + np.abs(self._x)))
            if not self._feasible_set.own or self.size(move.step) <= least:
                break
        return Move(step, multipliers, first.length, damping)

    def escapes(self, residual: Array, multipliers: Array, size: float) -> Iterator[Array]:
        """Yield feasible steps both ways along a direction in which the constraints make the model bend down."""
        directions, _, gains, _ = self.axes(self.normals(multipliers))
        bending = directions @ (self._bending(0 * self._x, multipliers) + 0 * self._second) @ directions.T
        bends, vectors = np.linalg.eigh(np.diag(gains**2) + bending)
        for sign in (1, -1) if len(bends) and bends[0] < -_LEAST_BEND * np.abs(bending).max() else ():
            if (rows := self._retracted(self._x + sign * size * vectors[:, 0] @ directions, self.units)) is not None:
                yield self.minimum(residual, Move(0 * self._x, multipliers, 0.0, 0.0), size, rows).step

    def axes(self, held: Array) -> Axes:
        """Return those of the directions that keep the rows with the normals `held` (k, r)."""
        rows = held @ self.units.T
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
        basis = linalg.null_space(rows, rcond=INDEPENDENT).T @ self.units if len(rows) else self.units
        images, gains, mixing = np.linalg.svd(self._slopes @ basis.T, len(self._slopes) < len(basis))
        directions, lacking = mixing @ basis, len(basis) - len(gains)
        errors = np.linalg.norm(directions @ self._blur, axis=1)
        errors += len(self.units) * EPS * np.linalg.norm(self._slopes @ self.units.T)
        if len(rows):
            tilts = _TILT * np.linalg.norm(directions / self._lengths, axis=1)
            errors += tilts * np.linalg.norm(self._slopes * self._lengths)
        images, gains = np.pad(images[:, : len(gains)], ((0, 0), (0, lacking))), np.pad(gains, (0, lacking))
        return Axes(directions, images, np.where(gains > _ABOVE_BLUR * errors, gains, 0.0), errors)

    def normals(self, multipliers: Array) -> Array:
        """Return those of the equalities, and of the inequalities that have a multiplier."""
        acting = (multipliers > 0) | (np.arange(len(multipliers)) < self._feasible_set.equalities)
        return np.vstack([self._start.normals[0], self._feasible_set.flat.normals])[acting]

    def _first(self, residual: Array, damping: float) -> Move:
        rest = np.zeros_like(self._x)
        move = self._newton(self._start, residual, rest, damping, 0.0)
        if not self._feasible_set.own:
            return move
        if not damping and self.size(move.step) > _FARTHEST:
            # At the end of so long a step, the multipliers say nothing of the curvature here.
            pull = np.linalg.norm(self.units @ (residual @ self._slopes))
            move = self._newton(self._start, residual, rest, float(pull), 0.0)
        return self._newton(self._start, residual, rest, damping, self._bending(rest, move.multipliers))

    def _value(self, residual: Array, step: Array, damping: float) -> float:
        change = self._slopes @ step
        return float(
            change @ (residual + change / 2) + (step @ self._second @ step + damping * self.size(step) ** 2) / 2
        )

    def _bending(self, step: Array, multipliers: Array) -> Array | float:
        weights = multipliers[: self._feasible_set.own]
        if not weights.any():
            return 0.0
        # With many unknowns they cost more than the iterations that they save.
        step = step * (self._gram is None)
        if self._hessians is None or step.any():
            hessians = np.nan_to_num(self._feasible_set.hessians((self._x + step)[None])[0], posinf=0.0, neginf=0.0)
            self._hessians = self._hessians if step.any() else hessians
            return np.tensordot(weights, hessians, 1)
        return np.tensordot(weights, self._hessians, 1)

    def _newton(self, rows: Polyhedra, residual: Array, step: Array, damping: float, bending: Array | float) -> Move:
        """Solve the quadratic program at `step`, in the space that the equalities leave free."""
        count, misfit = rows.equalities, residual + self._slopes @ step
        if self._gram is not None:
            resistance = self._second + np.diag(damping * self._metric.diagonal() ** 2)
            gradient = misfit @ self._slopes + resistance @ step
            if found := constrained_step(rows, self._gram + resistance + bending, gradient, self.contact):
                self.contact, length = found
                return Move(
                    found[0].v[0], found[0].spread(found[0].multipliers, self._feasible_set.count)[0], length, damping
                )
        directions, images, gains, _ = self.axes(rows.normals[0, :count])
        idle = _IDLE * gains.min(where=gains > 0, initial=gains.max(initial=0.0) or 1.0)
        extra, plain = self._second + bending, np.where(gains > 0, gains, idle) ** 2 + damping
        stiffness = np.sqrt(plain + np.abs(np.vecdot(directions @ extra, directions)))
        factor = directions / stiffness[:, None]
        pull = self._second @ step + damping * self._metric @ (step @ self._metric)
        bends, vectors = np.linalg.eigh(np.diag(plain / stiffness**2) + factor @ extra @ factor.T)
        turn = vectors.T / np.sqrt(np.maximum(np.abs(bends), _LEAST_BEND))[:, None]
        free, factor = -turn @ (gains * (misfit @ images) / stiffness + factor @ pull), turn @ factor
        own = {name: getattr(rows, name)[:, count:] for name in ("values", "normals")}
        inequalities = replace(rows, **own, terms=rows.terms[count:], blur=np.asarray(rows.blur)[count:], equalities=0)
        contact = inequalities.nearest((free @ factor)[None], factor)
        change = np.where(contact.blocked[0], 0.0, contact.v[0])
        nu = contact.spread(contact.multipliers, self._feasible_set.count - count)[0]
        force = nu @ np.vstack([inequalities.normals[0], rows.flat.normals])
        length = np.inf if contact.blocked[0] else float(np.linalg.norm(free - factor @ force))
        force += (misfit + self._slopes @ change) @ self._slopes + pull + extra @ change
        force += damping * self._metric @ (change @ self._metric)
        normals = rows.normals[0, :count] @ self.units.T
        sizes = np.linalg.norm(normals, axis=1) + TINY
        holds = np.linalg.lstsq(normals.T / sizes, -self.units @ force, rcond=INDEPENDENT)[0] / sizes
        return Move(change, np.append(holds, nu), length, damping)

    def _along(
        self, residual: Array, step: Array, move: Move, factor: Array, reach: float
    ) -> tuple[Array, Polyhedra] | None:
        """Halve a move until its feasible end lowers the model, or is too near to tell."""
        before = self._value(residual, step, move.damping)
        force = np.abs((residual + self._slopes @ step) @ self._slopes)
        rounding = CLEAR * EPS * (abs(before) + force @ (1 + np.abs(self._x + step)))
        for share in 0.5 ** np.arange(_HALVINGS):
            found = self._retracted(self._x + step + share * move.step, factor)
            if found is None or self.size(end := found.x[0] - self._x) > reach:
                continue
            if self._value(residual, end, move.damping) <= before + rounding:
                return end, found
        return None

    def _retraction(self, damping: float) -> Array:
        if self._gram is not None:
            factor = inverse_factor(self._gram + np.diag(damping * self._metric.diagonal() ** 2))
            if factor is not None:
                return factor
        _, gains, mixing = np.linalg.svd(self._slopes @ self.units.T, len(self._slopes) < len(self.units))
        gains = np.sqrt(np.pad(gains, (0, len(mixing) - len(gains))) ** 2 + damping + TINY)
        return mixing @ self.units / np.maximum(gains / gains[0], 1 / _RETRACTION_RANGE)[:, None]

    def _retracted(self, x: Array, factor: Array) -> Polyhedra | None:
        """Return the rows at a feasible point near x, or None if Newton's method finds none."""
        # The model's metric leaves the whole way back to an unknown without effect, which may be unable to go it.
        for metric in (factor, self.units)[factor is self.units :]:
            with suppress(BadValue):
                if (rows := self._feasible_set.restored(x[None], metric, self.contact)) is not None:
                    return rows
        return None
