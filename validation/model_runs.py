"""Count the model runs of `minimize` and of adaptive `iterate`, beside other libraries.

    python validation/model_runs.py [SECTION ...] [--nist FOLDER] [--cases FILE] [--seeds 5]

A round is a batch of runs that could go in parallel. For a rival, runs that each differ from an earlier one by a
difference step count as one round with their neighbours. It needs the extra `benchmark`.
"""

import argparse
import runpy
import warnings
from functools import partial
from pathlib import Path

import nist
import numpy as np
import optima
import simulators
from scipy import optimize

import enkf_dae as ek

#: Runs that are this close, relative to their size, are differences for one Jacobian.
DIFFERENCE = 1e-7


class Counted:
    """A residual function that counts its runs and rounds."""

    def __init__(self, residual):
        self.residual, self.runs, self.rounds, self._centre, self._differencing = residual, 0, 0, None, False

    def __call__(self, x):
        moved = None if self._centre is None else np.flatnonzero(x != self._centre)
        near = moved is not None and len(moved) == 1 and np.allclose(x, self._centre, DIFFERENCE, DIFFERENCE)
        self.runs, self.rounds = self.runs + 1, self.rounds + (not (near and self._differencing))
        self._centre, self._differencing = self._centre if near else x.copy(), near
        return np.asarray(self.residual(x), float)


def with_minimize(method, options, residual, start, case):
    sides = ((case.equality, 0.0), (case.inequality, -np.inf))
    rows = [optimize.NonlinearConstraint(fun, low, 0.0) for fun, low in sides if fun is not None]
    bounds = optimize.Bounds(*(np.broadcast_to(side, len(start)) for side in optima.limits(case)))
    return optimize.minimize(
        lambda x: np.sum(residual(x) ** 2) / 2, start, method=method, bounds=bounds, constraints=rows, options=options
    ).x


def with_least_squares(residual, start, case):
    return optimize.least_squares(residual, start, x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=2000).x


def with_dfols(residual, start, case):
    import dfols

    return dfols.solve(residual, start, rhobeg=0.1, rhoend=1e-10, maxfun=2000, do_logging=False).x


RIVALS = {
    "SLSQP": partial(with_minimize, "SLSQP", {"ftol": 1e-12, "maxiter": 500}),
    "COBYQA": partial(with_minimize, "COBYQA", {"final_tr_radius": 1e-10, "maxfev": 2000}),
    "`least_squares`": with_least_squares,
    "DFO-LS": with_dfols,
}
FREE = runpy.run_path(str(optima.FURTHER))["Case"]("", None, None, None)


def rival(name, residual, start, case=FREE):
    """Return its answer, runs and rounds."""
    counted = Counted(residual)
    with warnings.catch_warnings(action="ignore"):
        try:
            found = RIVALS[name](counted, np.array(start, float), case)
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            found = None
    return np.full(len(start), np.nan) if found is None else found, counted.runs, counted.rounds


def row(title, solver, results):
    """`results` has a list of (name, solved, runs, rounds) for each seed."""
    every, solved = [entry for seed in results for entry in seed], [sum(e[1] for e in seed) for seed in results]
    counts = " to ".join(map(str, sorted({min(solved), max(solved)})))
    missed = sorted({entry[0] for entry in every if not entry[1]})
    medians = (f"{np.median([entry[k] for entry in every]):.0f}" for k in (2, 3))
    names = ", ".join(missed) if len(missed) < 7 else f"{len(missed)} problems"
    print("|", " | ".join([title, solver, f"{counts} of {len(results[0])}", *medians, names]), "|", flush=True)


def nist_ours(path, start, seed):
    table, y, x = nist.read(path)
    run = ek.minimize(nist.as_problem(path.stem, y, x), nist.samples_around(table[:, start], seed), on_failure="return")
    order = nist.listed_order(path.stem, run.estimate[:-1])
    solved = nist.digits(run.estimate[order], table[:, 2]) >= 6
    if solved:
        scaled = run.standard_errors[order] * np.sqrt(run.chi_square / run.degrees_of_freedom)
        if (digits := nist.digits(scaled, table[:, 3])) < 3:
            print(f"<!-- {path.stem}, seed {seed}: standard errors to {digits:.1f} digits -->")
    if run.converged != solved:
        print(f"<!-- {path.stem}, seed {seed}: converged is {run.converged}; χ² is {run.chi_square} -->")
    return path.stem, solved, run.stats.forward_evaluations, run.stats.rounds


def nist_rival(name, path, start):
    """A rival gets no added constraint, and unknowns in units of the start."""
    table, y, x = nist.read(path)
    units = table[:, start]
    found, *cost = rival(name, lambda b: nist.MODELS[path.stem](b * units, *x) - y, np.ones(len(units)))
    found = found * units
    return path.stem, nist.digits(found[nist.listed_order(path.stem, found)], table[:, 2]) >= 6, *cost


