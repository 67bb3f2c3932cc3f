"""One large run in a fresh process, so that its peak memory is its own. Prints JSON for benchmark.py."""

import json
import re
import resource
import sys
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

import enkf_dae as ek


def peak_megabytes():
    """Linux hands a parent's `ru_maxrss` on to its child, but starts VmHWM afresh."""
    if sys.platform == "linux":
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def wide_problem(size, members):
    """Return the convex elliptic problem on a fine grid, with the model as an operator."""
    rng, h = np.random.default_rng(0), np.pi / (size + 1)
    bands = np.array([np.full(size, -1 / h**2), np.full(size, 2 / h**2 + 1)])

    def apply(u):
        return linalg.solveh_banded(bands, u)

    forward, grid = LinearOperator((size, size), apply, matmat=apply, dtype=float), h * np.arange(1, size + 1)
    sphere = ek.QuadraticEquality(np.ones(size), rng.normal(0, 0.5, size))
    truth = ek.Problem(forward, grid, noise_std=1, constraint=sphere).project(np.sin(np.pi * grid), scale=1)
    problem = ek.Problem(forward, apply(truth) + rng.normal(0, 0.01, size), noise_std=0.01, constraint=sphere)
    bridges = rng.normal(0, np.sqrt(h), (members, size)).cumsum(axis=1)
    bridges -= bridges[:, -1:] * grid / np.pi
    return problem, problem.project(bridges, scale=1)


def main(size, members):
    if size > 256:
        problem, ensemble = wide_problem(size, members)
    else:
        setup = ek.problems.elliptic(members=members, dimension=size)
        problem, ensemble = setup.problem, setup.ensemble
    solution = ek.solve(problem, ensemble, 10)
    print(json.dumps({"seconds": solution.stats.seconds, "steps": solution.stats.steps, "megabytes": peak_megabytes()}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
