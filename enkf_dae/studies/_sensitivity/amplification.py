"""The most by which the flow magnifies a small change of its start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ... import Problem
from ..._basics import SINGLE_PRECISION, Array, checks
from ..._basics.algebra import unit_rows
from ..._basics.run_checks import checked_rtol, output_times
from .._core import Clock, Direction, Dynamics, FlowSetup, Method, flow_options, require_equalities
from .._perturbation.gronwall import lipschitz_constants
from .._shared.linearized import NotAvailable
from .._shared.table import ArrayReport, Report, Table
from .propagation import Path, propagate
from .sensitivity import leaves_span, normals_at

#: For this many entries of an ensemble, the dense solves along a run take about a minute.
_LARGEST = 300
#: The default number of times, which draws a smooth curve.
_TIMES = 40
#: The first of them is this share of the time in which the bound grows by e, so that the figure shows it rise.
_EARLIEST = 0.1


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AmplificationReport(ArrayReport):
    """A `Report` with the `direction` (J, d), of norm one, that is magnified most."""

    direction: Array


def amplification(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-8,
    method: str | Method | type | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
) -> Report:
    """Find the largest factor by which the flow magnifies a change of its start, beside the paper's Gronwall bound.

    At each time it is the largest singular value of the derivative of the members by the start, among changes that
    keep the constraints. Norms are Euclidean over the whole ensemble. The bound is ``exp(L₁ (1 + L₂) t)``, with the
    constants of `gronwall_bound`. As in `sensitivity`, the change reaches the C(0) of inflation, which the
    bound leaves out.

    Parameters
    ----------
    problem, ensemble, t_final, rtol, method, dynamics, inflation, inflation_std
        As in `sensitivity`. The ensemble may have at most 300 entries.
    t_eval : (n,) array, optional
        The times to look at, besides 0 and `t_final`. The default is 40, even in log time, and ten before those.

    Returns
    -------
    Report
        The summary has the `largest_amplification`, its time `t_largest`, the bound's logarithm there, `bound_log10`,
        and the `error` as in `sensitivity`. The attribute ``direction`` (J, d) attains it. The table ``times`` has the
        `amplification`, `L1`, `L2` and `bound_log10` at each `t`.
    """
    require_equalities(problem, "amplification")
    t_final, rtol, options = (
        checks.number(t_final, "t_final"),
        checked_rtol(rtol),
        flow_options(dynamics, inflation, inflation_std),
    )
    setup = FlowSetup(problem, ensemble, **options)
    if (members := setup.start.members).size > _LARGEST:
        raise NotAvailable(
            f"amplification works on ensembles of at most {_LARGEST} entries, and this one has {members.size:,}. Use "
            "fewer members, or sensitivity along chosen directions."
        )
    tangents = [linalg.null_space(unit_rows(normals), SINGLE_PRECISION).T for normals in normals_at(setup, members)]
    moves = linalg.block_diag(*tangents).reshape(-1, *members.shape)
    path = Path.of(problem, ensemble, t_final, options, leaves_span(setup, moves), rtol=rtol, method=method)
    flow = path.flow
    times = np.union1d(_times(path, t_final) if t_eval is None else output_times(t_eval, t_final), [0.0, t_final])
    directions = [Direction(np.zeros(0), move, np.zeros(flow.rows.count)) for move in moves @ flow.span.dual]
    dx, _, error = propagate(path, directions, times, SINGLE_PRECISION)
    left, sizes, _ = np.linalg.svd(
        (dx @ flow.span.frame.basis).reshape(len(moves), len(times), -1).swapaxes(0, 1), False
    )
    first, second = np.maximum.accumulate([_constants(path, t) for t in times.tolist()]).T
    columns = {"t": times, "amplification": sizes[:, 0], "L1": first, "L2": second}
    columns["bound_log10"] = first * (1 + second) * times / np.log(10)
    table = Table(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    most = int(np.argmax(sizes[:, 0]))
    summary: dict[str, Any] = {"largest_amplification": float(sizes[most, 0]), "t_largest": float(times[most])}
    summary |= {"bound_log10": table.rows[most]["bound_log10"], "error": error}
    direction = np.tensordot(left[most, :, 0], moves, 1)
    return AmplificationReport("Amplification of the start", summary, {"times": table}, direction=direction)


def _constants(path: Path, t: float) -> tuple[float, float]:
    x = path.coordinates(t)
    return lipschitz_constants(path.flow, "index1", t, x, path.flow.at(t, x).multipliers())


def _times(path: Path, t_final: float) -> Array:
    (first, second), clock = _constants(path, 0.0), Clock(path.flow.tau)
    even = np.array([*map(clock.time, np.linspace(0.0, clock.of(t_final), _TIMES + 1)[1:-1])])
    earliest = _EARLIEST * min(1 / max(first * (1 + second), 1 / t_final), even[0])
    return np.append(np.geomspace(earliest, even[0], _TIMES // 4)[:-1], even)
