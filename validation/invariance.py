"""Restate problems with known optima in other units, origins and orders, and from other starts. Count the verdicts.

    python validation/invariance.py [--nist FOLDER] [--cases FILE] [--seeds 3] [--first-seed 0] [--verbose]

A verdict is false if the run is `converged`, and is infeasible, or SciPy lowers χ² from there in the plain unknowns.
Standard errors are wrong if they differ by 2% from NIST's certified ones, or from those of the plain run.
"""

import argparse
import runpy
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import nist
import numpy as np
import optima
from scipy import optimize

import enkf_dae as ek

CHANGES = ("none", "units", "origin", "data", "rows", "order", "narrow", "wide", "all")


class Plain(NamedTuple):
    """A problem in its own terms. `errors` are those of its first unknowns, if they are certified."""

    name: str
    model: object
    data: np.ndarray
    noise: float
    start: np.ndarray
    spread: np.ndarray
    equality: object = None
    inequality: object = None
    lower: object = -np.inf
    upper: object = np.inf
    errors: object = None


def from_case(case):
    start = np.array(case.start, float)
    data, spread = np.zeros(len(case.residual(start))), np.full(len(start), 0.1)
    return Plain(
        case.name, case.residual, data, 1.0, start, spread, case.equality, case.inequality, *optima.limits(case)
    )


def from_nist(path):
    table, y, x = nist.read(path)
    model, start = nist.MODELS[path.stem], np.append(table[:, 1], table[0, 1] * table[1, 1])
    # Lanczos1 is fitted to rounding error, which is no noise that a user would state.
    scatter = np.linalg.norm(model(table[:, 2], *x) - y) / np.sqrt(len(y) - len(table))
    noise = max(scatter, 1e-8 * np.abs(y).max())
    errors = table[:, 3] if noise == scatter else None
    fit, tie = (lambda u: model(u[:-1], *x)), (lambda u: u[-1] - u[0] * u[1])
    return Plain(path.stem, fit, y, noise, start, nist.SPREAD * np.abs(start), tie, errors=errors)


def restated(plain, change, rng):
    """Return the changed problem, its members, and the map from its unknowns to the plain ones, with its slopes."""
    size, count = len(plain.start), len(plain.data)

    def drawn(name, value, otherwise):
        return value if change in (name, "all") else otherwise

    units = drawn("units", 10 ** rng.uniform(-17, 17, size) * rng.choice([-1, 1], size), np.ones(size))
    origin = drawn("origin", plain.spread * 10 ** rng.uniform(2, 7, size) * rng.choice([-1, 1], size), 0.0) * units
    order, data_order = (drawn("order", rng.permutation(n), np.arange(n)) for n in (size, count))
    gains = drawn("data", 10 ** rng.uniform(-17, 12, count), np.ones(count))
    width = 10.0 if change == "wide" else drawn("narrow", 1e-6, 1.0)

    def back(v):
        return (v[np.argsort(order)] - origin) / units

    def rows(kind, fun):
        number = np.size(fun(plain.start))
        scales, places = (
            drawn("rows", 10 ** rng.uniform(-12, 12, number), 1.0),
            drawn("order", rng.permutation(number), ...),
        )
        return kind(lambda v: (np.atleast_1d(fun(back(v))) * scales)[places])

    kinds = (ek.NonlinearEquality, plain.equality), (ek.NonlinearInequality, plain.inequality)
    limits = [np.broadcast_to(side, size) for side in (plain.lower, plain.upper)]
    problem = ek.Problem(
        lambda v: (np.asarray(plain.model(np.clip(back(v), *limits))) * gains)[data_order],
        (plain.data * gains)[data_order],
        noise_std=(plain.noise * gains)[data_order],
        constraint=[rows(kind, fun) for kind, fun in kinds if fun is not None],
        bounds=list(np.sort(np.array(limits) * units + origin, axis=0)[:, order]),
    )
    centre = feasible_start(plain)
    samples = centre + width * plain.spread * rng.standard_normal((2 * size + 2, size))
    members = problem.project((samples * units + origin)[:, order], scale=(plain.spread * np.abs(units))[order])
    return problem, members, back, lambda errors: errors[np.argsort(order)] / np.abs(units)


def feasible_start(plain):
    kinds = (ek.NonlinearEquality, plain.equality), (ek.NonlinearInequality, plain.inequality)
    limits = [np.broadcast_to(side, len(plain.start)) for side in (plain.lower, plain.upper)]
    problem = ek.Problem(None, [0.0], noise_std=1, constraint=[k(f) for k, f in kinds if f], bounds=limits)
    samples = plain.start + plain.spread * np.random.default_rng(0).standard_normal((8, len(plain.start)))
    return problem.project(samples)[0]


