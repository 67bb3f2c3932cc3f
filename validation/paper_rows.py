"""What the paper claims and what we add, each with the criterion by which paper_claims.md judges it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import paper_mean_field as field
import paper_spread as spread
import paper_theory as theory
from paper_experiments import at, over_sizes, per_doubling, wider

#: An identity, up to rounding in sums of a few hundred terms.
EXACT = (None, 1e-10)
#: Zero, up to the error of a run at rtol = 1e-9 or of SLSQP, which finds a minimiser to about 1e-7.
SOLVED = (None, 1e-6)
#: Zero, up to the error of a central difference of such a run.
DIFFERENCED = (None, 1e-4)
#: Not zero: a hundred times the largest of the errors above.
DISTINCT = (1e-2, None)
#: A fit within 10%, and a control within 25%, look like the truth in a figure.
STATE, CONTROL = 0.1, 0.25
#: The mean is far from feasible if it keeps as much of a free draw's violation as a lost control has error.
FAR = (CONTROL, None)


def near(order):
    """Orders and exponents are told apart by halves, so a tenth either way identifies one."""
    return order - 0.1, order + 0.1


class Claim(NamedTuple):
    text: str
    measure: str
    compute: Callable
    #: The interval in which the claim holds.
    bounds: tuple
    #: What it needs beyond the paper's own words.
    condition: str | None = None


def entry(compute, name, *arguments):
    return lambda seed: compute(seed, *arguments)[name]


def followed(case, name, **options):
    return lambda seed: spread.follow(case, seed, **options)[name]


def largest(compute, *names):
    return lambda seed: max(compute(seed)[name] for name in names)


LINEAR = [
    Claim("Very few updates reach the noise level", "updates", entry(theory.symmetry, "updates"), (None, 5)),
    Claim("Members and mean stay symmetric", "largest violation", entry(theory.symmetry, "filter"), EXACT),
    Claim("They do with a nonlinear model", "largest violation", entry(theory.symmetry, "nonlinear"), EXACT),
    Claim("They do in continuous time", "largest violation", entry(theory.symmetry, "flow"), EXACT),
    Claim("Members stay in the initial span", "share of the move outside", entry(theory.symmetry, "span"), EXACT),
]

CONVEX = [
    Claim("The state is recovered", "error of p, J = 160", at("convex", 160, "fit"), (None, STATE)),
    Claim("The control is recovered", "error of u, J = 160", at("convex", 160, "control"), (None, CONTROL)),
    Claim("The noise level is reached", "misfit / level, J = 160", at("convex", 160, "misfit"), (None, 1)),
    Claim("R falls with J", "largest R(2J) / R(J)", per_doubling("convex", max, "final residual"), (None, 1)),
    Claim("E rises with J", "least E(2J) / E(J)", per_doubling("convex", min, "final spread"), (1, None)),
    Claim("The mean is not exactly feasible", "violation, J = 160", at("convex", 160, "violation"), SOLVED[::-1]),
    Claim("Multipliers are always positive", "least λ, any t and J", over_sizes("convex", min, "least"), (0, None)),
    Claim("Their spread decays", "end / start, J = 160", at("convex", 160, "scatter"), (None, 0.01)),
]

NONCONVEX = [
    Claim("The state is recovered", "error of p, J = 160", at("nonconvex", 160, "fit"), (None, STATE)),
    Claim("The control is not very accurate", "error of u, J = 160", at("nonconvex", 160, "control"), (CONTROL, None)),
    Claim("The ensemble is wider than the convex one", "ratio of E, J = 160", wider, (1, None)),
    Claim(
        "Every J reaches the noise level", "largest misfit / level", over_sizes("nonconvex", max, "misfit"), (None, 1)
    ),
    Claim("The spread falls very slowly", "least E(end) / E(0)", over_sizes("nonconvex", min, "spread"), (0.5, None)),
    Claim(
        "The mean is not exactly feasible", "least violation", over_sizes("nonconvex", min, "violation"), SOLVED[::-1]
    ),
    Claim("It is far from feasible, at every J", "least share", over_sizes("nonconvex", min, "share"), FAR),
    Claim("It is far from feasible, at some J", "largest share", over_sizes("nonconvex", max, "share"), FAR),
    Claim("R does not fall for small J", "R(end) / R(0), J = 40", at("nonconvex", 40, "residual"), (1, None)),
    Claim("R falls for large J", "R(end) / R(0), J = 640", at("nonconvex", 640, "residual"), (None, 1)),
]

SCHEMES = [
    Claim("A minimiser of the compromise obeys the update", "defect", entry(theory.compromise, "defect"), SOLVED),
    Claim("The scaled filter converges to the DAE", "order", entry(theory.orders, "filter_order"), near(1)),
    Claim("IMEX converges to the DAE", "order", entry(theory.orders, "imex_order"), near(1)),
    Claim("Δt ≤ 1/ρ is stable", "largest later misfit / first", entry(theory.step_rule, "misfit"), (None, 1)),
    Claim("ρ falls over time", "end / start", entry(theory.step_rule, "radius"), (None, 1)),
    Claim("Adapting Δt saves steps", "steps / those at Δt = 1/ρ(0)", entry(theory.step_rule, "steps"), (None, 1)),
    Claim(
        "The Gronwall bound, given index 1",
        "times violated",
        entry(theory.gronwall, "violations", "index1"),
        (None, 0),
        "for our index-1 form",
    ),
]

defect = partial(entry, theory.moment_defects)
steady = partial(entry, theory.spread_steady_state)
MOMENTS = [
    Claim("Equation for the mean", "relative defect", defect("mean"), DIFFERENCED),
    Claim("Second-moment equation, as printed", "relative defect", defect("printed"), DIFFERENCED),
    Claim("Second-moment equation", "relative defect", defect("symmetrised"), DIFFERENCED, "if symmetrised"),
    Claim("Equation for the spread", "relative defect", defect("spread"), DIFFERENCED),
    Claim("The moments do not close", "gap in m′ at equal moments", theory.closure, DISTINCT),
    Claim("Some steady state is a KKT point", "move and KKT residual", steady("members"), SOLVED),
    Claim("Some steady mean meets its KKT condition", "move and KKT residual", steady("mean"), SOLVED),
    Claim("That mean need not be feasible", "violation", steady("violation"), DISTINCT),
    Claim(
        "Two members in one dimension do not collapse",
        "E(end) / E(0)",
        entry(theory.counterexample, "spread"),
        (0.999, 1.001),
    ),
    Claim("The formulas for their steady state", "relative defect", entry(theory.counterexample, "formulas"), SOLVED),
]

GROWTH, RESIDUAL = "largest growth of E", "R(1e8) / R(0)"
SPREAD = [
    Claim("E falls: plane, Λ = 0", GROWTH, followed(spread.plane, "growth"), (None, 0)),
    Claim("E falls: cylinder, Λ = 0", GROWTH, followed(spread.cylinder, "growth"), (None, 0)),
    Claim("E falls: parabola, Λ(0) = 1", "growth at t = 0", followed(spread.parabola, "first growth"), (None, 0)),
    Claim("R vanishes: plane", RESIDUAL, partial(spread.residual, spread.plane), SOLVED, "if the members span it"),
    Claim("R vanishes: plane, 3 members", RESIDUAL, partial(spread.residual, spread.thin_plane), SOLVED),
]

bound, ORDER = partial(entry, field.moment_bound), "order of the move in the width"
KINETIC = [
    Claim("It is the DAE's limit, so λ's moments are constant", "change of mean λ²", field.multiplier_change, SOLVED),
    Claim("Its two equations hold together", "largest ∫A f", entry(field.kinetic, "largest_defect"), SOLVED),
    Claim("Its moments do not close", "gap in m₁′ at equal moments", field.closure, DISTINCT),
    Claim("A Dirac at a KKT point is steady", ORDER, entry(field.dirac, "kkt"), near(3)),
    Claim("A Dirac is steady as C = 0", ORDER, entry(field.dirac, "feasible"), near(2), "at a feasible point"),
    Claim("A Dirac is steady as C = 0, at any point", "∫A f", entry(field.dirac, "defect"), SOLVED),
    Claim("Not every steady state is a Dirac", "move and ∫A f of a mixture", field.mixture, SOLVED),
    Claim("m₁′ ≤ C (L m₁ + K), as printed", "largest excess / C", bound("printed rate"), (None, 0)),
    Claim("m₁′ ≤ C (L m₁ + K)", "largest excess / C", bound("corrected rate"), (None, 0), "with two signs changed"),
    Claim("m₁ ≤ −K/L, as printed", "largest excess", bound("printed mean"), (None, 0)),
    Claim("m₁ ≤ −K/L", "largest excess", bound("corrected mean"), (None, 0), "with two signs changed"),
    Claim("m₁ ≤ abs(K/L), as printed", "largest excess", bound("printed modulus"), (None, 0)),
    Claim("m₁ ≤ abs(K/L)", "largest excess", bound("printed modulus", field.SHARES[-1:]), (None, 0), "for the least ε"),
    Claim(
        "m₁ is bounded while ∫A f = 0",
        "offset from the roots' midpoint / half gap",
        field.mean_between_roots,
        (None, 1),
    ),
]

OUR_EXPERIMENTS = [
    Claim("Convex: λ is positive at the end", "least final λ", over_sizes("convex", min, "final least"), (0, None)),
    Claim("Convex: E never rises", "largest relative rise", over_sizes("convex", max, "rise"), (None, 0)),
    Claim(
        "Non-convex: the mean is near the constraint",
        "largest relative distance",
        over_sizes("nonconvex", max, "offset"),
        (None, STATE),
    ),
]

SHARED = {"multipliers": "shared"}
OURS = [
    Claim("Each update is a best response on a sphere", "gain by SLSQP", entry(theory.compromise, "gain"), EXACT),
    Claim("The constrained flow keeps the span", "share of the move outside", entry(theory.full_space, "span"), EXACT),
    Claim("`solve` matches the full-space flow", "error", entry(theory.full_space, "package"), SOLVED),
    Claim("`iterate` matches the full-space filter", "error", entry(theory.symmetry, "package"), SOLVED),
    Claim(
        "With inflation, a run ends at a KKT point",
        "KKT residual, members and mean",
        largest(partial(theory.at_rest, members=12, inflation=0.1), "members", "mean"),
        (None, 1e-8),
    ),
    Claim(
        "Three members without it stop short", "KKT residual of the mean", entry(theory.at_rest, "mean", 3, 0), DISTINCT
    ),
    Claim("The multipliers' spread levels off", "value at t = 1e6 over 1e4", theory.multiplier_decay, (0.5, None)),
    Claim(
        "Index 2: error / Gronwall bound grows like 1/t",
        "exponent",
        entry(theory.gronwall, "state_ratio_exponent", "index2"),
        near(-1),
    ),
    Claim("The printed bound on m₁′ holds reversed", "largest excess / C", bound("reversed rate"), (None, 0)),
    Claim("The mean converges like 1/√J", "exponent of J", entry(field.rates, "mean_rate"), near(-0.5)),
    Claim("The covariance converges like 1/√J", "exponent of J", entry(field.rates, "covariance_rate"), near(-0.5)),
    Claim("One shared Λ keeps ∫A f = 0", "largest defect", field.shared_defect, SOLVED),
    Claim("With it, the moments close", "error of the covariance", field.shared_moments, SOLVED),
    Claim("With it, E falls", GROWTH, followed(spread.near_side, "growth", **SHARED), (None, 0)),
    Claim("With it, R vanishes", RESIDUAL, partial(spread.residual, spread.near_side, **SHARED), SOLVED),
]
