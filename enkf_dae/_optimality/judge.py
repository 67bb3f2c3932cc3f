"""The one judge of whether a point is a constrained optimum. It starts from the problem as the user declared it.

The point must be feasible in every row. Only regular rows may hold it. The slopes must be resolved. And a constrained
Gauss-Newton step must gain nothing in χ². Each test is free of units, and one that cannot be made is failed.
"""

from functools import partial

import numpy as np

from .._basics import ACCUMULATED, INDEPENDENT, SINGLE_PRECISION, TINY, Array, BadValue, TooManyFailures
from .._basics.algebra import unit_rows
from .._basics.polyhedra.nonnegative import nonnegative_fit
from .._problem.model.forward import LinearModel, Model
from .chart import Chart
from .face import Face
from .flat import DOMINANT, examine_flat, second_order
from .judgement import BY_CHANCE, Fault, Judgement
from .neighbourhood import Evidence, Neighbourhood
from .stencils import VISIBLE, Slopes

#: A row may be off by this share of a negligible step, beyond its rounding.
_FEASIBLE = 1e-3
#: Errors that leave a point further than this many standard errors from the optimum have hidden that.
_HIDDEN = 0.3
#: Slopes with a larger relative error along a principal axis are taken again, along it.
_SHARP = 1e-3
#: That is done this often, since better slopes turn the axes.
_ROUNDS = 3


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
        near = Neighbourhood(model, chart := Chart(model.problem, u, start, span), averaged)
        offsets = np.zeros((0, len(chart.index))) if others is None else (others - u)[:, chart.index]
        found, slopes = _from_slopes(near, offsets, evidence)
        if isinstance(model, LinearModel) or slopes is None or not len(found.factor):
            return found
        # Short lines miss an input that the model rounds, or a saddle, if a prior or a weak datum gives a slope.
        if (move := near.sampled.refutation(slopes.matrix, near.trial_move(found.factor))) is None:
            return found
        near.sampled.measure(move, kinks=True)
        near.is_bent = True
        return _from_lines(near, offsets)[0]
    except TooManyFailures:
        raise
    except BadValue as error:
        return Judgement(Fault.UNTESTED, f"{error} there")
    except np.linalg.LinAlgError:
        return Judgement(Fault.UNTESTED, "its slopes are not finite")


def _from_slopes(near: Neighbourhood, offsets: Array, evidence: Evidence | None) -> tuple[Judgement, Slopes | None]:
    """Judge by the slopes that are at hand if they leave no question, and else by lines."""
    if (slopes := near.exact_slopes() or near.slopes_from(evidence)) is not None:
        found = _assessed(near, slopes, offsets)
        is_clear = found.fault is None and not found.flat.any() and found.precision <= _SHARP
        if is_clear or isinstance(near.model, LinearModel) or not len(near.chart.index):
            return found, slopes
    return _from_lines(near, offsets)


def _from_lines(near: Neighbourhood, offsets: Array) -> tuple[Judgement, Slopes | None]:
    near.probe_coordinates()
    if any(failed := [not line.error < np.inf for line in near.lines]):
        return Judgement(Fault.ROUGH, near.named(near.unknowns(failed))), None
    slopes = near.exact or _resolved_slopes(near)
    return _assessed(near, slopes, offsets), slopes


def _resolved_slopes(near: Neighbourhood) -> Slopes:
    """Return those of the coordinates' lines, and of more along the principal axes on which these cancel."""
    lines, slopes = near.lines, Slopes.along(near.lines)
    shares = [line.error / (np.linalg.norm(line.best.terms[0]) + TINY) for line in lines]
    # No line will do much better than those along the coordinates have.
    wanted = np.clip(
        BY_CHANCE * max((s for s in shares if s < 1 / VISIBLE), default=0.0), _SHARP / VISIBLE, 1 / VISIBLE
    )
    for _ in range(_ROUNDS):
        face = _holding_face(near, slopes)[0]
        lines = lines + [
            line for line in near.probe(face, face.own_errors > wanted * face.gains) if line.error < np.inf
        ]
        slopes = Slopes.along(lines)
        if not (np.linalg.norm(face.axes * near.units @ slopes.blur, axis=1) < face.own_errors / BY_CHANCE).any():
            break
    return slopes


