"""The continuous flow."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .._flow.dynamics.base import Dynamics
from .._flow.setup import FlowSetup
from .._problem.problem import Problem
from .._results.solution import Solution
from .._run.launch import deliver, raises_on_failure, running
from .._run.stopping import Rule, StepInfo
from ..integrators._base import Method
from .run import integrate
from .settings import Settings
from .stepping.registry import as_method
from .verification.runs import Verification


def solve(
    problem: Problem,
    ensemble: ArrayLike,
    t_final: float,
    *,
    method: str | Method | type | None = None,
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    verify: bool = False,
    stop: Rule | Sequence[Rule] | None = None,
    dynamics: Dynamics | None = None,
    inflation: float | Callable[[float], float] = 0.0,
    inflation_std: ArrayLike | None = None,
    multipliers: str | ArrayLike = "member",
    callback: Callable[[StepInfo], Any] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    on_failure: str = "raise",
) -> Solution:
    """Integrate the constrained ensemble Kalman flow from t = 0.

    With inequalities or bounds it is the safe gradient flow: a member slows down as it nears a boundary, so the
    ensemble keeps its rank. They need ``multipliers="member"``.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array
        At least two feasible members, one in each row; see `Problem.project`. In the paper's flow they never
        leave their initial span, so reaching an optimum in d unknowns takes more than d of them.
    t_final : float
        The time at which to end, unless a rule in `stop` acts first.
    method : str, method object or class, optional
        A name: "ida", "dop853", "imex", "cvode", "rk45", "radau", "bdf", "lsoda"; or, with Assimulo, "radau5",
        "assimulo-ida", "assimulo-cvode", "odassl", "glimda", "rodasode", "radau5ode", "lsodar". An object with
        options, such as `IDA`, `SciPy` or an `integrators.Integrator` of your own. Or any subclass of
        `scipy.integrate.OdeSolver`. The default is "ida", or "dop853" with a warning if scikit-sundae is missing.
    rtol, atol : float, and float or (d,) array, optional
        The tolerance of unknown i is ``atol[i] + rtol * max(abs(u[:, i]))``. By default `rtol` is 1e-6, and
        `atol` is `rtol` times the unknown's spread at that time. A run aims for this, and only `verify` checks
        it. It is no bound relative to the spread, which may fall below it. Not for "imex".
    t_eval : (n,) array, optional
        Increasing times at which to keep the ensemble; by default the start and the end. Times after
        the run ends are dropped, and the final state is always kept.
    dense_output : bool, optional
        Keep the whole path, for `Solution.at`. That takes the memory of about eight ensembles for each step.
    verify : bool, optional
        Measure the error, as `Solution.error` and `Solution.multiplier_error`, at about three times the cost. The
        result is that of a run at ``rtol / 100``, or tighter until it is within the tolerance, or else has a warning.
        "imex" halves its step instead. The callback sees each such run from its start, and a `Budget` covers all.
    stop : Discrepancy, SteadyState, Event or Budget, or a list of them, optional
    dynamics : flows.Dynamics, optional
        Another flow than the paper's, such as `flows.SquareRoot`, `flows.Localized` or your own.
    inflation : float or callable, optional
        Adds ``inflation * C(0)`` to the covariance, so that members converge exponentially to an
        optimum, not like 1/√t. A callable model then needs its Jacobian, given or by differences.
        It may be a function of t, and applies to any `dynamics`, as `flows.Inflated`.
    inflation_std : float or (d,) array, optional
        Inflate by ``inflation * diag(inflation_std**2)`` instead: about the distance that each unknown may have
        to travel. The members can then leave their span, and a narrow ensemble can round a curved constraint,
        across which C(0) is very thin. The run then works in all d unknowns, whatever J is.
    multipliers : {"member", "shared", "frozen"} or (J, m) array, optional
        "member" holds every member on the constraints. "shared" is the mean-field closure: one
        multiplier for all keeps the mean of A(u_j) at zero. "frozen" carries each member's initial
        multiplier unchanged, as the paper's kinetic equation does, and enforces nothing; an array
        gives the values to carry.
    callback : callable, optional
        Called with a `StepInfo` after every step. A true return value stops the run, with a warning unless it
        is a bool.
    executor : concurrent.futures.Executor, optional
        Runs a callable model on several members at once.
    checkpoint : path, optional
        A file to which the run is written as it goes. If it exists, the run resumes from it.
    progress : bool, optional
        Show a progress bar on standard error.
    on_failure : {"raise", "return"}, optional
        Whether a failed run raises `IntegrationError` or returns a solution whose `success` is False.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError, TypeError
        For bad input, before any integration.
    IntegrationError
        If the run fails. Its `solution` holds everything computed so far.

    Notes
    -----
    An exception from the model, a constraint or the callback arrives as itself, whatever `on_failure`
    says, and so does KeyboardInterrupt. Once integration has begun, it has the attribute `solution` too.
    """
    chosen, started, raises = as_method(method), time.perf_counter(), raises_on_failure(on_failure)
    flow: dict[str, Any] = {
        "dynamics": dynamics,
        "inflation": inflation,
        "inflation_std": inflation_std,
        "multipliers": multipliers,
        "executor": executor,
    }
    make_setup = partial(FlowSetup, problem, ensemble, **flow)
    with running(problem, ensemble):
        setup = make_setup()
        settings = Settings.of(
            setup,
            chosen,
            t_final,
            rtol=rtol,
            atol=atol,
            t_eval=t_eval,
            dense_output=dense_output,
            verify=verify,
            stop=stop,
            callback=callback,
            checkpoint=checkpoint,
            progress=progress,
            started=started,
        )
        with settings.lock():
            solution = (
                Verification(make_setup, setup, settings).result() if settings.verify else integrate(setup, settings)
            )
    return deliver(solution, raises)
