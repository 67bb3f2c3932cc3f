"""Check the claims of Herty and Visconti over several seeds, and print the tables of docs/paper.md.

    python validation/paper_claims.py [--seeds N] [--only experiments|theory|departures]

The seeds are 0 to N - 1. A cell is the range over the seeds, and a claim holds only if it holds on all.
"""

import argparse
from functools import partial

import numpy as np
import paper
import paper_theory

PRIORS = ("white", "bridge")


def summarise(constraint, members, prior, seed):
    """Reduce one IDA run, or the discrete filter for the linear constraint, to the numbers that claims use."""
    result = paper.run(constraint, members, prior, seed, "filter" if constraint == "linear" else "ida")
    setup, solution, history = result.setup, result.solution, result.solution.history
    forward, last = setup.problem.forward, np.vstack([solution.ensemble[-1], solution.mean[-1]])
    return {
        "steps": solution.stats.steps,
        "violation": np.abs(setup.problem.constraint_values(last)).max(),
        "misfit": solution.misfit[-1] / setup.noise_level,
        "control": paper_theory.distance(solution.mean[-1], setup.truth),
        "fit": paper_theory.distance(forward @ solution.mean[-1], forward @ setup.truth),
        "residual": result.residuals[-1] / result.residuals[0],
        "final residual": result.residuals[-1],
        "spread": history.spread[-1] / history.spread[0],
        "final spread": history.spread[-1],
        "mean": np.abs(solution.constraint_at_mean[-1]).max(),
        "least": history.multiplier_min.min(),
        "final least": history.multiplier_min[-1].min(),
        "scatter": history.multiplier_spread[-1] / max(history.multiplier_spread[0], 1e-300),
    }


def at(size, name):
    return lambda runs: runs[size][name]


def over_sizes(pick, name):
    return lambda runs: pick(run[name] for run in runs.values())


def per_doubling(pick, name):
    return lambda runs: pick(runs[2 * size][name] / runs[size][name] for size in list(runs)[:-1])


#: For each experiment: the claim, what is measured, how, and the interval in which the claim holds.
EXPERIMENTS = {
    "linear": [
        ("Very few updates reach the noise level", "updates", at(100, "steps"), (None, 5)),
        ("Members and mean stay symmetric", "largest violation", at(100, "violation"), (None, 1e-10)),
    ],
    "convex": [
        ("The state is recovered", "error of p, J = 160", at(160, "fit"), (None, 0.1)),
        ("The control is recovered", "error of u, J = 160", at(160, "control"), (None, 0.25)),
        ("The noise level is reached", "misfit / level, J = 160", at(160, "misfit"), (None, 1)),
        ("R falls with J", "largest R(2J) / R(J)", per_doubling(max, "final residual"), (None, 1)),
        ("E rises with J", "least E(2J) / E(J)", per_doubling(min, "final spread"), (1, None)),
        ("The mean is not feasible", "violation, J = 160", at(160, "mean"), (1e-6, None)),
        ("Multipliers are always positive", "least λ, any t and J", over_sizes(min, "least"), (0, None)),
        ("They are positive at the end", "least final λ, any J", over_sizes(min, "final least"), (0, None)),
        ("Their spread falls", "end / start, J = 160", at(160, "scatter"), (None, 0.01)),
    ],
    "nonconvex": [
        ("The state is recovered", "error of p, J = 160", at(160, "fit"), (None, 0.1)),
        ("The control is not recovered", "error of u, J = 160", at(160, "control"), (0.25, None)),
        ("Every J reaches the noise level", "largest misfit / level", over_sizes(max, "misfit"), (None, 1)),
        ("The spread falls slowly", "least E(end) / E(0)", over_sizes(min, "spread"), (0.5, None)),
        ("The mean is far from feasible", "largest violation", over_sizes(max, "mean"), (0.1, None)),
        ("R does not fall for small J", "R(end) / R(0), J = 40", at(40, "residual"), (1, None)),
        ("R falls for large J", "R(end) / R(0), J = 640", at(640, "residual"), (None, 1)),
    ],
}


def holds(values, bounds):
    low, high = bounds
    return [(low is None or low <= value) and (high is None or value <= high) for value in values]


def criterion(measure, bounds):
    low, high = bounds
    limit = f"≤ {high:g}" if low is None else f"≥ {low:g}" if high is None else f"in [{low:g}, {high:g}]"
    return f"{measure} {limit}"


def span(values):
    low, high = (
        f"{value:.4g}" if 0.99 < abs(value) < 1.01 or 1e3 <= abs(value) < 1e4 else f"{value:.3g}"
        for value in (np.min(values), np.max(values))
    )
    return low if low == high else f"{low} to {high}"


def cell(values, bounds):
    return f"{span(values)} ({sum(holds(values, bounds))}/{len(values)})"


def verdict(passed, condition=None):
    return "**not reproduced**" if not passed else f"reproduced {condition}" if condition else "reproduced"


def print_table(title, header, rows):
    print(f"### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def experiments(seeds):
    for kind, claims in EXPERIMENTS.items():
        priors, sizes = (("bridge",), (100,)) if kind == "linear" else (PRIORS, paper.SIZES[kind])
        runs = {p: [{size: summarise(kind, size, p, seed) for size in sizes} for seed in seeds] for p in priors}
        header = ["Claim", "Criterion", *(f"{prior.capitalize()} prior" for prior in priors), "Verdict"]
        title = f"{kind.capitalize().replace('Non', 'Non-')} constraint"
        print_table(title, header, map(partial(experiment_row, runs), claims))


def experiment_row(runs, entry):
    claim, measure, compute, bounds = entry
    values = {prior: [compute(one) for one in results] for prior, results in runs.items()}
    good = [prior for prior in runs if all(holds(values[prior], bounds))]
    condition = f"with the {good[0]} prior" if 0 < len(good) < len(runs) else None
    return [claim, criterion(measure, bounds), *(cell(v, bounds) for v in values.values()), verdict(good, condition)]


def theory(seeds):
    rows = []
    for claim, measure, compute, bounds, condition in paper_theory.CLAIMS:
        values = [compute(seed) for seed in seeds]
        outcome = verdict(all(holds(values, bounds)), condition)
        rows.append([claim, criterion(measure, bounds), cell(values, bounds), outcome])
    print_table("Theory", ["Claim", "Criterion", "Measured", "Verdict"], rows)


def departures(seeds):
    rows = []
    for compute in paper_theory.DEPARTURES:
        results = [compute(seed) for seed in seeds]
        rows += [[name, span([result[name] for result in results])] for name in results[0]]
    print_table("Departures", ["Quantity", "Measured"], rows)


def main():
    parts = {part.__name__: part for part in (experiments, theory, departures)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    for name in [options.only] if options.only else parts:
        parts[name](range(options.seeds))


if __name__ == "__main__":
    main()