def _holding_face(near: Neighbourhood, slopes: Slopes) -> tuple[Face, np.ndarray, np.ndarray]:
    """Return the face of the rows that hold the point, and the rows that it breaks and that are irregular.

    Those that hold are the regular ones that it is on, less the inequalities that do not push.
    """
    near.choose_units(slopes)
    rows, normals = near.rows, near.rows.normals * near.units
    face_of, lengths = partial(Face, near.residual, slopes, rows, near.units), np.linalg.norm(normals, axis=1)
    is_equality, reach = np.arange(len(lengths)) < rows.equalities, lengths * near.negligible / near.typical
    excess = np.where(is_equality, np.abs(rows.values), rows.values)
    broken = np.flatnonzero(excess > ACCUMULATED * rows.rounding + _FEASIBLE * reach)
    touching = excess >= -ACCUMULATED * rows.rounding - reach
    regular = np.array([touch and rows.is_regular(row, near.units) for row, touch in enumerate(touching)], bool)
    face = face_of(np.flatnonzero(regular & is_equality))
    if len(candidates := np.flatnonzero(regular & ~is_equality)):
        free = normals[candidates] @ face.axes.T
        free *= np.linalg.norm(free, axis=1, keepdims=True) > INDEPENDENT * lengths[candidates, None]
        forces = nonnegative_fit(unit_rows(free).T, -face.pulls * face.gains)
        holding = np.append(face.holding, candidates[forces > SINGLE_PRECISION * forces.max()])
        while not np.array_equal(holding, face.holding):
            face = face_of(holding)
            multipliers, errors = face.multipliers(near.typical)
            # Of rows that are almost parallel each has a large error, until one of them has gone.
            margins = np.where(is_equality[holding], np.inf, multipliers / (errors + TINY))
            holding = np.delete(holding, np.argmin(margins)) if margins.min(initial=np.inf) <= 1 else holding
    return face, broken, np.flatnonzero(touching & ~regular & rows.curved)


def _assessed(near: Neighbourhood, slopes: Slopes, offsets: Array) -> Judgement:
    (face, broken, irregular), rows = _holding_face(near, slopes), near.rows
    seen, (multipliers, forces) = face.seen, np.zeros((2, len(rows.values)))
    multipliers[face.holding], forces[face.holding] = face.multipliers()[0], face.firm_multipliers()
    pulls, doubts = face.pulls[seen], face.doubts(near.sampled.error() / np.sqrt(near.runs))[seen]
    doubt = float(np.linalg.norm(doubts))
    is_plain = np.linalg.norm(pulls) <= near.negligible + BY_CHANCE * doubt and doubt <= _HIDDEN
    plain = np.ones(len(pulls)), np.eye(len(pulls)), False
    stiffness, turn, falls = plain if is_plain and not near.is_bent else second_order(near, face, forces)
    pulls, doubt = pulls @ turn / np.sqrt(stiffness), float(np.sqrt(np.sum(doubts**2 @ turn**2 / stiffness)))
    apart = np.linalg.norm(offsets @ slopes.matrix.T, axis=1).max(initial=0.0)
    length = float(np.sqrt(pulls @ pulls + face.gain_across()) + apart)

    faults, acting = examine_flat(near, face, forces)
    # The error of a rounded input lies wholly along the slopes, where that of noise is spread over the data.
    if length > near.negligible + BY_CHANCE * (doubt + near.sampled.measured):
        faults += [(Fault.IRREGULAR, rows.describe(row)) for row in irregular] or [(Fault.SLOPE, f"{length:.1g}")]
    elif max(length, doubt) > _HIDDEN * max(near.typical, 1.0):
        faults.append((Fault.BLURRED, f"{max(length, doubt):.1g}"))
    elif falls:
        faults.append((Fault.SADDLE, ""))
    if np.linalg.norm(near.residual) + length <= 2 * near.negligible:
        # Nothing fits better than this.
        faults = []
    faults += [(Fault.INFEASIBLE, rows.describe(row)) for row in broken]
    fault, culprit = min(faults, key=lambda pair: list(Fault).index(pair[0])) if faults else (None, "")

    axes, firm = turn.T @ (face.axes[seen] / face.gains[seen, None]), stiffness < DOMINANT
    moves, turned = axes * near.units @ near.chart.basis, face.errors[~seen].max(initial=0.0)
    held = (
        np.abs(moves[firm]).max(axis=0, initial=0.0) <= INDEPENDENT * np.abs(axes[firm]).max(initial=0.0) * near.sizes()
    )
    loose = near.involved(face.axes[~seen], turned / face.gains[seen].min(initial=np.inf))
    return Judgement(
        fault,
        culprit,
        distance=max(length, doubt),
        doubt=doubt,
        move=np.abs(pulls / np.sqrt(stiffness) @ moves),
        factor=np.where(held, 0.0, moves[firm]),
        precision=float((face.errors[seen] / face.gains[seen] @ turn[:, firm] ** 2).max(initial=0.0)),
        flat=loose | near.involved(unit_rows(axes[~firm]), _SHARP),
        undetermined=loose & ~acting,
        idle=near.unknowns(near.idle),
        leverages=np.square(face.images[:, seen]).sum(axis=1),
        held=[rows.describe(row) for row in face.holding if row >= rows.equalities],
        multipliers=multipliers[: rows.equalities],
        nu=rows.inequalities.reported(multipliers[None, rows.equalities :], rows.places),
        axes=None if fault is None else _search_axes(near, slopes),
        error=near.sampled.measured / (near.size + TINY),
    )


def _search_axes(near: Neighbourhood, slopes: Slopes) -> Array:
    """Return the principal axes, each as long as it takes to change the residual by its typical size."""
    whole = Face(near.residual, slopes, near.rows, near.units, np.zeros(0, int))
    axes, lengths = whole.axes * near.units, np.where(whole.seen, near.typical / (whole.gains + TINY), 1.0)
    return axes * np.minimum(lengths, np.maximum(near.straight(axes), 1.0))[:, None] @ near.chart.basis
