"""Watch for a member that meets a point of the constraints at which its S_j is singular, however wide the ensemble.

There a gradient vanishes, or two are parallel, as at the apex of a cone. The path beyond is not unique. A step can leap
over such a point, so it is sought wherever the normals change fast, by Newton's method.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from ..._basics import INDEPENDENT, ROUNDING, TINY, Array, BadValue
from ..._basics.algebra import combine, distance, squared_lengths, unit_rows
from ..._flow.flow import Flow, Point
from ..._run.ensemble.health import singular_text
from ..stepping.protocol import Step

#: While the normals stay within this share of their least singular value from where they were, none can vanish.
_SAFE = 0.3
#: A member is followed up if its normal could vanish within this many steps, at the rate of the last.
_STEPS = 3.0
#: Or within this many times its errors, which add up over a run.
_ERRORS = 30.0
#: Only this many are, the most urgent first, so that a long step of a large ensemble stays cheap.
_FOLLOWED = 3
#: The places at which a step is looked at.
_PLACES = np.arange(16) / 16
#: This many Newton steps find a singular point that is near, to rounding error.
_NEWTON_STEPS = 5
#: A normal or a value has vanished at this share of what it would be on a regular constraint.
_VANISHED = 1e-3


class SingularWatch:
    """It describes the first that it finds, as `found`."""

    def __init__(self, flow: Flow, t: float, point: Point) -> None:
        self._rows = flow.rows
        self.found: str | None = None
        self._t, self._x, self._normals = t, point.x, point.normals
        self._anchor, self._radius = point.normals, -1.0

    def check(self, step: Step, tolerance: float) -> None:
        """`tolerance` is the error that a step may make."""
        before, point = (self._t, self._x, self._normals), step.nearby
        self._t, self._x, self._normals = step.t, point.x, point.normals
        if self.found is not None or distance(point.normals, self._anchor) < self._radius:
            return
        normals = point.normals / self._rows.lengths[:, None]
        least, weights = _weakest(normals)
        self._anchor, self._radius = point.normals, _SAFE * least.min() * self._rows.lengths.min()
        turned = np.linalg.norm(combine(weights, normals - before[2] / self._rows.lengths[:, None]), axis=1)
        moved, off = np.linalg.norm(point.x - before[1], axis=1), np.abs(point.values / self._rows.lengths).max(axis=1)
        near = np.maximum(_STEPS * moved, _ERRORS * np.maximum(off / least, tolerance))
        urgency = np.nan_to_num(turned * near / (least * moved + TINY))
        for j in [j for j in np.argsort(-urgency)[:_FOLLOWED].tolist() if urgency[j] >= 1]:
            if self._radius == np.inf:
                break
            # A constraint need not be defined where Newton's method looks.
            with suppress(BadValue, np.linalg.LinAlgError):
                self.found = self.found or self._met(
                    j, (before[1][j], point.x[j]), weights[j], before[0], step, tolerance
                )

    def _met(
        self, j: int, ends: tuple[Array, Array], weight: Array, start: float, step: Step, tolerance: float
    ) -> str | None:
        point, weight, bend = self._singular_point(ends[1], weight)
        reach = max(np.linalg.norm(np.array(ends) - point, axis=1).max(), tolerance)
        value, normal = (part[0] for part in self._scaled(point[None]))
        allowed = bend * max(_VANISHED * reach, tolerance) ** 2 + ROUNDING * self._rows.reach.max()
        if not (np.linalg.norm(weight @ normal) <= _VANISHED * bend * reach and abs(value @ weight) <= allowed):
            if self._rows.quadratic is not None:
                # A quadric has no other such point.
                self._radius = np.inf
            return None
        times = np.append(start + _PLACES * (step.t - start), step.t)
        path = np.array([step.state_at(t)[0][j] for t in times])
        values, normals = (np.tensordot(part, weight, (1, 0)) for part in self._scaled(path))
        # Singular points may form a line, so the one that counts is that beside the least normal on the path.
        turns = np.diff(normals, axis=0)
        shares = np.clip(-np.vecdot(normals[:-1], turns) / (np.vecdot(turns, turns) + TINY), 0.0, 1.0)
        k = int(np.argmin(np.linalg.norm(normals[:-1] + shares[:, None] * turns, axis=1)))
        nearest = path[k] + shares[k] * (path[k + 1] - path[k])
        gap = np.linalg.norm(self._singular_point(nearest, weight)[0] - nearest)
        # A member that is off the constraint by δ rounds such a point at a distance of about √δ, on either side.
        blur = _STEPS * np.sqrt(2 * np.abs(values).max() / bend) + _ERRORS * tolerance
        if not gap <= blur + _VANISHED * reach:
            return None
        return singular_text(self._rows, float(times[k] + shares[k] * (times[k + 1] - times[k])), j, weight)

    def _singular_point(self, x: Array, weight: Array) -> tuple[Array, Array, float]:
        """Solve ``wᵀN = 0`` within the other rows. Return x, w, and the curvature of that combination of rows."""
        for _ in range(_NEWTON_STEPS if self._rows.quadratic is None else 1):
            values, normals = (part[0] for part in self._scaled(x[None]))
            hessian = np.tensordot(weight / self._rows.lengths, self._rows.hessians(x[None])[0], 1)
            others = linalg.null_space(weight[None]).T
            matrix = np.block([[hessian, (others @ normals).T], [others @ normals, np.zeros((len(others),) * 2)]])
            change = np.linalg.lstsq(matrix, np.append(weight @ normals, others @ values), INDEPENDENT)[0]
            x, weight = x - change[: len(x)], unit_rows(weight - change[len(x) :] @ others)
        return x, weight, float(np.linalg.norm(hessian, 2)) + TINY

    def _scaled(self, x: Array) -> tuple[Array, Array]:
        values, normals = self._rows.evaluate(x)
        return values / self._rows.lengths, normals / self._rows.lengths[:, None]


def _weakest(normals: Array) -> tuple[Array, Array]:
    """Return each member's least singular value, and the combination (J, m) of rows that has it."""
    if normals.shape[1] == 1:
        return np.sqrt(squared_lengths(normals)[:, 0]), np.ones(normals.shape[:2])
    left, sizes, _ = np.linalg.svd(normals, full_matrices=False)
    return sizes[:, -1], left[:, :, -1]
