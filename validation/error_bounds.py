"""Measure how often a plain run meets its tolerance, and whether the bounds of a verified run hold.

``python validation/error_bounds.py`` prints its tables. It exits with 1 if a bound was below the
true error, or above the tolerance without a warning. Each seed runs at every `--stride`-th tolerance, in turn.
"""

from __future__ import annotations

import argparse
import pickle
import runpy
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from copy import copy
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from threadpoolctl import threadpool_limits

import enkf_dae as ek

RTOLS = [10.0**-power for power in range(3, 11)]
#: The reference is resolved to its difference from those at these looser tolerances, and from one with a nudged start.
#: On a sensitive problem its error is rounding noise, which fewer samples can underrate.
LOOSER = (1e-13, 3e-13)
#: An explicit method is not asked to cross a flow that is stiff for this long.
EXPLICIT, TOO_STIFF = ("dop853", "rk45"), "long inflated run"
#: The kinds of multiplier, in the order of a reference's columns.
KINDS = ("", "inequality_", "bound_")


@cache
def family(path):
    """Load a module with ``make(seed)``, ``reference(case, rtol)`` and ``as_problem(ek, case)``."""
    return SimpleNamespace(**runpy.run_path(str(path)))


def nudged(case):
    """Move the start by one rounding error. A reference without stabilisation keeps that drift, and amplifies it."""
    moved, factors = copy(case), 1 + np.finfo(float).eps * np.random.default_rng(0).choice([-1, 1], case.U0.shape)
    vars(moved).update({name: vars(case)[name] * factors for name in vars(case).keys() & {"U0", "X0"}})
    return moved


def references(source, case, saved):
    """Return the members and multipliers at the end, and how far each is resolved."""
    if saved is not None and saved.exists():
        return pickle.loads(saved.read_bytes())
    best = source.reference(case)
    others = [*(source.reference(case, rtol) for rtol in LOOSER), source.reference(nudged(case))]
    found = best, [np.abs(one - np.array(rest)).max(axis=(0, 1)) for one, *rest in zip(best, *others, strict=True)]
    if saved is not None:
        saved.write_bytes(pickle.dumps(found))
    return found


def timed(problem, case, **options):
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        run = ek.solve(problem, case.U0, case.t_final, inflation=case.inflation, on_failure="return", **options)
    return run, time.process_time() - started


def judge(problem, case, truth, method, rtol):
    """Return the figures of one plain and one verified run."""
    (members, multipliers), (slack, multiplier_slack) = truth
    allowed = rtol * (np.abs(members).max(axis=0) + members.std(axis=0))
    plain, plain_seconds = timed(problem, case, method=method, rtol=rtol)
    checked, checked_seconds = timed(problem, case, method=method, rtol=rtol, verify=True)
    row = {"method": method, "rtol": rtol, "failed": None if plain.success else plain.status}
    if plain.success:
        row["plain"] = ((np.abs(plain.ensemble[-1] - members).max(axis=0) - slack) / allowed).max()
    if checked.success and checked.error is not None:
        errors = np.abs(checked.ensemble[-1] - members).max(axis=0) - slack
        found, bounds = (
            np.hstack([getattr(checked, kind + name)[-1] for kind in KINDS])[..., : multipliers.shape[1]]
            for name in ("multipliers", "multiplier_error")
        )
        forces = np.abs(found - multipliers).max(axis=0) - multiplier_slack
        row["members"] = (errors / checked.error[-1]).max()
        row["multipliers"] = (forces / np.maximum(bounds, np.finfo(float).tiny)).max()
        row["warned"] = any("could not be verified" in text for text in checked.warnings)
        row["silent"] = not row["warned"] and bool((checked.error[-1] > 1.001 * allowed).any())
        row["cost"] = checked_seconds / plain_seconds
    return row


def measure(options, seed):
    source = family(options.problems)
    case = source.make(seed)
    saved = options.cache and options.cache / f"{options.problems.stem}-{seed}.pickle"
    with threadpool_limits(1):
        truth, problem = references(source, case, saved), source.as_problem(ek, case)
        stiff = getattr(case, "kind", None) == TOO_STIFF
        return [
            judge(problem, case, truth, method, rtol) | {"seed": seed}
            for turn, method in enumerate(options.methods)
            for rtol in RTOLS[(seed // 4 + seed + turn) % options.stride :: options.stride]
            if not (stiff and method in EXPLICIT)
        ]


def is_wrong(row):
    return row.get("silent") or max(row.get("members", 0), row.get("multipliers", 0)) > 1


def print_tables(rows, methods):
    plain = [["Method", "Runs", "Failed", "Within the tolerance", "Worst error ÷ tolerance"]]
    verified = [["Method", "Unverified", "Warned", "Worst error ÷ bound", "For multipliers", "Median cost"]]
    for method in methods:
        own = [row for row in rows if row["method"] == method]
        ratios, bounded = np.array([row["plain"] for row in own if "plain" in row]), [r for r in own if "cost" in r]
        plain.append([f"`{method}`", len(own), len(own) - len(ratios), f"{np.mean(ratios <= 1):.1%}"])
        plain[-1].append(f"{ratios.max():.2g}")
        verified.append([f"`{method}`", len(own) - len(bounded), sum(row["warned"] for row in bounded)])
        verified[-1] += [f"{max(row[name] for row in bounded):.2g}" for name in ("members", "multipliers")]
        verified[-1].append(f"{np.median([row['cost'] for row in bounded]):.1f}")
    for header, *body in (plain, verified):
        print(*(f"| {' | '.join(map(str, line))} |" for line in [header, ["---"] * len(header), *body]), "", sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, default=Path(__file__).with_name("random_problems.py"))
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 60], metavar=("FIRST", "COUNT"))
    parser.add_argument("--methods", nargs="+", default=["ida", "dop853"])
    parser.add_argument("--stride", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the references")
    options, rows = parser.parse_args(), []
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.workers) as pool:
        for found in pool.map(partial(measure, options), range(options.seeds[0], sum(options.seeds))):
            rows += found
            for row in found:
                if is_wrong(row) or row["failed"] or row.get("plain", 0) > 1 or "cost" not in row:
                    print(row, file=sys.stderr, flush=True)
    print_tables(rows, options.methods)
    return int(any(map(is_wrong, rows)))


if __name__ == "__main__":
    sys.exit(main())
