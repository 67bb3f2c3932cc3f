"""Measure each method's true error at its tightest tolerance, and the bound of `verify`, against 22 digits.

``python validation/true_accuracy.py`` prints Markdown. It needs the extra `digits`, and exits with 1 if a bound fails.
"""

import argparse
import sys
import warnings

import numpy as np

import enkf_dae as ek

#: GLIMDA and RODAS are left out: with their low orders, such a tolerance takes too long.
METHODS = ["ida", "cvode", "dop853", "rk45", "radau", "bdf", "lsoda", "radau5", "assimulo-ida", "odassl"]
METHODS += ["assimulo-cvode", "radau5ode", "lsodar"]
FIXED = {
    "`RungeKutta('radau2a-5', 200)`": lambda: ek.RungeKutta("radau2a-5", 200),
    "`BDF(6, 2000)`": lambda: ek.BDF(6, 2000),
    "`IMEX(step_fraction=0.2, order=6)`": lambda: ek.IMEX(step_fraction=0.2, order=6),
}
T_FINAL, TIGHTEST, VERIFIED = 10.0, 1e-13, 1e-12


def measure(setup, exact, method, **options):
    """Return the relative errors in the members and in the multipliers, and the bound over the error."""
    with warnings.catch_warnings(action="ignore"):
        run = ek.solve(setup.problem, setup.ensemble, T_FINAL, method=method, on_failure="return", **options)
    if run.status != "finished":
        return run.status
    found = run.ensemble[-1], run.multipliers[-1]
    errors = [np.abs(ours - theirs).max(axis=0) for ours, theirs in zip(found, exact, strict=True)]
    relative = [error.max() / np.abs(theirs).max() for error, theirs in zip(errors, exact, strict=True)]
    if run.error is None:
        return *relative, np.nan, True
    holds = (errors[0] <= run.error[-1]).all() and (errors[1] <= run.multiplier_error[-1]).all()
    return *relative, run.error[-1].max() / errors[0].max(), holds


def cells(results, column, span=False):
    if failed := [result for result in results if isinstance(result, str)]:
        return failed[0]
    values = [result[column] for result in results]
    return f"{min(values):.0f} to {max(values):.0f}" if span else f"{max(values):.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=[*METHODS, *FIXED])
    options, cases, holds = parser.parse_args(), [], True
    for seed in range(options.seeds):
        setup = ek.problems.elliptic(members=8, dimension=16, seed=seed)
        exact = ek.studies.reference(setup.problem, setup.ensemble, T_FINAL, 22, t_eval=[T_FINAL])
        cases.append((setup, (exact.members.astype(float), exact.multipliers.astype(float))))
    print("| Method | Error in u | Error in λ | Verified: error in u | Bound ÷ error |\n|---|---:|---:|---:|---:|")
    for name in options.methods:
        method, rtols = (FIXED[name](), (None, None)) if name in FIXED else (name, (TIGHTEST, VERIFIED))
        try:
            plain = [measure(*case, method, rtol=rtols[0]) for case in cases]
        except ImportError:
            continue
        checked = [measure(*case, method, rtol=rtols[1], verify=True) for case in cases]
        holds &= all(isinstance(result, str) or result[3] for result in checked)
        row = cells(plain, 0), cells(plain, 1), cells(checked, 0), cells(checked, 2, span=True)
        print(f"| {name if name in FIXED else f'`{name}`'} |", *(f"{cell} |" for cell in row), flush=True)
    print("\nEvery bound holds." if holds else "\nA bound fails.")
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
