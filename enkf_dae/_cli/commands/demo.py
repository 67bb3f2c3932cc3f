"""``enkf-dae demo``: the paper's experiments, one with bounds, and a field."""

import sys
import warnings
from pathlib import Path

import click
import numpy as np

from ... import problems
from ..._filter.iterate import iterate
from ..._results.solution import IntegrationError, Solution
from ..._run.stopping import Discrepancy
from ..._sample.sample import sample
from ..._solve.solve import solve
from ..._solve.stepping.registry import METHODS
from ..command import Command
from ..output import Folder, out_option, summarize, summarize_samples, verify_option

#: Far beyond the time at which a demo meets its discrepancy level.
_T_FINAL = 1e4
#: The same for the discrete filter.
_FILTER_STEPS = 200


@click.command(cls=Command)
@click.argument("experiment", type=click.Choice(["convex", "nonconvex", "linear", "positive", "darcy"]))
@click.option("--members", type=int, metavar="J", help="Ensemble size.  [default: 160, or 100 for linear and darcy]")
@click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Seed of the data and the ensemble.")
@click.option(
    "--method",
    type=click.Choice([*METHODS, "filter"]),
    help="An integrator, or the discrete filter.  [default: ida]",
)
@click.option(
    "--prior",
    type=click.Choice(["bridge", "white", "smooth", "rough"]),
    help="The last two are for darcy.  [default: bridge, or smooth]",
)
@verify_option
@out_option("enkf-dae-demo")
def demo(
    experiment: str, members: int | None, seed: int, method: str | None, prior: str | None, verify: bool, out: Path
) -> None:
    """Solve one of the paper's elliptic problems, or positive, which has u >= 0, and draw the result.

    The run has 256 unknowns, and goes on until the misfit falls to the noise level, or t = 10,000.
    darcy samples a permeability on 30 x 30 cells by the smoother instead.
    """
    if experiment == "darcy":
        if method is not None or verify:
            raise ValueError("--method and --verify do not apply to darcy, which uses the smoother.")
        return _darcy(100 if members is None else members, seed, prior or "smooth", out)
    prior = prior or "bridge"
    if members is None:
        members = 100 if experiment == "linear" else 160
    setup = problems.elliptic(experiment, members=members, prior=prior, seed=seed)
    folder = Folder(out)
    solution = _run(setup, method, verify)
    title = "The elliptic problem with u >= 0" if experiment == "positive" else f"The paper's {experiment} problem"
    click.echo(f"{title}: 256 unknowns, {members} members, {prior} prior, seed {seed}")
    summarize(solution)
    residual = solution.residual(setup.truth)
    click.echo(f"  residual        {residual[0]:.6g} -> {residual[-1]:.6g}")
    if experiment == "positive":
        click.echo(f"  least u         {solution.ensemble[-1].min():.1e}")
    else:
        click.echo(f"  largest |A(u)|  {np.abs(setup.problem.constraint_values(solution.ensemble[-1])).max():.1e}")
    if solution.status == "discrepancy" and not solution.converged:
        click.echo("Stopping at the noise level, before the members converge, is how this experiment regularises.")
    folder.solution_figures(solution, setup.truth, setup.grid)
    folder.announce()
    if not solution.success:
        raise IntegrationError(solution)
    return None


def _darcy(members: int, seed: int, prior: str, out: Path) -> None:
    # The result says what the modes leave out.
    with warnings.catch_warnings(action="ignore"):
        setup = problems.darcy(prior, members=members, modes=True, seed=seed)
    folder = Folder(out)
    post = sample(setup.problem, setup.ensemble, method="smoother", seed=seed, progress=sys.stderr.isatty())
    (low, high), truth = post.interval(), setup.truth
    click.echo(f"Darcy flow: {len(truth)} unknowns, 64 heads, {members} members, {prior} prior, seed {seed}")
    summarize_samples(post)
    errors = (np.sqrt(np.mean((mean - truth) ** 2)) for mean in (setup.ensemble.mean(axis=0), post.mean))
    click.echo("  error of mean   {:.3g} -> {:.3g}".format(*errors))
    click.echo(f"  truth in band   {np.mean((low <= truth) & (truth <= high)):.0%}")
    click.echo(f"  largest |A(u)|  {np.abs(setup.problem.constraint_values(post.samples)).max():.1e}")
    folder.samples_figures(post, truth, setup.grid)
    folder.announce()


def _run(setup: problems.Experiment, method: str | None, verify: bool) -> Solution:
    problem, ensemble, stop = setup.problem, setup.ensemble, Discrepancy(setup.noise_level)
    progress = sys.stderr.isatty()
    if method == "filter":
        if verify:
            raise ValueError("--verify does not apply to the filter, whose updates are exact.")
        return iterate(problem, ensemble, _FILTER_STEPS, stop=stop, progress=progress, on_failure="return")
    times = np.append(0.0, np.geomspace(1e-7, _T_FINAL, 34))
    return solve(
        problem,
        ensemble,
        _T_FINAL,
        method=method,
        t_eval=times,
        verify=verify,
        stop=stop,
        progress=progress,
        on_failure="return",
    )
