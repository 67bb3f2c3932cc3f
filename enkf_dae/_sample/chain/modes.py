"""Find the posterior's modes, and a Gaussian in the tangent plane of each."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._basics import CLEAR, INDEPENDENT, TINY, Array, BadValue
from ..._basics.algebra import upper_factor
from ..._problem.model.forward import Model
from ..._results.solution import Solution
from ..._space.box import Box, fixed_unknowns
from ..._space.frame import typical_spread
from .mixture import Chart, Mixture, tangent_basis
from .surface import Surface, dual_directions
from .target import Target
from .truncated import truncated_gaussian

#: Searches start from this many members at most, as far apart as can be.
_STARTS = 10
#: A point belongs to a mode within this many standard deviations beyond the typical distance of a draw.
_BULK = 2.0
#: A secant is about one standard deviation long once it changes the residuals by one, within this factor.
_NEAR_ONE = 4.0
#: Its length changes by at most this factor in a round,
_STRIDE = 100.0
#: for this many rounds. An unknown that has had no effect by then counts as having none.
_ROUNDS = 6
#: A direction that nothing limits starts at these multiples of its unknown's size, until draws reach the surface.
_WIDEST = np.geomspace(10.0, 1e-4, 11)
#: In a tail, the posterior may be this many times as wide as in its bulk.
_FANNING = 3.0
#: This share of them must.
_REACHING = 0.6
#: And this share of those must meet the curved inequalities.
_INSIDE = 0.1
#: That is judged on this many.
_TRIED = 100


class Mode(NamedTuple):
    """An optimum, its Gaussian, and R with the Gram matrix ``∇²Φ`` in the surface's coordinates."""

    x: Array
    chart: Chart
    curvature: Array

    def holds(self, surface: Surface, u: Array) -> bool:
        """Tell whether a feasible point lies in its bulk, and on its sheet of the surface."""
        x = surface.coordinates(u[None])
        z = self.chart.standardised(x)
        base = self.chart.centre + z @ self.chart.axes
        if np.linalg.norm(z) > np.sqrt(z.size) + _BULK and np.linalg.norm(x - self.x) > INDEPENDENT:
            return False
        lifted = surface.lift(base, self.chart.directions[None])
        return bool(
            np.linalg.norm(lifted - x)
            <= (np.linalg.norm(x - base) + np.linalg.norm(base - self.x)) / CLEAR + INDEPENDENT
        )


def other_starts(members: Array, first: Array) -> list[Array]:
    units = typical_spread(members)
    gaps, starts = np.linalg.norm((members - first) / units, axis=1), []
    for _ in range(min(_STARTS, len(members))):
        starts.append(members[np.argmax(gaps)])
        gaps = np.minimum(gaps, np.linalg.norm((members - starts[-1]) / units, axis=1))
    return starts


def secants(model: Model, u: Array, units: Array, scale: float | None) -> tuple[Array, Array, Array]:
    """Return the residuals at u, their slopes (d, K) over about a standard deviation, and each secant's length.

    Secants of that length feel no noise in the model that would not spoil the posterior too. `scale` is the noise's, or
    None to fit that at u.
    """
    box, count = model.problem.bounds or Box(np.array([-np.inf]), np.array([np.inf])), model.problem.data.size

    def residuals(points: Array) -> Array:
        nonlocal scale
        found = model.residuals(points, model.explore(points))
        scale = scale or float(np.sqrt(np.mean(found[0, :count] ** 2)))
        found[:, :count] /= scale
        return found

    centre, lengths = residuals(u[None])[0], units / _STRIDE
    slopes, left = np.zeros((len(u), len(centre))), np.flatnonzero(~fixed_unknowns(box, len(u)))
    for _ in range(_ROUNDS):
        moves = np.diag(lengths)[left]
        ends = box.clip(u + np.stack([moves, -moves]))
        changes = residuals(ends.reshape(-1, len(u))).reshape(2, len(left), -1) - centre
        failed = np.isnan(changes).any(axis=2)
        reached = np.where(failed, 0.0, (ends - u).sum(axis=2))
        changes[failed] = 0.0
        slopes[left] = (changes[0] - changes[1]) / (reached[0] - reached[1] + TINY)[:, None]
        sizes = np.linalg.norm(changes, axis=2).max(axis=0)
        is_cut = np.abs(reached).max(axis=0) < lengths[left] / 2
        factors = np.where(failed.all(axis=0), 1 / _STRIDE, np.clip(1 / (sizes + TINY), 1 / _STRIDE, _STRIDE))
        goes_on = (factors < 1 / _NEAR_ONE) | ((factors > _NEAR_ONE) & ~is_cut)
        lengths[left[goes_on]] *= factors[goes_on]
        if not len(left := left[goes_on]):
            break
    return centre, slopes, np.where(np.linalg.norm(slopes, axis=1) * lengths > 1 / _STRIDE, lengths, 0.0)


