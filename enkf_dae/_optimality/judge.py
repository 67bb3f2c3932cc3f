"""The one judge of whether a point is a constrained optimum. It starts from the problem as the user declared it.

The point must be feasible in every row. Only regular rows may hold it. The slopes must be resolved. And a constrained
Gauss-Newton step must gain nothing in χ². Each test is free of units, and one that cannot be made is failed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._basics import (
    ACCUMULATED,
    CLEAR,
    EPS,
    INDEPENDENT,
    SINGLE_PRECISION,
    TINY,
    Array,
    BadValue,
    TooManyFailures,
    named,
)
from .._basics.algebra import unit_rows
from .._basics.polyhedra.nonnegative import nonnegative_fit
from .._problem.model.forward import LinearModel, Model
from .._space.evaluation_error import SHORT
from .chart import Chart
from .face import Face
from .rows import ChartRows
from .stencils import VISIBLE, Line, Sampled, Slopes

#: A step is negligible below this many standard errors.
_NEGLIGIBLE = 1e-2
#: They shrink with a fit that is closer than the noise, whose size may be a guess; but only to this share.
_CLOSEST = 1e-3
#: A row may be off by this share of a negligible step, beyond its rounding.
_FEASIBLE = 1e-3
#: A step is put down to errors up to this multiple of its expected length.
_BY_CHANCE = 3.0
#: Errors that leave a point further than this many standard errors from the optimum have hidden that.
_HIDDEN = 0.3
#: Slopes with a larger relative error along a principal axis are taken again, along it.
_SHARP = 1e-4
#: That is done this often, since better slopes turn the axes.
_ROUNDS = 3
#: Where a curvature is this many times that of Gauss-Newton, the latter's standard error means nothing.
_DOMINANT = 1e4
#: Slopes that cancel to this share along a direction are the same, and not merely too rough to tell apart.
_CANCELLED = 1e-7
#: An unknown takes part in a direction from this multiple of the angle by which errors may have turned that.
_INVOLVED = 10.0


class Fault(Enum):
    """Why a point is not shown to be an optimum."""

    INFEASIBLE = "the estimate does not meet {}"
    IRREGULAR = "the gradient of {} vanishes at the estimate, so it cannot hold it. Write g(u), and not g(u)**2"
    PLATEAU = "it is on a plateau, where {} no longer has an effect. Start elsewhere, or give bounds"
    ROUGH = "the model is not smooth in {} at the estimate, or fails just beside it"
    BLURRED = "rounding or noise in the model hides the optimum, which may be {} standard errors away"
    UNRESOLVED = "rounding or noise in the model hides how it depends on {}"
    SLOPE = "the misfit still falls beside the estimate, and an optimum may be {} standard errors away"
    UNTESTED = "the estimate could not be shown to be an optimum, because {}"


class Evidence(NamedTuple):
    """Runs that were made already, in pairs around the point: moves (n, d), and the residual's first two terms."""

    moves: Array
    changes: Array
    bends: Array


@dataclass(frozen=True)
class Judgement:
    """What has been found at a point.

    Attributes
    ----------
    distance, doubt : float
        How far an optimum may be, in standard errors, and the part of that which is due to errors in the model's values.
    move : (d,) array
        The size of the step there.
    factor : (f, d) array
        Its Gram matrix is the covariance, except for the unknowns that are `flat`.
    precision : float
        The relative error of the standard errors.
    flat, undetermined, idle : (d,) arrays
        The unknowns that can move with no effect to first order, with none at all, and that have none by themselves.
    leverages : (K,) array
        The share of each residual that the fit takes up.
    held : list of str
        The inequalities and bounds that hold the point.
    multipliers, nu
        Those of the equalities, and one row of those of the inequalities.
    axes : (n, d) array or None
        Directions and lengths in which a search would do well to go on.
    error : float
        The evaluation error that was found, over the size of the residual's terms.
    """

    fault: Fault | None
    culprit: str = ""
    distance: float = np.inf
    doubt: float = 0.0
    move: Any = None
    factor: Any = None
    precision: float = 0.0
    flat: Any = None
    undetermined: Any = None
    idle: Any = None
    leverages: Any = None
    held: Sequence[str] = ()
    multipliers: Any = None
    nu: Any = None
    axes: Array | None = None
    error: float = 0.0

    @property
    def reason(self) -> str:
        return "" if self.fault is None else self.fault.value.format(self.culprit)


