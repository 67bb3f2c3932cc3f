"""Time each verb on a usual problem, and with ten times its unknowns, members, data or inequalities.

python validation/growth.py [VERB ...]
"""

import sys
import time
import warnings

import numpy as np
from timing import blas

import enkf_dae as ek

USUAL = {"d": 8, "J": 12, "K": 20, "rows": 10}


def case(d, J, K, rows):
    """A black box with a prior, on a sphere, within random half-spaces of which a few act."""
    rng = np.random.default_rng(0)
    matrix, planes = rng.normal(size=(K, d)) / np.sqrt(K), rng.normal(size=(rows, d))
    truth, planes = np.ones(d), planes / np.linalg.norm(planes, axis=1)[:, None]
    constraints = [ek.QuadraticEquality(np.ones(d), c=-d / 2), ek.LinearInequality(planes, planes @ truth + 0.8)]

    def model(u):
        return (u + 0.1 * u**2) @ matrix.T

    known = {"prior_mean": truth, "prior_std": 0.4, "constraint": constraints, "vectorized": True}
    problem = ek.Problem(model, rng.normal(model(truth), 0.2), noise_std=0.2, **known)
    return problem, problem.draw(J)


def smoother(problem, members):
    taper = np.full((members.shape[1], len(problem.data)), 0.8)
    return ek.sample(problem, members, method="smoother", localization=taper)


VERBS = {
    "draw": lambda problem, members: problem.draw(len(members)),
    "solve": lambda problem, members: ek.solve(problem, members, 1.0),
    "own flow": lambda problem, members: ek.solve(problem, members, 1.0, dynamics=ek.flows.SquareRoot()),
    "iterate": lambda problem, members: ek.iterate(problem, members, 3, 0.3),
    "minimize": lambda problem, members: ek.minimize(problem, members[0]),
    "sample": lambda problem, members: ek.sample(problem, members, 2000),
    "smoother": smoother,
}


def seconds(verb, sizes):
    """A short run is repeated, and counts at its best."""
    given, times = case(**sizes), []
    while sum(times) < 0.5:
        started = time.perf_counter()
        verb(*given)
        times.append(time.perf_counter() - started)
    return min(times)


def main():
    warnings.simplefilter("ignore")
    print(f"| Verb | Seconds | {' | '.join(f'10 {name}' for name in USUAL)} |\n|---|{'---:|' * (1 + len(USUAL))}")
    with blas(1):
        for name in sys.argv[1:] or VERBS:
            usual = min(seconds(VERBS[name], USUAL) for _ in range(2))
            factors = [seconds(VERBS[name], USUAL | {key: 10 * size}) / usual for key, size in USUAL.items()]
            print(f"| {name} | {usual:.2g} | {' | '.join(f'{factor:.1f}' for factor in factors)} |", flush=True)


if __name__ == "__main__":
    main()
