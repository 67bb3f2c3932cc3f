"""Redraw the six figures of Herty and Visconti at full size, with IDA and with IMEX at its longest step, 1/ρ.

    python validation/paper.py [--out FOLDER] [--prior white|bridge] [--seed N]

Every run has 256 unknowns, and goes on until the misfit falls to the noise level or t = 10,000.
The linear experiment always uses the Brownian bridge, as the paper does.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D
from PIL import Image

import enkf_dae as ek

T_FINAL, FILTER_STEPS = 1e4, 200
SIZES = {"convex": (40, 80, 160), "nonconvex": (40, 80, 160, 320, 640)}
NAMES = {"filter": "Discrete filter", "ida": "IDA", "imex": "IMEX"}
STYLES = {"ida": {"linewidth": 1.3}, "imex": {"linewidth": 0.7, "linestyle": "--", "marker": "o", "markersize": 3}}
PANELS = {
    "Residual R": (lambda run: run.residuals, "log"),
    "Misfit": (lambda run: run.solution.history.misfit, "log"),
    "Spread E": (lambda run: run.solution.history.spread, "log"),
    "Constraint at the mean": (lambda run: run.solution.history.constraint_at_mean[:, 0], "linear"),
    "Least multiplier": (lambda run: run.solution.history.multiplier_min[:, 0], "symlog"),
    "Spread of the multipliers": (lambda run: run.solution.history.multiplier_spread, "log"),
}


@dataclass
class Run:
    """An experiment, its solution, and the residual R at every step."""

    setup: ek.problems.Experiment
    solution: ek.Solution
    residuals: np.ndarray


def run(constraint, members, prior, seed, method):
    setup = ek.problems.elliptic(constraint, members=members, prior=prior, seed=seed)
    residuals = []

    def watch(ensemble):
        residuals.append(np.square(ensemble - setup.truth).sum(axis=1).mean())

    watch(setup.ensemble)
    options = {"stop": ek.Discrepancy(setup.noise_level), "callback": lambda step: watch(step.ensemble)}
    if method == "filter":
        solution = ek.iterate(setup.problem, setup.ensemble, FILTER_STEPS, **options)
    else:
        solution = ek.solve(setup.problem, setup.ensemble, T_FINAL, method=method, **options)
    return Run(setup, solution, np.array(residuals))


def draw_solutions(runs):
    """Draw the data, the fit and the control, in one row for each method."""
    figure, grid = pyplot.subplots(len(runs), 3, figsize=(11, 2.7 * len(runs)), layout="constrained", sharey="col")
    for axes, (method, result) in zip(grid, runs.items(), strict=True):
        setup = result.setup
        ek.plots.estimate(result.solution, truth=setup.truth, grid=setup.grid, ax=axes)
        axes[0].plot(setup.grid, setup.problem.forward @ setup.truth, color="C1", label="exact p")
        axes[0].legend(fontsize="small")
        axes[0].set_ylabel(NAMES[method], fontsize="large")
    return figure


def draw_histories(runs, titles):
    """Draw quantities against time, with a colour for each ensemble size and a line style for each method."""
    rows = len(titles) // 2
    figure, grid = pyplot.subplots(rows, 2, figsize=(10, 3.2 * rows + 0.3), layout="constrained")
    for ax, title in zip(grid.flat, titles, strict=True):
        values, scale = PANELS[title]
        for colour, methods in enumerate(runs.values()):
            for method, result in methods.items():
                ax.plot(result.solution.history.t, values(result), color=f"C{colour}", **STYLES[method])
        if title == "Misfit":
            ax.axhline(result.setup.noise_level, color="0.3", linestyle=":", label="noise level")
            ax.legend(fontsize="small")
        ax.set_xscale("symlog", linthresh=1e-4, linscale=0.5)
        ax.set(title=title, xlabel="t", yscale=scale, xlim=(0, None))
        ax.grid(alpha=0.25)
    handles = [Line2D([], [], color=f"C{colour}", label=f"J = {size}") for colour, size in enumerate(runs)]
    handles += [Line2D([], [], color="0.2", label=NAMES[method], **style) for method, style in STYLES.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def figures(prior, seed):
    """Yield the name and the figure of each, in the paper's order."""
    yield "1-linear", draw_solutions({method: run("linear", 100, "bridge", seed, method) for method in NAMES})
    convex, nonconvex = (
        {size: {method: run(kind, size, prior, seed, method) for method in STYLES} for size in sizes}
        for kind, sizes in SIZES.items()
    )
    titles = list(PANELS)
    yield "2-convex", draw_solutions(convex[160])
    yield "3-convex-history", draw_histories(convex, titles[:4])
    yield "4-convex-multipliers", draw_histories(convex, titles[4:])
    yield "5-nonconvex", draw_solutions(nonconvex[160])
    yield "6-nonconvex-history", draw_histories(nonconvex, titles[:4])


def save(figure, path):
    """Write a PNG with a palette, which is a third of the size."""
    figure.savefig(path, dpi=90)
    pyplot.close(figure)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)
    print(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("paper-figures"), help="default: %(default)s")
    parser.add_argument("--prior", choices=["white", "bridge"], default="white", help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    for name, figure in figures(options.prior, options.seed):
        save(figure, options.out / f"paper-{name}.png")
    print(f"{time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
