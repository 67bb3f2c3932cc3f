"""Fit NIST's 27 nonlinear regression problems, each with an added nonlinear constraint.

    python validation/nist.py FOLDER [--seeds N] [--only NAME ...]

FOLDER holds the .dat files of NIST's Statistical Reference Datasets for nonlinear regression. An extra
unknown, tied by b_extra = b1·b2, adds a constraint and keeps the certified answer. The models are black
boxes, and every problem gets the same options. The output is a Markdown table.
"""

import argparse
import re
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin

import enkf_dae as ek

SPREAD = 0.01
OPTIONS = {
    "t_final": 1e30,
    "inflation": 1.0,
    "rtol": 1e-4,
    "stop": [ek.SteadyState(), ek.Budget(forward_evaluations=3_000_000)],
}


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x):
    return b[0] * exp(-b[1] * x) + sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))


def lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def rational(b, x):
    top = (len(b) + 1) // 2
    return sum(b[k] * x**k for k in range(top)) / (1 + sum(b[top + k] * x ** (k + 1) for k in range(top - 1)))


def enso(b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


def read(path):
    """Return the columns of two starts, certified values and standard errors; the response; and the predictors."""
    lines = path.read_text().splitlines()
    table = np.array([line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)], float)
    heading = max(i for i, line in enumerate(lines) if line.startswith("Data:"))
    y, *x = np.loadtxt(lines[heading + 1 :], unpack=True)
    return table, np.log(y) if path.stem == "Nelson" else y, x


def samples_around(start, seed):
    """Return 2n + 4 members for n parameters, each varied by SPREAD of itself, with the extra unknown."""
    b = start * (1 + SPREAD * np.random.default_rng(seed).standard_normal((2 * len(start) + 4, len(start))))
    return np.column_stack([b, b[:, 0] * b[:, 1]])


def as_problem(name, y, x):
    return ek.Problem(
        lambda u: MODELS[name](u.T[:-1, :, None], *x),
        y,
        noise_std=1.0,
        vectorized=True,
        constraint=ek.NonlinearEquality(lambda u: u[:, -1] - u[:, 0] * u[:, 1], vectorized=True),
    )


def listed_order(name, b):
    """Lanczos's three terms are interchangeable, and NIST lists them by increasing rate."""
    order = np.arange(len(b))
    return order.reshape(3, 2)[b[1::2].argsort()].ravel() if MODELS[name] is lanczos else order


def digits(found, certified):
    """NIST certifies eleven."""
    return -np.log10(np.maximum(np.abs(found / certified - 1).max(), 1e-11))


def fit(path, seed):
    """Return the solution, and the certified digits of the worst parameter of the worst member."""
    table, y, x = read(path)
    solution = ek.solve(as_problem(path.stem, y, x), samples_around(table[:, 1], seed), on_failure="return", **OPTIONS)
    return solution, min(digits(b[listed_order(path.stem, b)], table[:, 2]) for b in solution.ensemble[-1, :, :-1])


def cell(solution, digits):
    text = f"{digits:.1f}" if digits >= 6 and solution.success else f"**miss** ({digits:.1f})"
    ending = "apart" if "rest apart" in solution.message else solution.status
    return text if ending == "steady" else f"{text} {ending}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds to run, from 0")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS), metavar="NAME")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    print("| Problem |", *(f"Seed {seed} |" for seed in seeds), "Median model runs |")
    print("|---|" + "---:|" * (len(seeds) + 1))
    hits = np.zeros(len(seeds), int)
    for name in arguments.only:
        runs = [fit(arguments.folder / f"{name}.dat", seed) for seed in seeds]
        hits += [run.success and digits >= 6 for run, digits in runs]
        cost = np.median([run.stats.forward_evaluations for run, _ in runs])
        print(f"| {name} |", *(f"{cell(*run)} |" for run in runs), f"{cost:,.0f} |", flush=True)
    print(f"| Six digits, of {len(arguments.only)} |", *(f"{count} |" for count in hits), "|")


if __name__ == "__main__":
    main()
