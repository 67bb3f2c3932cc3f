"""Measure the chains beside emcee on NIST's regressions, and the coverage of their intervals.

python validation/sampling.py emcee --nist FOLDER [--seeds 3]
python validation/sampling.py coverage [--seeds 200]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nist
import numpy as np
from arviz_stats.base import array_stats

import enkf_dae as ek

NAMES = ("Misra1a", "Gauss1", "BoxBOD", "Thurber", "Rat43")
TIMES = np.linspace(0.3, 6, 10)
PRIOR_MEAN, PRIOR_STD, NOISE = np.array([1.0, 0.0, 0.0]), np.array([0.3, 0.05, 0.1]), 0.03


def regression(path):
    """Return the model, the data, their noise, and a box of eight standard errors around the optimum."""
    table, y, x = nist.read(path)
    best, errors, model = table[:, 2], table[:, 3], lambda b: nist.MODELS[path.stem](b, *x)
    noise = np.linalg.norm(model(best) - y) / np.sqrt(len(y) - len(best))
    return model, y, noise, best, errors


def ours(path, seed):
    """There is a further unknown, which a curved equality ties to the first two."""
    model, y, noise, best, errors = regression(path)
    size, scale = len(best), best[0] * best[1]
    tie = ek.NonlinearEquality(lambda u: u[:, size] - u[:, 0] * u[:, 1] / scale, vectorized=True)
    bounds = np.append(best - 8 * errors, -np.inf), np.append(best + 8 * errors, np.inf)
    problem = ek.Problem(lambda u: model(u[:size]), y, noise_std=noise, constraint=tie, bounds=bounds)
    start = best + errors * np.random.default_rng(seed).uniform(-1, 1, (4 * size, size))
    with warnings.catch_warnings(action="ignore"):
        post = ek.sample(problem, np.column_stack([start, start[:, 0] * start[:, 1] / scale]), seed=seed)
    return post.chains[:, :, :size], post.stats.forward_evaluations, post.converged


def emcees(path, seed, steps=4000):
    """It has no constraint, starts from the same members, and its first fifth is its warm-up."""
    import emcee

    (model, y, noise, best, errors), runs = regression(path), [0]

    def log_density(b):
        if (np.abs(b - best) > 8 * errors).any():
            return -np.inf
        runs[0] += 1
        with np.errstate(all="ignore"):
            return np.nan_to_num(-np.sum((model(b) - y) ** 2) / (2 * noise**2), nan=-np.inf, neginf=-np.inf)

    start = best + errors * np.random.default_rng(seed).uniform(-1, 1, (4 * len(best), len(best)))
    sampler = emcee.EnsembleSampler(*start.shape, log_density)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(start, steps)
    return sampler.get_chain(discard=steps // 5).swapaxes(0, 1), runs[0], None


def efficiency(chains, runs, _):
    return array_stats.ess(np.moveaxis(chains, 2, 0)).min() / runs


def side_by_side(folder, seeds):
    print("| Problem | Ours, median and least | emcee | Ratio of medians | Converged | Spread over emcee's |")
    print("|---|---:|---:|---:|---:|---:|")
    for name in NAMES:
        own, other = ([run(folder / f"{name}.dat", seed) for seed in range(seeds)] for run in (ours, emcees))
        first, second = ([efficiency(*one) for one in runs] for runs in (own, other))
        widths = np.divide(*(np.concatenate([one[0] for one in runs]).std(axis=(0, 1)) for runs in (own, other)))
        print(
            f"| {name} | {np.median(first):.2f}, {min(first):.2f} | {np.median(second):.3f} | "
            f"{np.median(first) / np.median(second):.0f} | {sum(one[2] for one in own)} of {seeds} | "
            f"{widths.min():.2f} to {widths.max():.2f} |",
            flush=True,
        )


def kinetics(rates):
    """A turns into B and is lost, and B is lost too. The last two rates are near zero."""
    first, second = np.exp(-(rates[0] + rates[1]) * TIMES), np.exp(-rates[2] * TIMES)
    return np.append(first, rates[0] * (second - first) / (rates[0] + rates[1] - rates[2]))


def covered(seed, draws=1500):
    """Draw rates from the prior and data from them, and tell which the intervals of sample and of minimize hold."""
    rng = np.random.default_rng(seed)
    truth = next(rates for rates in rng.normal(PRIOR_MEAN, PRIOR_STD, (1000, 3)) if (rates > 0).all())
    prior = {"prior_mean": PRIOR_MEAN, "prior_std": PRIOR_STD}
    problem = ek.Problem(kinetics, rng.normal(kinetics(truth), NOISE), noise_std=NOISE, bounds=(0, None), **prior)
    with warnings.catch_warnings(action="ignore"):
        post, best = ek.sample(problem, problem.draw(6, seed), draws, seed=seed), ek.minimize(problem, PRIOR_MEAN)
    low, high = post.interval()
    return (low <= truth) & (truth <= high), np.abs(best.estimate - truth) <= 1.96 * best.standard_errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["emcee", "coverage"])
    parser.add_argument("--nist", type=Path)
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    if options.part == "emcee":
        side_by_side(options.nist, options.seeds or 3)
        return
    with ProcessPoolExecutor() as pool:
        shares = np.mean(list(pool.map(covered, range(options.seeds or 200))), axis=0)
    for name, row in zip(("sample", "minimize"), shares, strict=True):
        print(f"| `{name}` | " + " | ".join(f"{share:.1%}" for share in row) + " |")


if __name__ == "__main__":
    main()
