"""Watch for a member that meets a point of the constraints at which its S_j is singular, however wide the ensemble.

There a gradient vanishes, or two are parallel, as at the apex of a cone. The path beyond is not unique. A step can leap
over such a point, so it is sought wherever the normals change fast, by Newton's method.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._basics import INDEPENDENT, ROUNDING, TINY, Array, BadValue
from ..._basics.algebra import combine, distance, squared_lengths, unit_rows
from ..._flow.flow import Flow, Point
from ..._geometry.active import ActiveRows
from ..._geometry.feasible_set import FeasibleSet
from ..._run.ensemble.health import singular_text
from ..stepping.protocol import Step

#: While the normals stay within this share of their least singular value from where they were, none can vanish.
_SAFE = 0.3
#: A member is followed up if its normal could vanish within this many steps, at the rate of the last.
_STEPS = 3.0
#: Or within this many times its errors, which add up over a run.
_ERRORS = 30.0
#: A step is looked at in this many pieces.
_PLACES = 16
#: This many Newton steps find a singular point that is near, to rounding error.
_NEWTON_STEPS = 5
#: A normal or a value has vanished at this share of what it would be on a regular constraint.
_VANISHED = 1e-3

_Path = Callable[[float], Array]


class SingularWatch:
    """It follows the equalities together, and each curved inequality that a member is close to.

    It describes the first singular point that it finds, as `found`.
    """

    def __init__(self, flow: Flow, t: float, point: Point) -> None:
        self.found: str | None = None
        self._earlier = self._before = _Seen.at(t, point)
        self._feasible_set = flow.feasible_set
        self._rows = flow.feasible_set or flow.rows
        may_meet = flow.rows.enforced and not _is_regular(flow.rows, point.x)
        self._equalities = _Group(flow.rows, slice(flow.rows.count)) if may_meet else None
        self._inequalities: dict[int, _Group] = {}

    def check(self, step: Step, tolerance: float) -> None:
        """`tolerance` is the error that a step may make."""
        if self._equalities is None and self._feasible_set is None:
            return
        self._earlier, self._before = self._before, _Seen.at(step.t, step.nearby)
        self._follow(self._earlier, self._before, lambda t: step.state_at(t)[0], tolerance)

    def look_ahead(self, tolerance: float) -> None:
        """Continue the last step in a straight line, since the next may have failed at such a point."""
        first, last = self._earlier, self._before
        if last.t > first.t:

            def path(t: float) -> Array:
                return last.x + (t - last.t) / (last.t - first.t) * (last.x - first.x)

            end = last.t + _STEPS * (last.t - first.t)
            with suppress(BadValue):
                self._follow(last, _Seen(end, path(end), *self._rows.evaluate(path(end))), path, tolerance)

    def _follow(self, before: "_Seen", now: "_Seen", path: _Path, tolerance: float) -> None:
        for group in self._groups(before, now, tolerance) if self.found is None else ():
            self.found = self.found or group.check(before, now, path, tolerance)

    def _groups(self, before: "_Seen", now: "_Seen", tolerance: float) -> Iterator["_Group"]:
        if self._equalities is not None:
            yield self._equalities
        if (rows := self._feasible_set) is not None and rows.own > rows.equalities:
            reach = _STEPS * np.linalg.norm(now.x - before.x, axis=1, keepdims=True) + _ERRORS * tolerance
            is_close = (now.values + reach * np.sqrt(squared_lengths(now.normals)) >= 0).any(axis=0)
            for row in (rows.equalities + np.flatnonzero(is_close[rows.equalities :])).tolist():
                if row not in self._inequalities:
                    self._inequalities[row] = _Group(rows, slice(row, row + 1))
                yield self._inequalities[row]


class _Seen(NamedTuple):
    """The members at one time, and the values and normals of the rows that are not flat."""

    t: float
    x: Array
    values: Array
    normals: Array

    @classmethod
    def at(cls, t: float, point: Point) -> "_Seen":
        rows = point.polyhedra or point
        return cls(t, point.x, rows.values, rows.normals)


class _Group:
    """Some of the `rows`, whose normals must stay independent."""

    def __init__(self, rows: ActiveRows | FeasibleSet, which: slice) -> None:
        self._rows, self._which, self._lengths = rows, which, rows.lengths[which]
        self._is_equality = isinstance(rows, ActiveRows)
        self._is_quadric = isinstance(rows, ActiveRows) and rows.quadratic is not None
        self._anchor: Array | None = None
        self._radius = 0.0

    def check(self, before: _Seen, now: _Seen, path: _Path, tolerance: float) -> str | None:
        own, lengths = now.normals[:, self._which], self._lengths
        if self._anchor is not None and distance(own, self._anchor) < self._radius:
            return None
        least, weights = _weakest(own / lengths[:, None])
        self._anchor, self._radius = own, _SAFE * least.min() * lengths.min()
        turned = np.linalg.norm(combine(weights, (own - before.normals[:, self._which]) / lengths[:, None]), axis=1)
        moved, off = np.linalg.norm(now.x - before.x, axis=1), self._off(now.values[:, self._which] / lengths)
        near = np.maximum(_STEPS * moved, _ERRORS * np.maximum(off.max(axis=1) / (least + TINY), tolerance))
        urgency = np.nan_to_num(turned * near / (least * moved + TINY))
        for j in [j for j in np.argsort(-urgency).tolist() if urgency[j] >= 1]:
            # A constraint need not be defined where Newton's method looks.
            with suppress(BadValue, np.linalg.LinAlgError):
                ends = before.x[j], now.x[j]
                if self._radius < np.inf and (
                    found := self._met(j, ends, weights[j], (before.t, now.t), path, tolerance)
                ):
                    return found
        return None

    def _off(self, values: Array) -> Array:
        return np.asarray(np.abs(values) if self._is_equality else np.maximum(values, 0.0))

    def _met(
        self,
        j: int,
        ends: tuple[Array, Array],
        weight: Array,
        span: tuple[float, float],
        members_at: _Path,
        tolerance: float,
    ) -> str | None:
        point, weight, bend = self._singular_point(ends[1], weight)
        reach = max(np.linalg.norm(np.array(ends) - point, axis=1).max(), tolerance)
        value, normal = (part[0] for part in self._scaled(point[None]))
        allowed = bend * max(_VANISHED * reach, tolerance) ** 2 + ROUNDING * self._rows.reach[self._which].max()
        if not (np.linalg.norm(weight @ normal) <= _VANISHED * bend * reach and abs(value @ weight) <= allowed):
            if self._is_quadric:
                # A quadric has no other such point.
                self._radius = np.inf
            return None
        times = np.linspace(*span, _PLACES + 1)
        path = np.array([members_at(t)[j] for t in times])
        values, normals = (np.tensordot(part, weight, (1, 0)) for part in self._scaled(path))
        # Singular points may form a line, so the one that counts is that beside the least normal on the path.
        turns = np.diff(normals, axis=0)
        shares = np.clip(-np.vecdot(normals[:-1], turns) / (np.vecdot(turns, turns) + TINY), 0.0, 1.0)
        k = int(np.argmin(np.linalg.norm(normals[:-1] + shares[:, None] * turns, axis=1)))
        nearest = path[k] + shares[k] * (path[k + 1] - path[k])
        gap = np.linalg.norm(self._singular_point(nearest, weight)[0] - nearest)
        # A member that is off the constraint by δ rounds such a point at a distance of about √δ, on either side.
        blur = _STEPS * np.sqrt(2 * self._off(values).max() / bend) + _ERRORS * tolerance
        if not gap <= blur + _VANISHED * np.linalg.norm(ends[1] - ends[0]):
            return None
        t = float(times[k] + shares[k] * (times[k + 1] - times[k]))
        return singular_text(self._rows, t, j, weight, self._which.start or 0)

    def _singular_point(self, x: Array, weight: Array) -> tuple[Array, Array, float]:
        """Solve ``wᵀN = 0`` within the other rows. Return x, w, and the curvature of that combination of rows."""
        for _ in range(1 if self._is_quadric else _NEWTON_STEPS):
            values, normals = (part[0] for part in self._scaled(x[None]))
            hessian = np.tensordot(weight / self._lengths, self._rows.hessians(x[None])[0, self._which], 1)
            others = linalg.null_space(weight[None]).T
            matrix = np.block([[hessian, (others @ normals).T], [others @ normals, np.zeros((len(others),) * 2)]])
            change = np.linalg.lstsq(matrix, np.append(weight @ normals, others @ values), INDEPENDENT)[0]
            x, weight = x - change[: len(x)], unit_rows(weight - change[len(x) :] @ others)
        return x, weight, float(np.linalg.norm(hessian, 2)) + TINY

    def _scaled(self, x: Array) -> tuple[Array, Array]:
        values, normals = self._rows.evaluate(x)
        return values[:, self._which] / self._lengths, normals[:, self._which] / self._lengths[:, None]


def _is_regular(rows: ActiveRows, x: Array) -> bool:
    """Tell whether the rows are one quadric that stays clear of its centre, where alone its gradient can vanish."""
    if (quadric := rows.quadratic) is None or not isinstance(quadric.curvature, np.ndarray):
        return False
    is_diagonal = quadric.curvature.ndim == 1
    bends, axes = (quadric.curvature, None) if is_diagonal else np.linalg.eigh(quadric.curvature)
    slope, bend = quadric.slope if axes is None else quadric.slope @ axes, np.abs(bends).max()
    centre = -np.divide(slope, bends, out=np.zeros_like(slope), where=np.abs(bends) > INDEPENDENT * bend)
    reach = _VANISHED * np.linalg.norm((x if axes is None else x @ axes) - centre, axis=1).max()
    value, normal = quadric.offset + (slope + bends * centre / 2) @ centre, slope + bends * centre
    rounding = ROUNDING * float(rows.reach[0] * rows.lengths[0])
    return bool(np.linalg.norm(normal) > bend * reach or abs(value) > bend * reach**2 + rounding)


def _weakest(normals: Array) -> tuple[Array, Array]:
    """Return each member's least singular value, and the combination (J, m) of rows that has it."""
    if normals.shape[1] == 1:
        return np.sqrt(squared_lengths(normals)[:, 0]), np.ones(normals.shape[:2])
    left, sizes, _ = np.linalg.svd(normals, full_matrices=False)
    return sizes[:, -1], left[:, :, -1]
