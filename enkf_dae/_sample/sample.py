"""Samples of the posterior."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics import checks, require_memory
from .._basics.machine.locking import locked
from .._filter.localization import taper_for
from .._minimize.guess import members_for
from .._problem.model.forward import bind_model
from .._problem.problem import Problem, require_problem
from .._results.samples import Samples
from .._run.checkpoint import Checkpoint
from .._run.launch import deadline, raises_on_failure, running
from .._run.stopping import Rule, Rules, StepInfo
from .._setup.start import checked_start
from .chain.run import Chains
from .run import Sampler, Watchers, delivered, seed_of
from .smoothing import Smoothing, smoother_options

#: The usual number of draws, which suffices if one in ten is effective.
_DRAWS = 4000
#: R-hat needs this many chains.
_LEAST_CHAINS = 4
#: There are more only while each keeps this many draws.
_DRAWS_OF_EACH = 400
#: Beyond this many unknowns a chain would need millions of runs, and its proposals have d × d entries.
_MOST_UNKNOWNS = 500


def sample(
    problem: Problem,
    ensemble: ArrayLike,
    draws: int | None = None,
    *,
    method: str = "chain",
    seed: int | np.random.Generator = 0,
    fit_noise: bool = False,
    chains: int | None = None,
    steps: int | None = None,
    localization: ArrayLike | None = None,
    failed: str = "stop",
    stop: Rule | Sequence[Rule] | None = None,
    callback: Callable[[StepInfo], Any] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    on_failure: str = "raise",
) -> Samples:
    """Draw feasible samples of the posterior ``exp(-Φ(u)) δ(A(u))``, within the inequalities and the bounds.

    That is the limit of ever stiffer soft constraints. It does not depend on the units, nor on unknowns that are merely
    tied to the others. Without a prior in `problem`, the prior is flat. The model is never run outside the bounds.

    Parameters
    ----------
    problem : Problem
    ensemble : (J, d) array, or (d,) for "chain"
        For "chain", feasible members from which the modes are sought, so spread them widely; or one guess, as in
        `minimize`. For "smoother", feasible draws of the prior, such as `Problem.draw` gives.
    draws : int, optional
        How many the chains return; by default 4,000. They cost about 1.6 model runs each, with the warm-up.
    method : {"chain", "smoother"}, optional
        "chain" is exact, needs no tuning, and suits up to tens of unknowns. "smoother" is approximate, and suits
        fields: it moves the J members by a few Kalman updates, and makes them feasible after each. It takes the
        ensemble as its prior, and ignores that of `problem`.
    seed : int or numpy.random.Generator, optional
        The result for a seed is the same with any executor, and after a resumption.
    fit_noise : bool, optional
        For "chain": the noise is known only up to a factor s, which gets the prior 1/s. See `Samples.noise_scale`.
    chains : int, optional
        By default one for each member, but at least 4, and no more than have 400 draws each. A round of model runs has
        from one to seven for each chain.
    steps : int, optional
        The smoother's updates; by default 6. It runs the members once for each, and once more at the end.
    localization : (d, K) array or sparse matrix, optional
        For "smoother": a taper between the unknowns and the data, such as `flows.gaspari_cohn`.
    failed : {"stop", "resample"}, optional
        With "resample", a run that raises counts as one that returns NaN. A chain rejects such a point in either case,
        with a warning. The smoother replaces such a member only with "resample", and leaves it out at the end.
    stop : Budget, optional
    callback, executor, checkpoint, progress, on_failure : optional
        As in `solve`. The callback's `t` is the share of the work that is done. A checkpoint also serves to go on to
        more `draws`.

    Returns
    -------
    Samples
    """
    started, raises, rules = time.perf_counter(), raises_on_failure(on_failure), Rules.of(stop)
    require_problem(problem)
    checks.function(callback, "callback")
    if replace(rules, evaluations=np.inf, seconds=np.inf) != Rules.of(None):
        raise ValueError("sample stops only by a Budget, since any other rule would bias the draws.")
    is_chain = checks.choice(method, "method", ("chain", "smoother")) == "chain"
    fit_noise, keeps = checks.flag(fit_noise, "fit_noise"), None if checkpoint is None else Checkpoint(checkpoint)
    others = (
        {"steps": steps, "localization": localization}
        if is_chain
        else {"draws": draws, "chains": chains, "fit_noise": fit_noise or None}
    )
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(f"{name} applies only to method={'smoother' if is_chain else 'chain'!r}. Leave it out.")
    watchers, model = (
        Watchers(rules, callback, keeps, checks.flag(progress, "progress")),
        bind_model(problem, executor, failed),
    )
    model.check_budget(rules.evaluations)
    model.deadline = deadline(started, rules.seconds)
    members = members_for(problem, ensemble) if is_chain else ensemble
    with running(problem, members), nullcontext() if keeps is None else locked(keeps.path, "The checkpoint"):
        start = checked_start(problem, members, feasible=True)
        run: Sampler
        if is_chain:
            options = _chain_options(problem, start.members.shape, draws, chains)
            options |= {
                "seed": seed_of(seed),
                "fit_noise": fit_noise,
                "failed": failed,
                "from_guess": members is not ensemble,
            }
            run = Chains(model, start, options, watchers, executor)
        else:
            taper = taper_for(problem, ensemble, localization)
            run = Smoothing(model, start, smoother_options(steps, seed, failed, taper), watchers, taper)
        run.resume_from_checkpoint()
        found = run.execute()
    return delivered(found, raises)


def _chain_options(problem: Problem, shape: tuple[int, ...], draws: Any, chains: Any) -> dict[str, Any]:
    if shape[1] > _MOST_UNKNOWNS:
        raise ValueError(
            f'A chain is limited to {_MOST_UNKNOWNS} unknowns, and there are {shape[1]:,}. Use method="smoother".'
        )
    count = _DRAWS if draws is None else checks.integer(draws, "draws")
    require_memory(
        4.0 * count * (shape[1] + problem.data.size), f"Keeping {count:,} draws with their outputs", "Ask for fewer."
    )
    usual = max(min(shape[0], count // _DRAWS_OF_EACH), _LEAST_CHAINS)
    return {
        "method": "chain",
        "draws": count,
        "chains": usual if chains is None else checks.integer(chains, "chains", 2),
    }
