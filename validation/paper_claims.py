"""Check the claims of Herty and Visconti over several seeds, and print the tables of paper_claims.md.

    python validation/paper_claims.py [--seeds N] [--only experiments|theory|departures] [--write PAGE]

The seeds are 0 to N - 1. A cell is the range over the seeds, and a claim holds only if it holds on all.
"""

import argparse
import re
from pathlib import Path

import numpy as np
import paper_departures
import paper_rows as rows
import paper_spread

PRIORS = ("white", "bridge")
#: The word for a statement's source, and the verdicts when it holds and when it does not.
PAPER, OURS = ("Claim", "reproduced", "**not reproduced**"), ("Finding", "holds", "**does not hold**")


def holds(values, bounds):
    low, high = bounds
    return [(low is None or low <= value) and (high is None or value <= high) for value in values]


def criterion(claim):
    low, high = claim.bounds
    limit = f"≤ {high:g}" if low is None else f"≥ {low:g}" if high is None else f"in [{low:g}, {high:g}]"
    return f"{claim.measure} {limit}"


def span(values):
    if np.isnan(values).all():
        return "–"
    low, high = (
        f"{value + 0.0:.4g}" if 0.99 < abs(value) < 1.01 or 1e3 <= abs(value) < 1e4 else f"{value + 0.0:.3g}"
        for value in (np.min(values), np.max(values))
    )
    return low if low == high else f"{low} to {high}"


def cell(values, bounds):
    return f"{span(values)} ({sum(holds(values, bounds))}/{len(values)})"


def verdict(words, passed, condition):
    return words[2] if not passed else f"{words[1]} {condition}" if condition else words[1]


def table(header, body):
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def judged(claims, seeds, words=PAPER):
    body = []
    for claim in claims:
        values = [claim.compute(seed) for seed in seeds]
        outcome = verdict(words, all(holds(values, claim.bounds)), claim.condition)
        body.append([claim.text, criterion(claim), cell(values, claim.bounds), outcome])
    return table([words[0], "Criterion", "Measured", "Verdict"], body)


def judged_by_prior(claims, seeds, words=PAPER):
    body = []
    for claim in claims:
        values = {prior: [claim.compute(prior, seed) for seed in seeds] for prior in PRIORS}
        good = [prior for prior in PRIORS if all(holds(values[prior], claim.bounds))]
        outcome = verdict(words, good, f"with the {good[0]} prior" if len(good) == 1 else None)
        body.append([claim.text, criterion(claim), *(cell(v, claim.bounds) for v in values.values()), outcome])
    return table([words[0], "Criterion", *(f"{prior.capitalize()} prior" for prior in PRIORS), "Verdict"], body)


def experiments(seeds):
    yield "Linear constraint", judged(rows.LINEAR, seeds)
    yield "Convex constraint", judged_by_prior(rows.CONVEX, seeds)
    yield "Non-convex constraint", judged_by_prior(rows.NONCONVEX, seeds)
    yield "On the paper's experiments", judged_by_prior(rows.OUR_EXPERIMENTS, seeds, OURS)


def theory(seeds):
    yield "Updates and steps", judged(rows.SCHEMES, seeds)
    yield "Moments and steady states", judged(rows.MOMENTS, seeds)
    yield "Spread and residual", judged(rows.SPREAD, seeds)
    yield "The kinetic equation", judged(rows.KINETIC, seeds)
    body = [
        [
            name,
            *(span([paper_spread.follow(case, seed)[key] for seed in seeds]) for key in ("least", "gap", "growth")),
            span([paper_spread.residual(case, seed) for seed in seeds]),
        ]
        for name, case in paper_spread.CASES.items()
    ]
    header = ["Case", "Least λ", "Largest gap between the λ", "Largest growth of E", rows.RESIDUAL]
    yield "With and without equal multipliers", table(header, body)
    yield "On the method", judged(rows.OURS, seeds, OURS)


def departures(seeds):
    body = []
    for fraction in (1.0, 0.1):
        for prior in PRIORS:
            results = np.array([paper_departures.step_errors(seed, prior)[fraction] for seed in seeds])
            body.append([f"{fraction:g}/ρ", prior, *map(span, results.T)])
    header = ["Step", "Prior", "Steps", "Halvings", "Error of the members", "Error of λ"]
    yield "The longest step allowed is not accurate", table(header, body)
    body = []
    for compute in paper_departures.DEPARTURES:
        results = [compute(seed) for seed in seeds]
        body += [[name, span([result[name] for result in results])] for name in results[0]]
    yield "The departures in numbers", table(["Quantity", "Measured"], body)


def replace_table(page, title, text):
    """Put `text` in place of the first table under the page's heading `title`."""
    old = page.read_text(encoding="utf-8")
    found = re.search(rf"^### {re.escape(title)}\n(?:(?![#|]).*\n)*((?:\|.*\n)+)", old, re.MULTILINE)
    if found is None:
        raise SystemExit(f"{page} has no table under the heading {title!r}.")
    page.write_text(old[: found.start(1)] + text + old[found.end(1) :], encoding="utf-8")


def main():
    parts = {part.__name__: part for part in (experiments, theory, departures)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--write", type=Path, metavar="PAGE", help="also replace the tables in this page")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    if options.write and not options.write.is_file():
        parser.error(f"--write needs an existing page, and {options.write} is none")
    for name in [options.only] if options.only else parts:
        for title, text in parts[name](range(options.seeds)):
            print(f"### {title}\n\n{text}", flush=True)
            if options.write:
                replace_table(options.write, title, text)


if __name__ == "__main__":
    main()
