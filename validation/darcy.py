"""Compare the smoother with iterative_ensemble_smoother's localised ES-MDA on Darcy flow, and measure a large field.

python validation/darcy.py [--seeds 10] [--large]
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import enkf_dae as ek

#: Every localised method gets each of these cutoffs, and is reported at its best.
CUTOFFS = (0.6, 1.0, 1.5)


def es_mda(setup, noise, taper, seed, count=8):
    from iterative_ensemble_smoother import LocalizedESMDA

    problem, columns = setup.problem, setup.ensemble.T.copy()
    smoother = LocalizedESMDA(noise**2, problem.data, alpha=count, seed=seed)
    for _ in range(count):
        smoother.prepare_assimilation(Y=np.array([problem.forward(u) for u in columns.T]).T)
        columns = smoother.assimilate_batch(X=columns, localization_callback=lambda gain: gain * taper)
    return columns.T, count * columns.shape[1]


def scores(setup, members, runs):
    (low, high), truth = np.percentile(members, [2.5, 97.5], axis=0), setup.truth
    violation = np.abs(np.exp(members).mean(axis=1) / np.exp(truth).mean() - 1).max()
    return (
        np.sqrt(np.mean((members.mean(axis=0) - truth) ** 2)),
        np.mean((low <= truth) & (truth <= high)),
        violation,
        runs,
    )


def one(prior, seed):
    warnings.simplefilter("ignore")
    setup, found = ek.problems.darcy(prior, seed=seed), {}
    for cutoff in CUTOFFS:
        taper = ek.flows.gaspari_cohn(setup.grid, cutoff, setup.data_grid)
        post = ek.sample(setup.problem, setup.ensemble, method="smoother", localization=taper, seed=seed)
        found["Localised ES-MDA", cutoff] = scores(setup, *es_mda(setup, post.prediction.noise_std, taper, seed))
        found["Smoother, localised", cutoff] = scores(setup, post.samples, post.stats.forward_evaluations)
    post = ek.sample(setup.problem, setup.problem.draw(100, seed, modes=True), method="smoother")
    return found | {("Smoother, leading modes", None): scores(setup, post.samples, post.stats.forward_evaluations)}


def large(size=100_000, count=1000):
    """The model reads 1,000 cells of a line, whose mean of exp(u) is known and whose values are bounded."""
    places, started, step = np.arange(float(size)), time.perf_counter(), size // count
    mean = ek.NonlinearEquality(lambda u: np.exp(u).mean() - 1.6, lambda u: np.exp(u) / size)
    prior = {"prior_mean": np.zeros(size), "prior_std": 1.0}
    problem = ek.Problem(lambda u: u[::step], np.ones(count), noise_std=0.3, constraint=mean, bounds=(-3, 3), **prior)
    taper = ek.flows.gaspari_cohn(places, 5 * step, places[::step], sparse=True)
    post = ek.sample(problem, problem.draw(100), method="smoother", localization=taper)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    violation = np.abs(problem.constraint_values(post.samples)).max()
    print(f"{size:,} unknowns: {peak:.2f} GB, {time.perf_counter() - started:.0f} s, violation {violation:.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    if options.large:
        large()
        return
    print("| Prior | Method | Cutoff | Error of the mean | Seeds above ES-MDA | Truth in the band | Violation | Runs |")
    print("|---|---|---:|---:|---:|---:|---:|---:|")
    for prior in ("smooth", "rough"):
        with ProcessPoolExecutor() as pool:
            results = list(pool.map(one, *zip(*product([prior], range(options.seeds)), strict=True)))
        tables, rival = {key: np.array([found[key] for found in results]) for key in results[0]}, None
        for name in dict.fromkeys(name for name, _ in tables):
            key = min((key for key in tables if key[0] == name), key=lambda key: tables[key][:, 0].mean())
            errors, covered, violations, runs = tables[key].T
            rival = errors if rival is None else rival
            worse = "" if errors is rival else (errors > rival).sum()
            print(
                f"| {prior} | {name} | {key[1] or ''} | {errors.mean():.3f} | {worse} | "
                f"{covered.mean():.0%} | {violations.max():.0e} | {runs.max():.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
