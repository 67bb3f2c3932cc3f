"""What the result of a search must say of itself."""

from collections.abc import Iterator

import numpy as np

from .._basics import Array, Caveat, Code, listed, named
from .._optimality.judgement import Judgement
from .._problem.problem import Problem
from .._space.evaluation_error import in_words
from .polish import UNNOTICED

#: A bound within this many standard errors cuts into the 95% interval.
_NEAR = 2.0
#: Standard errors that may be off by this share get a warning, since that error is itself a rough estimate.
_IMPRECISE = 0.05


def search_caveats(problem: Problem, u: Array, found: Judgement | None, lacking: int) -> Iterator[Caveat]:
    if found is None:
        text = "The search was ended before it could converge, so there are no standard errors."
        yield Caveat(Code.NOT_CONVERGED, text)
        return
    if found.fault is not None:
        yield Caveat(Code.NOT_CONVERGED, f"The search has not converged: {found.reason}.")
    if found.factor is not None:
        yield from _about_errors(problem, u, found)
    if lacking:
        yield Caveat(
            Code.MISSING_DIRECTIONS,
            f"The search stayed within the span of the members, which lacks up to {lacking} direction(s), so it "
            "has not converged to an optimum, and its standard errors are too small. Add members.",
        )


def _about_errors(problem: Problem, u: Array, found: Judgement) -> Iterator[Caveat]:
    if found.doubt > UNNOTICED or found.precision > _IMPRECISE:
        cause = f"The model has {in_words(found.error)}. That leaves" if found.error else "Rounding leaves"
        yield Caveat(
            Code.EVALUATION_ERROR,
            f"{cause} the estimate up to {found.distance:.1g} standard errors from the optimum"
            + f", and those uncertain by {found.precision:.0%}" * (found.precision > _IMPRECISE)
            + ".",
        )
    if found.fault is not None:
        return
    if names := named(problem.names, found.undetermined):
        yield Caveat(Code.UNDETERMINED, f"The data do not determine {names}, whose standard error is infinite.")
    if names := named(problem.names, found.flat & ~found.undetermined):
        text = (
            f"The estimate of {names} is set by terms of second order, or by a kink in a constraint, so the standard "
            "error is infinite, and no guide."
        )
        yield Caveat(Code.UNDETERMINED, text)
    if found.held:
        yield Caveat(
            Code.ON_BOUND,
            f"The estimate is on the boundary of {listed(found.held, ' and ')}. The standard errors hold it fixed "
            "there, so they are zero across it, and may be too small for the other unknowns. "
            "For true intervals, use sample.",
        )
    if problem.bounds is not None:
        errors, box = np.linalg.norm(found.factor, axis=0), problem.bounds
        if names := named(problem.names, ~found.flat & (np.minimum(u - box.lower, box.upper - u) < _NEAR * errors)):
            text = (
                f"A bound lies within two standard errors of {names}, which ignore it. The true interval is lopsided: "
                "use sample."
            )
            yield Caveat(Code.ON_BOUND, text)