def judge(
    model: Model,
    u: Array,
    start: Array,
    *,
    others: Array | None = None,
    span: Array | None = None,
    evidence: Evidence | None = None,
    averaged: tuple[Array, int] | None = None,
) -> Judgement:
    """Judge the point u. A budget that runs out, or a user's exception at the point itself, passes through.

    Parameters
    ----------
    start : (J, d) array
        Feasible members, which give a first guess of the differences.
    others : (k, d) array, optional
        Points nearby that must be as close to the optimum.
    span : (r, d) array, optional
        Look only along these directions.
    evidence : Evidence, optional
        It is used if it resolves the slopes.
    averaged : (residual, int), optional
        The mean residual of so many runs at the point.
    """
    try:
        return _Trial(model, Chart(model.problem, u, start, span), others, averaged).verdict(evidence)
    except TooManyFailures:
        raise
    except BadValue as error:
        return Judgement(Fault.UNTESTED, f"{error} there")
    except np.linalg.LinAlgError:
        return Judgement(Fault.UNTESTED, "its slopes are not finite")


def negligible_length(residual: Array, floor: float = 0.0) -> float:
    """Return the length, in standard errors, of a step that no longer counts. `floor` is a further part of χ²."""
    return _NEGLIGIBLE * float(np.clip(np.sqrt((residual @ residual + floor) / len(residual)), _CLOSEST, 1.0))


