"""Work-precision comparisons of the integrators."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

from numpy.typing import ArrayLike

from ... import Problem, Stats
from ..._basics import checks
from .._core import Dynamics, Method, flow_facts, flow_options, has_inequalities, require_problem
from .._shared.table import Report, Table
from .measure import TOLERANCES, Measurement, Row, measure
from .orders import order_row
from .reference import ERRORS, Task, make_reference, reference_tolerance, unresolved
from .trials import Trial, is_fixed, is_papers, plan

DRIFTS = ("drift", "drift_path")
COSTS = tuple(sorted((field.name for field in fields(Stats)), key=lambda name: name != "seconds"))
_COLUMNS = ("status", *ERRORS, *DRIFTS, "unresolved", *COSTS, *TOLERANCES, "repeats", "t_reached", "reason", "warnings")


def work_precision(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    methods: Sequence[str | Method | type] | Mapping[str, str | Method | type] | None = None,
    rtols: ArrayLike | None = None,
    step_factors: ArrayLike | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    reference: Any = None,
    reference_rtol: float | None = None,
    reference_seconds: float | None = 60.0,
    repeats: int = 3,
    max_seconds: float | None = 10.0,
    executor: Executor | None = None,
) -> Report:
    """Measure the error and the cost of each method over a range of tolerances or step sizes.

    Parameters
    ----------
    problem, ensemble, t_final, dynamics, inflation, inflation_std
        As in `solve`.
    methods : list or dict, optional
        Anything that `solve` takes as its method, or a dict of them by label. The default is "ida", "dop853",
        "imex", "assimulo-ida", "radau5", and `IDA` in its other formulations. With inequalities "imex" is listed as
        refused, since it approaches another flow, and the errors and the drift cover the inequalities too.
    rtols : (n,) array, optional
        The tolerances of the adaptive methods, by default 1e-3, 1e-4, ..., 1e-7.
    step_factors : (n,) array, optional
        Factors on the step of each method with fixed steps: `IMEX`, `RungeKutta`, `BDF`, or one of your own with the
        option `steps`. The default is 4, 2, 1, 1/2 and 1/4; or for the paper's IMEX 1, 1/4, 1/16 and 1/64.
    t_eval : (n,) array, optional
        The times at which the path is compared, besides the end. The default is 20, even in log time.
    reference : two methods, or values, optional
        Of two methods, the first makes the reference, and its difference from the second estimates its error. The
        default is the first two that finish, starting from "dop853", or from "ida" on a stiff flow.
        If both are forms of one integrator, the second runs at a ten times looser tolerance.
        Values are the result of `reference`; a `Solution`; members (J, d) at the end, or (n, J, d) at `t_eval`; a pair
        of members and multipliers; a dict of "members" and any of "multipliers", "t" and their relative "error"; or a
        function of t that returns members or a pair. Their own times are then the default of `t_eval`.
    reference_rtol : float, optional
        By default a thousandth of the least of `rtols`, kept between 1e-13 and 1e-10.
    reference_seconds : float or None, optional
        The time after which a method's attempt at the reference is abandoned.
    repeats : int, optional
        The time of a run is the best of this many, or of fewer if together they exceed `max_seconds`.
    max_seconds : float or None, optional
        A run that takes longer is abandoned.
    executor : concurrent.futures.Executor, optional
        Makes several runs at once, after the reference. Errors and counts do not change. Runs then
        compete for cores and memory, and threads for the interpreter, so times are longer and less
        comparable, and `max_seconds` acts sooner. Measure times for publication without it.

    Returns
    -------
    Report
        Its summary names the reference and gives its estimated errors. Its tables are:

        ``runs``
            A row for each run. `state_error` and `multiplier_error` are relative Frobenius errors at
            the end, with each unknown divided by its root mean square in `ensemble`. `drift` is the
            largest ``|A(u_j)|`` before projection. Each has a twin ending in `_path`: the largest over
            `t_eval`, or over all steps for the drift. `unresolved` names the errors that are below
            three times the reference's own. The costs are those of `Stats`, for a run with no output
            along the path. Unless its `status` is ``finished``, a run has no errors or costs, but a
            `reason`. The status is then that of `Solution`, ``refused``, or ``unavailable``.
            `local_rtol` and `local_atol` are what the integrator was really given at the start, and those
            with `final_` after its last restart. `warnings` has the run's caveats.
        ``orders``
            For each method and error, the least-squares `order` p in ``error ~ steps**-p``, or in
            ``error ~ step_factor**p`` for fixed steps; its `standard_error`; the `finest_order`, from the
            two finest runs alone; and the `rtol_exponent` q in ``error ~ rtol**q``. Unresolved errors
            and runs that halved a step are left out. Where the rest cannot support an order, it is None,
            and `reason` says why, such as "no convergence". A method with fixed steps has rows for the drift too.
        ``path``
            The errors of each finished run at each time.
        ``steps``
            The time, step size and drift at each step, of failed runs too; at most 1,000 for a run.

    Raises
    ------
    ValueError, TypeError
        For bad input.
    IntegrationError, TimeoutError
        If no two methods finish the reference. An exception from the model arrives as itself.
    """
    require_problem(problem)
    trials, repeats = plan(methods, rtols, step_factors, has_inequalities(problem)), checks.integer(repeats, "repeats")
    checks.executor(executor)
    options = flow_options(dynamics, inflation, inflation_std)
    task = Task.checked(problem, ensemble, t_final, options, max_seconds, "max_seconds")
    patient = Task.checked(problem, ensemble, t_final, options, reference_seconds, "reference_seconds")
    tight = reference_tolerance(reference_rtol, min(trial.rtol or float(is_papers(trial.method)) for trial in trials))
    truth, facts = make_reference(patient, reference, tight, t_eval)
    results = list(zip(trials, measure(task, truth, trials, repeats, executor), strict=True))
    runs = Table(_run_row(trial, result, facts) for trial, result in results)
    summary = {
        "members": truth.ensemble.shape[1],
        "unknowns": truth.ensemble.shape[2],
        "t_final": task.t_final,
        **flow_facts(options),
        **facts,
        "timing": "one run at a time" if executor is None else "on an executor, where runs may slow each other",
    }
    tables = {
        "runs": runs,
        "orders": Table(
            order_row(runs, name, error, truth.least_drift * (error in DRIFTS))
            for name, method in {trial.label: trial.method for trial in trials}.items()
            for error in ERRORS + DRIFTS * (is_fixed(method) and not is_papers(method))
        ),
        "path": Table(trial.key | row for trial, result in results for row in result.path),
        "steps": Table(trial.key | row for trial, result in results for row in result.steps),
    }
    return Report("Work and precision", summary, tables)


def _run_row(trial: Trial, result: Measurement, facts: dict[str, Any]) -> Row:
    return trial.key | dict.fromkeys(_COLUMNS) | result.run | {"unresolved": unresolved(result.run, facts)}