def mode_at(surface: Surface, model: Model, found: Solution, scale: float, rng: np.random.Generator) -> Mode:
    """Approximate the posterior by a linear model, the equalities' curvature, and the inequalities as planes."""
    frame, u = surface.frame, found.estimate
    errors = 0.0 if found.standard_errors is None else np.nan_to_num(found.standard_errors, posinf=0.0)
    centre, slopes, lengths = secants(model, u, np.where(errors, errors * _STRIDE, frame.spread), scale)
    sizes = np.maximum.reduce([frame.spread, np.abs(u), errors + 0 * u, lengths])
    x, rows = surface.coordinates(u[None]), (frame.basis @ slopes).T
    gradient, normals, bends = np.nan_to_num(centre) @ rows, surface.normals(x)[0], np.zeros((0, frame.rank))
    if not (np.isfinite(normals).all() and normals.any(axis=1).all()):
        raise BadValue("the constraints have no gradient at the optimum")
    values = surface.inequalities.values(x)[0]
    walls = np.vstack([surface.inequalities.curved.evaluate(x)[1][0], surface.inequalities.flat.normals])
    if len(normals):
        with suppress(BadValue, np.linalg.LinAlgError):
            bending = np.tensordot(found.multipliers[-1, 0, surface.rows.index], surface.rows.hessians(x)[0], 1)
            strengths, vectors = np.linalg.eigh(bending)
            bends = np.sqrt(np.maximum(strengths, 0.0))[:, None] * vectors.T
    curvature = upper_factor(np.vstack([rows, bends, np.zeros((frame.rank,) * 2)]))
    for widest in _WIDEST:
        root = inverse_root(curvature, (frame.basis / (widest * sizes)).T)
        axes = tangent_basis(normals, root)
        mean, shape = truncated_gaussian(
            -axes @ gradient, np.nan_to_num(walls) @ axes.T, np.nan_to_num(values, nan=-np.inf)
        )
        chart = Chart(x[0] + mean @ axes, shape @ axes, dual_directions(normals[None], root)[0]).principal(frame)
        tried = Mixture(surface, [chart], np.ones(1), 1).tried(_TRIED, rng)
        tried = tried[np.isfinite(tried).all(axis=1)]
        # The planes have been allowed for, but a curved inequality may close where its plane does not.
        if (
            len(tried) >= _REACHING * _TRIED
            and (surface.inequalities.curved.values(tried) <= 0).all(axis=1).mean() >= _INSIDE
        ):
            break
    return Mode(x[0], chart, curvature)


def chart_at(surface: Surface, target: Target, x: Array, local: Array) -> Chart | None:
    """Return the Gaussian of the model's slopes at a point in a tail, where a ridge may have turned or widened.

    It is no wider than a few times the covariance of the root `local`, and stays where it is along its longest axis.
    """
    frame, model, normals = surface.frame, target.model, surface.normals(x[None])
    u, spread = frame.members(x[None])[0], np.linalg.norm(local @ frame.basis, axis=0)
    centre, slopes, _ = secants(
        model, u, np.where(spread > 0, spread, 1.0) * _STRIDE / 10, None if target.fit_noise else 1.0
    )
    if not (np.isfinite(normals).all() and np.isfinite(centre).all()):
        return None
    rows = (frame.basis @ slopes).T
    root = inverse_root(rows, np.linalg.inv(local).T / _FANNING)
    chart = Chart(x, tangent_basis(normals[0], root), dual_directions(normals, root)[0]).principal(frame)
    return chart._replace(centre=x - chart.axes[1:] @ (centre @ rows) @ chart.axes[1:])


def inverse_root(*parts: Array) -> Array:
    """Return R such that ``RᵀR`` is the inverse of the sum of the parts' Gram matrices."""
    return np.asarray(np.linalg.inv(upper_factor(np.vstack(parts))).T)
