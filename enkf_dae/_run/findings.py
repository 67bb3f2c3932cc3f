"""The caveats that any verb may have: on the fit to the data, and on runs of the model that failed."""

import numpy as np

from .._basics import Array, Caveat, Code, Stats, listed
from .._problem.model.forward import Model
from .._results.parts import Posterior
from .._setup.fit import Fit

#: A misfit is final once the members' outputs differ by this share of it.
_AGREED = 1e-4
#: What a right model and noise would give less often than this is improbable.
_IMPROBABLE = 1e-3
#: Residuals of this multiple of the observation noise are beyond any rough guess of it.
_POOR = 5.0
#: A Gaussian's standard deviation is this multiple of its median size.
_MEDIAN_TO_STD = 1.4826


def misfit_caveats(fit: Fit, members: Array, posterior: Posterior | None, leverages: Array | None) -> list[Caveat]:
    """Return those on data that the model does not explain, once the members agree.

    An ensemble's noise often only sets its pace, so without a `posterior` only a poor fit draws a warning.
    """
    from scipy.special import chdtr, chdtrc

    (rows, constant), model = fit.errors(weighted=True), fit.data.model
    best, count = int(np.argmin(squares := np.vecdot(rows, rows))), model.problem.data.size
    least, freedom = (squares[best] + constant, count) if posterior is None else posterior[2:]
    if rows.var(axis=0).sum() > _AGREED * least or freedom < 1:
        return []
    ratio, chi = np.sqrt(least / freedom), f"χ² is {least:.4g}, for {freedom} degrees of freedom"
    if posterior is not None and chdtr(freedom, least) < _IMPROBABLE:
        text = (
            f"The fit is closer than the noise allows: {chi}. If the noise is overstated, so are the standard errors."
        )
        return [Caveat(Code.LOOSE_FIT, text)]
    misses = (model.problem.data - fit.outputs_of(members, [best])[0]) / model.observation_noise.std
    caveats = _outliers(
        model, misses if leverages is None else misses / np.sqrt(np.maximum(1 - leverages[:count], _IMPROBABLE))
    )
    if chdtrc(freedom, least) >= _IMPROBABLE:
        return caveats
    text = (
        f"The fit misses the data by {ratio:.2g} times their noise"
        + f": {chi}" * (posterior is not None)
        + f". The noise may be understated, or the model, {'the prior, ' * bool(model.prior)}a constraint, a datum or "
        "the start wrong."
    )
    return [Caveat(Code.POOR_FIT if posterior is not None or ratio > _POOR else Code.LOOSE_FIT, text), *caveats]


def _outliers(model: Model, misses: Array) -> list[Caveat]:
    """Name the data that stand out from the noise, and from the other residuals."""
    from scipy.special import ndtri

    sizes = np.abs(misses)
    limit = -ndtri(_IMPROBABLE / 2 / len(sizes)) * max(_MEDIAN_TO_STD * np.median(sizes), 1.0)
    found = [k for k in np.argsort(-sizes).tolist() if sizes[k] > limit]
    named = [f"{model.observed.describe(k)} = {model.problem.data[k]:g} is off by {sizes[k]:.2g}" for k in found]
    text = f"Some data stand out, in units of their noise: {listed(named)}. Check them, and mask any that are wrong."
    return [Caveat(Code.OUTLIERS, text)] if found else []


def failure_caveats(model: Model, stats: Stats) -> list[Caveat]:
    caveats = []
    if model.forgives and stats.failed_runs:
        text = f"{stats.failed_runs:,} of {stats.forward_evaluations:,} model runs failed, and were replaced."
        caveats.append(Caveat(Code.FAILED_RUNS, text + f" In the last, {model.complaint}." * bool(model.complaint)))
    for value, count in model.flags.most_common(1):
        text = f"{count:,} model run(s) returned {value:g}, which looks like a flag for a failure. "
        if not model.has_used_flags:
            text += "They were left out."
        else:
            text += "It was fitted as it stands. If it is one, return NaN instead or declare it as failure_value, "
            text += 'and use iterate or minimize with failed="resample".'
        caveats.append(Caveat(Code.FAILURE_FLAG, text))
    return caveats