def is_optimum(plain, u, grain):
    """Tell whether u is feasible, and a search by SciPy within a box around it finds nothing better.

    `grain` is the spacing of the floating-point numbers that stood for each unknown. No result can be finer.
    """
    units = np.abs(u) + plain.spread

    def residual(z):
        return (np.asarray(plain.model(u + z * units)) - plain.data) / plain.noise

    def violation(z):
        off = [] if plain.equality is None else np.abs(np.atleast_1d(plain.equality(u + z * units)))
        beyond = [] if plain.inequality is None else np.atleast_1d(plain.inequality(u + z * units))
        return np.max([*off, *beyond], initial=0.0) / units.max()

    zero = np.zeros(len(u))
    box = optimize.Bounds(np.clip((plain.lower - u) / units, -0.1, 0), np.clip((plain.upper - u) / units, 0, 0.1))
    if plain.errors is not None or plain.name in nist.MODELS:
        best = optimize.least_squares(
            residual, zero, "3-point", box, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=None
        ).x
    else:
        sides = (plain.equality, 0.0), (plain.inequality, -np.inf)
        rows = [optimize.NonlinearConstraint(lambda z, f=f: f(u + z * units), low, 0) for f, low in sides if f]
        cost, options = (lambda z: np.sum(residual(z) ** 2)), {"ftol": 1e-14}
        best = optimize.minimize(cost, zero, method="SLSQP", bounds=box, constraints=rows, options=options).x
        best = best if violation(best) < 1e-9 else zero
    here, there = (np.sum(residual(z) ** 2) for z in (zero, best))
    rounding = sum(np.sum((residual(step) - residual(zero)) ** 2) for step in np.diag(grain / units))
    return violation(zero) < 1e-7 and here - there < 2.5e-3 * min(max(here, 1e-4), 1.0) + rounding


def fitted(plain, change, seed):
    """Return the run, and its estimate, that estimate's grain and its standard errors in the plain unknowns."""
    rng = np.random.default_rng([seed, zlib.crc32(plain.name.encode())])
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        problem, members, back, plain_errors = restated(plain, change, rng)
        run = ek.minimize(problem, members, on_failure="return")
    errors = None if run.standard_errors is None else plain_errors(run.standard_errors)
    return run, back(run.estimate), plain_errors(np.spacing(np.abs(run.estimate))), errors


def outcome(plain, change, seed):
    """Return "right", "not converged", "false" or "wrong errors", and what the run said."""
    try:
        run, u, grain, errors = fitted(plain, change, seed)
    except ValueError as error:
        return "not converged", f"refused: {error}"
    if not run.converged:
        return "not converged", run.message
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if not is_optimum(plain, u, grain):
            return "false", f"{u} {run.message}"
    _, same, _, expected = fitted(plain, "none", seed)
    if plain.errors is not None:
        order = nist.listed_order(plain.name, u[:-1])
        errors, expected, comparable = (
            errors[order],
            plain.errors,
            abs(run.chi_square / run.degrees_of_freedom - 1) < 1e-3,
        )
    else:
        # At a flat optimum the slopes vanish, and the standard errors grow without bound as it is neared.
        comparable = (
            expected is not None and np.allclose(u, same, 1e-7, 1e-9) and (expected < 1e3 * (1 + np.abs(u))).all()
        )
    if comparable and not np.allclose(errors, expected, 0.02, 1e-6 * plain.spread[: len(errors)]):
        return "wrong errors", f"{errors} for {expected} {run.message}"
    return "right", run.message


@cache
def problems(folder, file):
    found = [runpy.run_path(str(path)) for path in (optima.FURTHER, file) if path]
    cases = [from_case(case) for names in found for case in names["EQUALITY"] + names["INEQUALITY"]]
    return cases + [from_nist(folder / f"{name}.dat") for name in (nist.MODELS if folder else ())]


def _job(sources, job):
    return outcome(problems(*sources)[job[0]], *job[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--cases", type=Path, help="a file like further_optima.py")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="list the runs that are not right")
    options = parser.parse_args()
    sources, kinds = (options.nist, options.cases), ("right", "not converged", "false", "wrong errors")
    print(
        "| Change | Runs | Right | Not converged | Falsely converged | Wrong errors |\n|---|---:|---:|---:|---:|---:|"
    )
    with ProcessPoolExecutor() as pool:
        for change in CHANGES:
            jobs = [
                (k, change, seed)
                for k in range(len(problems(*sources)))
                for seed in range(options.first_seed, options.first_seed + options.seeds)
            ]
            results = list(pool.map(partial(_job, sources), jobs))
            counts = Counter(kind for kind, _ in results)
            print(f"| {change} | {len(jobs)} |", *(f"{counts[kind]} |" for kind in kinds), flush=True)
            for (k, _, seed), (kind, said) in zip(jobs, results, strict=True):
                if options.verbose and kind != "right":
                    print(f"<!-- {problems(*sources)[k].name}, seed {seed}, {kind}: {said} -->")


if __name__ == "__main__":
    main()
