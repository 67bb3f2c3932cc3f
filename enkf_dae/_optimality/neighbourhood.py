"""The problem around one point: its residual, its rows, and the units in which its coordinates matter."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._basics import CLEAR, EPS, INDEPENDENT, TINY, Array, named
from .._problem.model.forward import Model
from .chart import Chart
from .face import Face
from .judgement import BY_CHANCE, NEGLIGIBLE, negligible_length, typical_size
from .rows import ChartRows
from .stencils import VISIBLE, Line, Sampled, Slopes

#: Slopes that cancel to this share along a direction are the same, and a smaller part of a direction is no part.
CANCELLED = 1e-7
#: An unknown takes part in a direction from this multiple of the angle by which errors may have turned that.
_INVOLVED = 10.0
#: The slopes are put to a test this many standard errors away.
_TRIAL = 0.1


class Evidence(NamedTuple):
    """Runs that were made already, in pairs around the point: moves (n, d), and the residual's first two terms."""

    moves: Array
    changes: Array
    bends: Array


class Neighbourhood:
    """It learns as the model is probed.

    Attributes
    ----------
    typical, negligible : float
        The size of a residual, and the length of a step that does not count.
    lines : list of Line
        One along each coordinate, once the model has been probed.
    units : (n,) array
        The natural ones: the change in each coordinate that moves the residual by its typical size. A coordinate
        without effect on it is measured by the constraints.
    idle : (n,) array
        Whether a coordinate has no effect on those either.
    is_bent : bool
        Whether the model has proved far from linear within a standard error.
    """

    def __init__(self, model: Model, chart: Chart, averaged: tuple[Array, int] | None) -> None:
        self.model, self.chart, self.rows = model, chart, ChartRows(model.problem, chart)
        output = model(chart.u[None])
        centre, count = model.residuals(chart.u[None], output)[0], model.problem.data.size
        self.residual: Array = centre if averaged is None else np.append(averaged[0][:count], centre[count:])
        self.runs = 1 if averaged is None else averaged[1]
        self.size = float(np.linalg.norm(output[0] / model.observation_noise.std) + np.linalg.norm(centre))
        self.typical, self.negligible = typical_size(self.residual), negligible_length(self.residual)
        self.sampled = Sampled(partial(_explore, model), chart, centre, self.size, BY_CHANCE * max(self.typical, 1.0))
        self._curvatures, self.lines = np.zeros(len(chart.index)), list[Line]()
        self.exact: Slopes | None = None
        self.is_bent = False

    def exact_slopes(self) -> Slopes | None:
        """Return those of a matrix or of `forward_jac`."""
        basis = self.chart.basis
        if (whole := self.model.residual_jacobian(self.chart.u)) is None:
            return None if len(basis) else Slopes(np.zeros((len(self.residual), 0)), np.zeros((0, 0)))
        self.sampled.gains = np.linalg.norm(matrix := whole @ basis.T, axis=0)
        self.exact = Slopes(matrix, np.diag(EPS * np.abs(basis) @ np.linalg.norm(whole, axis=0)))
        return self.exact

    def slopes_from(self, evidence: Evidence | None) -> Slopes | None:
        """A pair of runs shows a slope only if its second-order term is small. Its error is about its square."""
        if evidence is None or len(evidence.moves) != len(self.chart.index):
            return None
        prior, changes = self.model.prior, evidence.changes[:, : self.model.problem.data.size]
        changes = changes if prior is None else np.hstack([changes, prior[1](evidence.moves)])
        moves, sizes = evidence.moves[:, self.chart.index], np.linalg.norm(changes, axis=1)
        self.sampled.gains = np.linalg.norm(Slopes.of(moves, changes, np.ones(len(moves))).matrix, axis=0)
        error = self.sampled.error()
        if (evidence.bends > NEGLIGIBLE * sizes + VISIBLE * error).any():
            return None
        return Slopes.of(moves, changes, error + evidence.bends**2 / (sizes + VISIBLE * error))

    def probe_coordinates(self) -> None:
        self.lines = self.sampled.along_axes()
        for k, (best, error, *_) in enumerate(self.lines):
            if (second := np.linalg.norm(best.terms[1])) > VISIBLE * error:
                self._curvatures[k] = second / best.length**2

    def probe(self, face: Face, which: np.ndarray) -> list[Line]:
        """Probe some principal axes, about a standard error long."""
        axes = face.axes[which] * (np.abs(face.axes[which]) > INDEPENDENT) * self.units
        lengths = np.minimum(self.typical / np.maximum(face.gains, face.errors + TINY)[which], CLEAR)
        return self.sampled.along(axes * np.minimum(lengths, self.straight(axes))[:, None])

    def trial_move(self, factor: Array) -> Array:
        """Return a move of a fraction of a standard error along every principal axis, within the unknowns' sizes."""
        weights, index = 1 + np.cos(np.arange(len(factor))) / 2, self.chart.index
        move = _TRIAL * min(self.typical, 1.0) * (weights @ factor)[index]
        return move / max(np.abs(move / np.maximum(np.abs(self.chart.u[index]), self.chart.guess)).max(), 1.0)

    def straight(self, axes: Array) -> Array:
        """Return how far along some axes the model's curvature would stay below the residual."""
        return np.sqrt(self.typical) / (np.abs(axes) @ np.sqrt(self._curvatures) + np.sqrt(TINY))

    def choose_units(self, slopes: Slopes) -> None:
        gains = np.linalg.norm(slopes.matrix, axis=0)
        gains *= gains > BY_CHANCE * np.linalg.norm(slopes.blur, axis=1)
        rates = np.maximum(gains / self.typical, np.sqrt(self._curvatures / self.typical))
        units = np.divide(1, rates, out=np.zeros_like(rates), where=rates > 0)
        # An unknown may be tied to one that is only tied itself.
        for _ in range(2):
            felt = (np.abs(self.rows.normals) * units).max(axis=1, initial=0.0)
            for k in np.flatnonzero(units == 0).tolist() if felt.any() else ():
                units[k] = self._felt_like(k, np.where(felt > 0, felt, np.inf))
        self.idle, self.units = units == 0, np.where(units > 0, units, self.chart.guess)

    def sizes(self) -> Array:
        """Return the natural unit (d,) of every unknown."""
        return np.linalg.norm(self.units[:, None] * self.chart.basis, axis=0)

    def involved(self, axes: Array, angle: float = 0.0) -> np.ndarray:
        """Tell which unknowns take part in some orthonormal axes, which errors may have turned by an angle."""
        parts = np.linalg.norm(axes * self.units @ self.chart.basis, axis=0)
        return np.asarray(parts > np.clip(_INVOLVED * angle, CANCELLED, 1 / VISIBLE) * self.sizes())

    def unknowns(self, coordinates: Any) -> np.ndarray:
        """Turn a mask (n,) of coordinates into one (d,) of unknowns."""
        return np.isin(np.arange(len(self.chart.u)), self.chart.index[np.asarray(coordinates, bool)])

    def named(self, unknowns: np.ndarray) -> str:
        return named(self.model.problem.names, unknowns)

    def _felt_like(self, k: int, felt: Array) -> float:
        """Return the move of a coordinate that changes some row by as much as is `felt`, or zero if none does."""
        rows, rate = self.rows, (np.abs(self.rows.normals[:, k]) / felt).max()
        if rate and not rows.curved.any():
            return float(1 / rate)
        size = max(abs(self.chart.u[self.chart.index[k]]), self.chart.guess[k], 1.0)
        lengths = (1 / rate if rate else CLEAR * size) * np.geomspace(EPS / CLEAR, 1.0, 20)
        changes = np.abs(rows.at(np.outer(lengths, np.arange(len(self.chart.index)) == k)) - rows.values) / felt
        reached = np.flatnonzero(~(changes.max(axis=1) < 1))
        return float(lengths[reached[0]]) if len(reached) else float(lengths[-1]) * bool(rate)


def _explore(model: Model, points: Array) -> Array:
    return model.residuals(points, model.explore(points))
