"""What scikit-sundae's two solvers share."""

from importlib.util import find_spec
from typing import Any

from .._basics import Array
from ._base import StepFailure
from ._equations import Equation
from ._quiet import without_reports

#: GMRES has no restarts there, so its space must hold the longest iteration that a stiff step needs.
KRYLOV_DIMENSION = 20
MISSING = (
    "needs scikit-sundae 1.2 or later: pip install scikit-sundae, or, where it has no wheel "
    "(Linux on ARM), conda install -c conda-forge scikit-sundae."
)


def is_available() -> bool:
    return find_spec("sksundae") is not None


def require_sundae(name: str) -> None:
    if not is_available():
        raise ImportError(f"Method {name!r} {MISSING} Method 'dop853' works without it.")


def take_steps(solver: Any, equation: Equation, library: str, *start: Array) -> None:
    """Hand a solver's steps to the equation, one at a time."""
    t, end = equation.t0, equation.t_end

    def interpolate(earlier: float) -> Array:
        z = solver.step(earlier).y
        # Without a return to the step's end, the next call would repeat that step.
        solver.step(t)
        return z

    with without_reports:
        solver.init_step(t, *start)
        while True:
            result = solver.step(end, "onestep", tstop=end)
            if result.status < 0:
                raise StepFailure(f"{library} reports: {result.message.replace('resfn', 'residual')}")
            t = result.t
            if not equation.accept(t, result.y, interpolate):
                return