class _Trial:
    def __init__(self, model: Model, chart: Chart, others: Array | None, averaged: tuple[Array, int] | None) -> None:
        self._model, self._chart, self._names = model, chart, model.problem.names
        self._others = np.zeros((0, len(chart.index))) if others is None else (others - chart.u)[:, chart.index]
        output = model(chart.u[None])
        centre, count = model.residuals(chart.u[None], output)[0], model.problem.data.size
        self._residual: Array = centre if averaged is None else np.append(averaged[0][:count], centre[count:])
        self._runs = 1 if averaged is None else averaged[1]
        self._size = float(np.linalg.norm(output[0] / model.observation_noise.std) + np.linalg.norm(centre))
        self._rows, self._negligible = ChartRows(model.problem, chart), negligible_length(self._residual)
        self._typical = max(float(np.sqrt(np.mean(self._residual**2))), _CLOSEST)
        scale = _BY_CHANCE * max(self._typical, 1.0)
        self._sampled = Sampled(
            lambda points: model.residuals(points, model.explore(points)), chart, centre, self._size, scale
        )
        self._curvatures, self._lines = np.zeros(len(chart.index)), list[Line]()

    def verdict(self, evidence: Evidence | None) -> Judgement:
        exact = self._exact_slopes()
        if (slopes := exact or self._from(evidence)) is not None:
            found = self._assessed(slopes, self._face(slopes))
            is_clear = found.fault is None and not found.flat.any() and found.precision <= _INVOLVED * _SHARP
            if is_clear or isinstance(self._model, LinearModel) or not len(self._chart.index):
                return found
        self._lines = lines = self._sampled.along_axes()
        self._curvatures = np.array([self._curvature(line) for line in lines])
        if not np.isfinite([line.error for line in lines]).all():
            return Judgement(Fault.ROUGH, self._named(np.array([not line.error < np.inf for line in lines])))
        slopes = exact or Slopes.along(lines)
        face = self._face(slopes)
        shares = [line.error / (np.linalg.norm(line.best.terms[0]) + TINY) for line in lines]
        attained = min(max((share for share in shares if share < 1 / VISIBLE), default=0.0), 1 / VISIBLE / _BY_CHANCE)
        for _ in range(0 if exact else _ROUNDS):
            dull = face.own_errors > max(_SHARP, _BY_CHANCE * attained) * face.gains
            more = [line for line in self._along(face, dull) if line.error < np.inf]
            lines = lines + more
            slopes, errors = Slopes.along(lines), face.own_errors
            better = np.linalg.norm(face.axes * self._units @ slopes.blur, axis=1) < errors / _BY_CHANCE
            face = self._face(slopes)
            if not better.any():
                break
        return self._assessed(slopes, face)

    def _exact_slopes(self) -> Slopes | None:
        chart, model = self._chart, self._model
        if (whole := model.residual_jacobian(chart.u)) is None:
            return None if len(chart.index) else Slopes(np.zeros((len(self._residual), 0)), np.zeros((0, 0)))
        sizes = np.linalg.norm(whole, axis=0)
        self._size += float(np.linalg.norm(sizes * chart.u))
        self._sampled.gains = np.linalg.norm(whole @ chart.basis.T, axis=0)
        return Slopes(whole @ chart.basis.T, np.diag(EPS * np.abs(chart.basis) @ sizes))

    def _from(self, evidence: Evidence | None) -> Slopes | None:
        """A pair of runs shows a slope only if its second-order term is small, and then has about its square as error."""
        if evidence is None or len(evidence.moves) != len(self._chart.index):
            return None
        prior, changes = self._model.prior, evidence.changes[:, : self._model.problem.data.size]
        changes = changes if prior is None else np.hstack([changes, prior[1](evidence.moves)])
        moves, sizes = evidence.moves[:, self._chart.index], np.linalg.norm(changes, axis=1)
        self._sampled.gains = np.linalg.norm(Slopes.of(moves, changes, np.ones(len(moves))).matrix, axis=0)
        error = self._sampled.error()
        if (evidence.bends > _NEGLIGIBLE * sizes + VISIBLE * error).any():
            return None
        return Slopes.of(moves, changes, error + evidence.bends**2 / (sizes + VISIBLE * error))

    def _curvature(self, line: Line) -> float:
        second = np.linalg.norm(line.best.terms[1])
        return float(second / line.best.length**2) if second > VISIBLE * line.error else 0.0

    def _along(self, face: Face, which: np.ndarray) -> list[Line]:
        """Probe some principal axes, about a standard error long. An unknown on a bound stays there."""
        axes = face.axes[which] * (np.abs(face.axes[which]) > INDEPENDENT) * self._units
        lengths = np.minimum(self._typical / np.maximum(face.gains, face.errors)[which], CLEAR)
        moves = axes * np.minimum(lengths, self._straight(axes))[:, None]
        return self._sampled.along(moves) if len(moves) else []

    def _straight(self, axes: Array) -> Array:
        """Return how far along some axes the model's curvature would stay below the residual."""
        return np.sqrt(self._typical) / (np.abs(axes) @ np.sqrt(self._curvatures) + np.sqrt(TINY))

    def _natural_units(self, slopes: Slopes) -> Array:
        """Return the change in each coordinate that matters: to the fit, or else as much as that to a constraint."""
        gains, rows = np.linalg.norm(slopes.matrix, axis=0), self._rows
        gains *= gains > _BY_CHANCE * np.linalg.norm(slopes.blur, axis=1)
        rates = np.maximum(gains / self._typical, np.sqrt(self._curvatures / self._typical))
        self._dead = rates == 0
        units = np.divide(1, rates, out=np.zeros_like(rates), where=~self._dead)
        for _ in range(2):
            felt = (np.abs(rows.normals) * units).max(axis=1, initial=0.0)
            for k in np.flatnonzero(units == 0).tolist() if felt.any() else ():
                units[k] = self._felt_like(k, np.where(felt > 0, felt, np.inf))
        self._dead &= units == 0
        return np.where(units > 0, units, self._chart.guess)

    def _felt_like(self, k: int, felt: Array) -> float:
        """Return the move of a coordinate that changes some row by as much as is `felt`, or zero if none does."""
        rows, size = self._rows, max(abs(self._chart.u[self._chart.index[k]]), self._chart.guess[k])
        lengths = size * np.geomspace(EPS, CLEAR, 20)
        rates = (np.abs(rows.normals[:, k]) / felt).max()
        if rates and not rows.curved.any():
            return float(1 / rates)
        lengths = lengths * (1 / rates / lengths[-1] if rates else 1.0)
        changes = np.abs(rows.at(np.outer(lengths, np.arange(len(self._dead)) == k)) - rows.values) / felt
        reached = np.flatnonzero(~(changes.max(axis=1) < 1))
        return float(lengths[reached[0]]) if len(reached) else float(lengths[-1]) * bool(rates)

    def _face(self, slopes: Slopes) -> Face:
        """Find the rows that hold the point: the regular ones that it is on, less the inequalities that do not push."""
        rows, residual = self._rows, self._residual
        self._units = units = self._natural_units(slopes)
        normals, is_equality = rows.normals * units, np.arange(len(rows.values)) < rows.equalities
        lengths = np.linalg.norm(normals, axis=1)
        # In natural units, a move of one changes the residual by its typical size.
        self._slack = ACCUMULATED * rows.rounding + lengths * self._negligible / self._typical * _FEASIBLE
        touching = is_equality | (rows.values >= -self._slack / _FEASIBLE)
        regular = np.array([touch and rows.is_regular(row, units) for row, touch in enumerate(touching)], bool)
        self._irregular = np.flatnonzero(touching & ~regular & rows.curved)
        face = Face(residual, slopes, rows, units, np.flatnonzero(regular & is_equality))
        if len(candidates := np.flatnonzero(regular & ~is_equality)):
            free = normals[candidates] @ face.axes.T
            free *= np.linalg.norm(free, axis=1, keepdims=True) > INDEPENDENT * lengths[candidates, None]
            forces = nonnegative_fit(unit_rows(free).T, -face.pulls * face.gains)
            holding = np.append(face.holding, candidates[forces > SINGLE_PRECISION * forces.max()])
            while not np.array_equal(holding, face.holding):
                face = Face(residual, slopes, rows, units, holding)
                multipliers, errors = face.multipliers(self._typical)
                # Of rows that are almost parallel each has a large error, until one of them has gone.
                margins = np.where(is_equality[holding], np.inf, multipliers / (errors + TINY))
                holding = np.delete(holding, np.argmin(margins)) if margins.min(initial=np.inf) <= 1 else holding
        return face

    def _assessed(self, slopes: Slopes, face: Face) -> Judgement:
        rows, units, seen, basis = self._rows, self._units, face.seen, self._chart.basis
        every = np.zeros(len(rows.values))
        every[face.holding] = face.multipliers()[0]
        error = self._sampled.error()
        doubts, axes = face.doubts(error / np.sqrt(self._runs))[seen], face.axes[seen] / face.gains[seen, None]
        pulls, stiffness = face.pulls[seen], np.ones(seen.sum())
        turn: Array = np.eye(seen.sum())
        apart = np.linalg.norm(self._others @ slopes.matrix.T, axis=1).max(initial=0.0)
        if (
            np.linalg.norm(pulls) > self._negligible + _BY_CHANCE * np.linalg.norm(doubts)
            or np.linalg.norm(doubts) > _HIDDEN
        ):
            stiffness, turn = self._second_order(face, every, axes * units)
        pulls, doubts = pulls @ turn / np.sqrt(stiffness), np.sqrt(doubts**2 @ turn**2 / stiffness)
        firm, axes = stiffness < _DOMINANT, turn.T @ axes
        doubt, length = float(np.linalg.norm(doubts)), float(np.sqrt(pulls @ pulls + face.gain_across()) + apart)
        turned = face.errors[~seen].max(initial=0.0) / face.gains[seen].min(initial=np.inf)
        loose = self._involved(face.axes[~seen], turned)
        fault, culprit, bent = self._fault(face, every, length, doubt, loose)
        factor = axes[firm] * units @ basis
        factor[
            :,
            np.abs(factor).max(axis=0, initial=0.0)
            <= INDEPENDENT * np.abs(axes[firm]).max(initial=0.0) * self._sizes(),
        ] = 0.0
        nu = np.zeros((1, len(rows.places)))
        nu[0] = every[rows.equalities :]
        return Judgement(
            fault,
            culprit,
            distance=max(length, doubt),
            doubt=doubt,
            move=np.abs(pulls / np.sqrt(stiffness) @ axes * units @ basis),
            factor=factor,
            precision=float((face.errors[seen] / face.gains[seen] @ turn[:, firm] ** 2).max(initial=0.0)),
            flat=loose | self._involved(unit_rows(axes[~firm]), 1 / np.sqrt(_DOMINANT) / _INVOLVED),
            undetermined=loose & ~bent,
            idle=np.isin(np.arange(basis.shape[1]), self._chart.index[self._dead]),
            leverages=np.square(face.images[:, seen]).sum(axis=1),
            held=[rows.describe(row) for row in face.holding if row >= rows.equalities],
            multipliers=every[: rows.equalities],
            nu=rows.inequalities.reported(nu, rows.places),
            axes=None if fault is None else self._search_axes(slopes),
            error=self._sampled.measured / self._size if self._sampled.measured else 0.0,
        )

    def _second_order(self, face: Face, multipliers: Array, axes: Array) -> tuple[Array, Array]:
        """Return the Lagrangian's curvatures over Gauss-Newton's, and their directions among axes of one standard error.

        Gauss-Newton overrates a step where a slope vanishes at the optimum. The model's own curvature is taken along
        the axes on which that may be so: those whose standard error is far longer than the model is straight.
        """
        hessian = np.eye(len(axes)) + self._rows.bending(multipliers, axes, self._units)
        weak = np.flatnonzero(self._straight(axes) * np.sqrt(_DOMINANT) < self._typical)
        others = np.delete(face.images[:, face.seen], weak, axis=1)
        left = self._residual - others @ (self._residual @ others)
        for k, line in zip(
            weak,
            self._sampled.along(axes[weak] * self._straight(axes[weak])[:, None] * SHORT) if len(weak) else (),
            strict=True,
        ):
            share = line.best.length / np.abs(axes[k]).max()
            rise = left @ line.best.terms[1] - VISIBLE * line.error * np.linalg.norm(left)
            hessian[k, k] += 2 * max(rise, 0.0) / share**2 if not line.rough else 0.0
        scales = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1.0))
        order = np.argsort(-scales)
        sizes, vectors = linalg.eigh(hessian[np.ix_(order, order)], driver="ev")
        return np.maximum(sizes, 1.0), vectors[np.argsort(order)]

    def _fault(
        self, face: Face, multipliers: Array, length: float, doubt: float, loose: np.ndarray
    ) -> tuple[Fault | None, str, np.ndarray]:
        """Return the first test that fails and its culprit; and the unknowns that have an effect of higher order."""
        rows, bent = self._rows, np.zeros_like(loose)
        excess = np.where(np.arange(len(rows.values)) < rows.equalities, np.abs(rows.values), rows.values)
        for row in np.flatnonzero(excess > self._slack)[:1]:
            return Fault.INFEASIBLE, rows.describe(row), bent
        found, bent = self._along_flat_axes(face, multipliers)
        if np.linalg.norm(self._residual) + length <= 2 * self._negligible:
            return None, "", bent
        moving = np.abs(face.axes).max(axis=0, initial=0.0) > INDEPENDENT
        rough = [line for line, moves in zip(self._lines, moving, strict=False) if line.rough and moves]
        for line in rough:
            found.append((Fault.PLATEAU if self._is_one_sided(line) else Fault.ROUGH, self._named(line.best.move != 0)))
        if found:
            return *min(found, key=lambda pair: list(Fault).index(pair[0])), bent
        if length > self._negligible + _BY_CHANCE * doubt:
            for row in self._irregular[:1]:
                return Fault.IRREGULAR, rows.describe(row), bent
            return Fault.SLOPE, f"{length:.1g}", bent
        if max(length, doubt) > _HIDDEN * max(self._typical, 1.0):
            return Fault.BLURRED, f"{max(length, doubt):.1g}", bent
        return None, "", bent

    def _along_flat_axes(self, face: Face, multipliers: Array) -> tuple[list[tuple[Fault, str]], np.ndarray]:
        """Follow the axes that have no slope until something happens. Return the faults, and the unknowns that act."""
        axes, images = face.axes[~face.seen], face.images[:, face.seen]
        curved = (
            np.abs(self._rows.bending(multipliers, axes * self._units, self._units)).sum(axis=1)
            > _SHARP * self._typical**2
        )
        faults, acting = [], curved.copy()
        for k, line in enumerate(self._along(face, ~face.seen) if self._lines else ()):
            names = named(self._names, self._involved(axes[[k]], 0.0))
            if line.shown is None:
                continue
            changes, error = line.shown.changes, self._sampled.error(line.shown)
            across = changes - changes @ images @ images.T
            rises = across @ self._residual + np.vecdot(across, across) / 2
            blur = VISIBLE * error + _NEGLIGIBLE * np.linalg.norm(changes, axis=1)
            if self._is_one_sided(line) or not np.isfinite(rises).all():
                faults.append((Fault.PLATEAU, names))
            elif (
                line.error > _CANCELLED * np.linalg.norm(line.best.move / self._units) * self._typical
                and self._sampled.measured
            ):
                faults.append((Fault.UNRESOLVED, names))
            elif not curved[k] and (rises < -blur * np.linalg.norm(self._residual)).any():
                faults.append((Fault.SLOPE, "many"))
            acting[k] |= not (np.linalg.norm(across, axis=1) <= blur).all()
        return faults, self._involved(axes[acting], 0.0)

    def _is_one_sided(self, line: Line) -> bool:
        """Tell whether the model stands still on a part of a line on which it changes."""
        if line.shown is None:
            return False
        sizes, error = np.linalg.norm(line.shown.changes, axis=1), self._sampled.error(line.shown)
        side = sizes[:2] if line.shown.places[0] > 0 or not sizes[0] > sizes[-1] else sizes[2:]
        return bool(side.max() <= _BY_CHANCE * error and not sizes.max() <= VISIBLE * max(side.max(), error))

    def _sizes(self) -> Array:
        """Return the natural unit of every unknown."""
        return np.linalg.norm(self._units[:, None] * self._chart.basis, axis=0)

    def _involved(self, axes: Array, angle: float) -> np.ndarray:
        """Tell which unknowns take part in some orthonormal axes, which errors may have turned by an angle."""
        parts = np.linalg.norm(axes * self._units @ self._chart.basis, axis=0)
        return np.asarray(parts > np.clip(_INVOLVED * angle, _CANCELLED, 1 / VISIBLE) * self._sizes())

    def _named(self, coordinates: np.ndarray) -> str:
        return named(self._names, np.isin(np.arange(len(self._chart.u)), self._chart.index[coordinates]))

    def _search_axes(self, slopes: Slopes) -> Array:
        """Return the principal axes, each as long as it takes to change the residual by its typical size."""
        whole = Face(self._residual, slopes, self._rows, self._units, np.zeros(0, int))
        axes = whole.axes * self._units
        lengths = np.where(whole.seen, self._typical / (whole.gains + TINY), 1.0)
        return axes * np.minimum(lengths, np.maximum(self._straight(axes), 1.0))[:, None] @ self._chart.basis
