"""The caveats that any verb may have: on the data, and on runs of the model that failed."""

import numpy as np

from .._basics import Caveat, Code, Stats
from .._problem.model.forward import Model
from .._setup.fit import Fit

#: A misfit is final once the members' outputs differ by this share of it.
_AGREED = 1e-4
#: Residuals of this multiple of the observation noise draw a remark, since noise is often known only roughly.
_LOOSE = 2.0
#: This multiple is beyond any rough guess, and draws a warning.
_POOR = 5.0
#: With few data, χ² must also exceed its mean by this many standard deviations.
_BY_CHANCE = 6.0


def misfit_caveats(fit: Fit) -> list[Caveat]:
    """Return one on data that the model does not explain."""
    (rows, constant), count = fit.errors(weighted=True), fit.data.model.problem.data.size
    least, scatter = np.vecdot(rows, rows).min() + constant, rows.var(axis=0).sum()
    if scatter > _AGREED * least or least < max(_LOOSE**2 * count, count + _BY_CHANCE * np.sqrt(2 * count)):
        return []
    text = (
        f"The fit misses the data by {np.sqrt(least / count):.2g} times their noise. The noise may be understated, or "
        "the model, a constraint, a datum or the start wrong."
    )
    return [Caveat(Code.POOR_FIT if least > _POOR**2 * count else Code.LOOSE_FIT, text)]


def failure_caveats(model: Model, stats: Stats) -> list[Caveat]:
    if not (model.forgives and stats.failed_runs):
        return []
    text = f"{stats.failed_runs:,} of {stats.forward_evaluations:,} model runs failed, and were replaced."
    return [Caveat(Code.FAILED_RUNS, text + f" In the last, {model.complaint}." * bool(model.complaint))]