def regressions(options):
    paths = [options.nist / f"{name}.dat" for name in nist.MODELS]
    for start, title in ((1, "NIST, second start"), (0, "NIST, first start")):
        row(title, "`minimize`", [[nist_ours(path, start, seed) for path in paths] for seed in range(options.seeds)])
        for name in options.rivals:
            row("", name, [[nist_rival(name, path, start) for path in paths]])


def is_optimal(case, x):
    if case.isolated:
        return optima.distances(case, x)[0] < (1e-3 if case.flat else 1e-6)
    costs = [np.sum(np.square(case.residual(point))) for point in (x, np.array(case.optimum[0]))]
    return abs(costs[0] - costs[1]) < 1e-6 and np.abs(case.equality(x)).max() < 1e-6


def optimum_ours(case, seed):
    problem, size = optima.as_problem(case), len(case.start)
    members = problem.project(case.start + 0.1 * np.random.default_rng(seed).standard_normal((2 * size + 2, size)))
    run = ek.minimize(problem, members, on_failure="return")
    return case.name, run.converged and is_optimal(case, run.estimate), run.stats.forward_evaluations, run.stats.rounds


def published(options):
    for title, path in (("Published optima", options.cases), ("Further optima", optima.FURTHER)):
        found = runpy.run_path(str(path)) if path else {}
        cases = found.get("EQUALITY", []) + found.get("INEQUALITY", [])
        if cases:
            row(title, "`minimize`", [[optimum_ours(case, seed) for case in cases] for seed in range(options.seeds)])
        for name in [name for name in options.rivals if name in ("SLSQP", "COBYQA")] if cases else ():
            runs = [rival(name, case.residual, case.start, case) for case in cases]
            row("", name, [[(c.name, is_optimal(c, x), *cost) for c, (x, *cost) in zip(cases, runs, strict=True)]])


def spoiled(options):
    print("\n| Model | Converged | Largest distance, in standard errors | Most runs |\n|---|---:|---:|---:|")
    for spoil in (simulators.in_float32, simulators.through_text, simulators.with_noise, simulators.failing):
        results = []
        for data, members, best in map(simulators.predator_fit, range(4 * options.seeds)):
            problem = ek.Problem(spoil(simulators.predator_prey), data, noise_std=simulators.PREDATOR_NOISE)
            run = ek.minimize(problem, members, failed="resample")
            distance = np.linalg.norm(best.jac @ (run.estimate - best.x))
            results.append((run.converged, distance, run.stats.forward_evaluations))
        converged, distances, runs = zip(*results, strict=True)
        print(f"| {spoil.__name__} | {sum(converged)} of {len(runs)} | {max(distances):.2g} | {max(runs)} |")
    covered = []
    for data, members, _ in map(simulators.predator_fit, range(40 * options.seeds)):
        run = ek.minimize(ek.Problem(simulators.predator_prey, data, noise_std=simulators.PREDATOR_NOISE), members)
        covered.append(np.abs(run.estimate - simulators.PREDATOR_TRUTH) <= 1.96 * run.standard_errors)
    print(f"\nThe 95% intervals cover {np.mean(covered):.1%} in {len(covered)} data sets:", np.mean(covered, axis=0))


def es_mda_runs(model, data, noise, members, seed):
    """Return the runs of the shortest schedule whose last ensemble is at the level, or None."""
    from iterative_ensemble_smoother import ESMDA

    for count in range(1, 21):
        smoother, columns = ESMDA(np.full(len(data), noise**2), data, alpha=count, seed=seed), members.T.copy()
        for _ in range(count):
            smoother.prepare_assimilation(Y=np.array([model(u) for u in columns.T]).T)
            columns = smoother.assimilate_batch(X=columns)
        if np.mean([np.sum((model(u) - data) ** 2) for u in columns.T]) <= len(data) * noise**2:
            return (count + 1) * len(members)
    return None


def darcy(options):
    print("\n| Seed | Adaptive `iterate` | ES-MDA |\n|---:|---:|---:|")
    for seed in range(2 * options.seeds):
        model, data, noise, members = simulators.darcy(seed)
        run = ek.iterate(ek.Problem(model, data, noise_std=noise), members, 50, dt="adaptive")
        ours = f"{run.stats.forward_evaluations}{'' if run.status == 'discrepancy' else ', not reached'}"
        print(f"| {seed} | {ours} | {es_mda_runs(model, data, noise, members, seed) or 'not reached'} |", flush=True)


def main():
    sections = {section.__name__: section for section in (regressions, published, spoiled, darcy)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--cases", type=Path, help="a file like further_optima.py")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS))
    options = parser.parse_args()
    print("| Problems | Solver | Solved | Median runs | Median rounds | Missed |\n|---|---|---|---:|---:|---|")
    for name in options.names or sections:
        if name != "regressions" or options.nist:
            sections[name](options)


if __name__ == "__main__":
    main()
