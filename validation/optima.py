"""Follow the inflated flow to published optima under inequalities, with one set of options and no derivatives.

    python validation/optima.py [--cases FILE] [--seeds 3] [--method ida]

FILE defines the list INEQUALITY, as further_optima.py does, which is the default.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np

import enkf_dae as ek

FURTHER = Path(__file__).with_name("further_optima.py")


def as_problem(case, residual=None):
    rows = [
        kind(fun)
        for kind, fun in ((ek.NonlinearEquality, case.equality), (ek.NonlinearInequality, case.inequality))
        if fun is not None
    ]
    size = len(case.start)
    sides = [np.broadcast_to(side, size) for side in limits(case)]
    data = np.zeros(len(case.residual(np.array(case.start, float))))
    return ek.Problem(residual or case.residual, data, noise_std=1.0, constraint=rows, bounds=sides)


def limits(case):
    return -np.inf if case.lower is None else case.lower, np.inf if case.upper is None else case.upper


def distances(case, members):
    """Return each member's distance from the nearest listed optimum."""
    return np.linalg.norm(np.atleast_2d(members)[:, None] - np.atleast_2d(case.optimum), axis=2).min(axis=1)


def follow(case, seed, method=None, seconds=120):
    problem, size = as_problem(case), len(case.start)
    members = problem.project(case.start + 0.3 * np.random.default_rng(seed).standard_normal((2 * size + 4, size)))
    stop = [ek.SteadyState(), ek.Budget(seconds=seconds)]
    return ek.solve(problem, members, 1e12, method=method, inflation=1.0, stop=stop, on_failure="return")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", default=FURTHER)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method")
    options = parser.parse_args()
    print("| Problem | Seed | Status | Converged | Largest distance | Steps | Seconds |\n|---|---|---|---|---|---|---|")
    for case in runpy.run_path(str(options.cases))["INEQUALITY"]:
        for seed in range(options.seeds):
            started = time.perf_counter()
            run = follow(case, seed, options.method)
            cells = case.name, seed, run.status, run.converged, f"{distances(case, run.ensemble[-1]).max():.0e}"
            print("|", *(f"{cell} |" for cell in (*cells, run.stats.steps, round(time.perf_counter() - started))))


if __name__ == "__main__":
    main()
