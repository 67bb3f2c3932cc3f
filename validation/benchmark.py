"""Race enkf_dae against other ways of doing the same job, and check the speed and memory targets.

    python validation/benchmark.py [SECTION ...]

Every contestant is timed at the loosest tolerance at which it reaches the same measured error, on its
best BLAS thread count. The output is Markdown. It needs the extra `benchmark`, and a quiet machine.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import timeit
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import rivals
from timing import Entry, blas, calibrate, figure, race, relative_error, table, timed

import enkf_dae as ek
from enkf_dae._kernels import compiled

ERROR, REPEATS = 1e-6, 5
THREADS = sorted({1, os.cpu_count()})
TARGETS = []


def target(name, measured, bound, at_least=True):
    met = measured >= bound if at_least else measured <= bound
    TARGETS.append(
        f"| {name} | {'≥' if at_least else '≤'} {bound:,} | {figure(measured)} | {'met' if met else 'missed'} |"
    )


def paper(members=160, dimension=256, t_final=10.0, inflation=0.0):
    setup = ek.problems.elliptic(members=members, dimension=dimension)
    problem, (rule,) = setup.problem, setup.problem.constraints
    return rivals.Task(problem.forward, problem.data, 0.01, rule.A, rule.b, setup.ensemble, t_final, inflation)


def solve(task, forward=None, **options):
    """Do all that a user must, from arrays to a solution with its history."""
    problem = ek.Problem(
        task.forward if forward is None else forward,
        task.data,
        noise_std=task.noise_std,
        constraint=ek.QuadraticEquality(task.a, task.b),
        vectorized=forward is not None,
    )
    return ek.solve(problem, task.start, task.t_final, inflation=task.inflation, **options)


def ours(task, method, exact):
    return calibrate(method, lambda tol: solve(task, method=method, rtol=tol).ensemble[-1], exact, ERROR)


def rival(name, run, task, exact, first=1e-4):
    return calibrate(name, lambda tol: run(task, tol), exact, ERROR, first)


def imex(task, exact):
    """Extrapolate by first order from a step that finishes in seconds."""
    with blas(1):
        seconds, solution = timed(lambda: solve(task, method=ek.IMEX(step_fraction=0.02)))
    factor = relative_error(solution.ensemble[-1], exact) / ERROR
    return Entry("imex", None, 0.02 / factor, ERROR, {1: seconds * factor}, f" (extrapolated {factor:,.0f}-fold)")


def plain():
    for (dimension, members), bounds in {(256, 160): (1.7, 4), (64, 40): (), (24, 20): (0.6, 2.5)}.items():
        task, size = paper(members, dimension), f"d = {dimension}, J = {members}"
        exact = rivals.script(task, 1e-12)
        entries = [ours(task, "ida", exact), ours(task, "dop853", exact), rival("script", rivals.script, task, exact)]
        compiled_run = rivals.diffrax_solver(task)
        first_call = timed(lambda run=compiled_run: run(ERROR))[0]
        entries.append(calibrate("diffrax, once compiled", compiled_run, exact, ERROR, 1e-4))
        race(entries, THREADS, REPEATS)
        fresh = Entry("diffrax, first call", None, entries[-1].tol, entries[-1].error, {THREADS[-1]: first_call})
        table(f"The plain flow: {size}, t = 10", [*entries, fresh, imex(task, exact)])
        for entry, bound in zip(entries, bounds, strict=False):
            target(f"Speed of `{entry.name}` over the script, {size}", entries[2].seconds / entry.seconds, bound)


def stiff():
    """Stability sets the script's step, so its time grows in proportion to t. It is run to t = 2 and extrapolated."""
    task = paper(members=40, t_final=100.0, inflation=0.1)
    entries = [ours(task, "ida", solve(task, rtol=1e-11).ensemble[-1])]
    race(entries, THREADS, REPEATS)
    times, short = {}, replace(task, t_final=2.0)
    for count in THREADS:
        with blas(count):
            first = timed(lambda: rivals.script(replace(task, t_final=1.0), ERROR / 10))[0]
            second, members = timed(lambda: rivals.script(short, ERROR / 10))
        times[count] = second + (second - first) * (task.t_final - short.t_final)
    error = relative_error(members, solve(short, rtol=1e-11).ensemble[-1])
    entries.append(Entry("script", None, ERROR / 10, error, times, " (extrapolated from t = 1 and 2)"))
    table("The stiff flow: d = 256, J = 40, inflation 0.1, t = 100", entries)
    target("Speed of `ida` over the script, stiff flow (extrapolated)", entries[1].seconds / entries[0].seconds, 100)


def dense():
    """Calibrate the general solvers on a small problem, and run each once on a larger one at that tolerance."""
    solvers = {
        "dense IDA": rivals.dense_ida,
        "CasADi IDAS": rivals.casadi_idas,
        "scipy_dae Radau": rivals.scipy_dae_radau,
    }
    task = paper(20, 24)
    exact = rivals.script(task, 1e-12)
    small = [rival(name, run, task, exact, 1e-4 if "Radau" in name else 1e-7) for name, run in solvers.items()]
    entries = [ours(task, "ida", exact), *small]
    race(entries, THREADS, 2)
    table("General DAE solvers: d = 24, J = 20, t = 10", entries)
    task = paper(40, 64)
    exact = rivals.script(task, 1e-12)
    entries = [ours(task, "ida", exact)]
    race(entries, THREADS, REPEATS)
    # scipy_dae's Radau fails at this size: its step falls to rounding error.
    for entry in small[:2]:
        count = min(entry.times, key=entry.times.get)
        with blas(count):
            seconds, members = timed(lambda entry=entry: solvers[entry.name](task, entry.tol))
        entries.append(
            Entry(entry.name, None, entry.tol, relative_error(members, exact), {count: seconds}, " (one run)")
        )
        print(f"{entry.name} took {seconds:.0f} s", file=sys.stderr, flush=True)
    table("General DAE solvers: d = 64, J = 40, t = 10", entries)
    target("Speed of `ida` over dense IDA, d = 64, J = 40", entries[1].seconds / entries[0].seconds, 300)


def kernels():
    """Time the residual and the full Jacobian product, as IDA calls them, against their matrix products alone."""
    from enkf_dae._flow.clock import Clock
    from enkf_dae._flow.newton.jacobian import Derivatives, Jacobian
    from enkf_dae._flow.setup import make_flow
    from enkf_dae._flow.system import System

    setup = ek.problems.elliptic()
    flow = make_flow(setup.problem, setup.ensemble)
    system = System(flow, "index1", Clock(flow.tau), combined=True)
    (z, zp), out = system.start(0.0, flow.first), np.empty(system.size)
    jacobian = Jacobian(system, system.residual(0.0, z, zp, out), Derivatives.exact(flow.first))
    rows, other, square = flow.first.x, flow.first.drive, flow.first.covariance.plain
    pairs = {
        "Residual": (lambda: system.residual(0.0, z, zp, out), lambda: (rows.T @ rows, rows @ square, other @ square)),
        "Jacobian product": (
            lambda: jacobian.times(zp, 1.0, out),
            lambda: (rows.T @ other, rows @ square, other @ square),
        ),
    }
    print("\n### Kernels: d = 256, J = 160, one thread\n")
    print("| Kernel | Microseconds | Its matrix products |\n|---|---:|---:|")
    for name, actions in pairs.items():
        with blas(1):
            whole, bare = np.min([[timeit.timeit(a, number=50) / 50 for a in actions] for _ in range(20)], axis=0)
        print(f"| {name} | {1e6 * whole:.0f} | {1e6 * bare:.0f} |")
        target(f"{name} over its matrix products", whole / bare, 1.5, at_least=False)


def black_box():
    task = paper()
    exact, runs = rivals.script(task, 1e-12), {}

    def with_ida(tol):
        solution = solve(task, lambda u: u @ task.forward.T, rtol=tol)
        runs["ida"] = solution.stats.forward_evaluations
        return solution.ensemble[-1]

    def with_script(tol):
        flow = rivals.BlackBoxFlow(task)
        members = rivals.script(task, tol, flow)
        runs["script"] = flow.evaluations * len(members)
        return members

    print("\n### A black-box model: d = 256, J = 160, t = 10\n\n| Contestant | Error | Model runs |\n|---|---:|---:|")
    for name, run in (("ida", with_ida), ("script", with_script)):
        print(f"| {name} | {calibrate(name, run, exact, ERROR).error:.1e} | {runs[name]:,} |")
    target("Model runs of `ida` over the script's", runs["ida"] / runs["script"], 1, at_least=False)


def scale():
    print("\n### Size: `ida` at the default tolerance, t = 10\n")
    print("| d | J | Steps | Seconds | Peak MB |\n|---:|---:|---:|---:|---:|")
    runs = {}
    for size, members in ((256, 160), (256, 640), (256, 6400), (100_000, 100)):
        command = [sys.executable, str(Path(__file__).with_name("scale.py")), str(size), str(members)]
        run = runs[members] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        print(
            f"| {size:,} | {members:,} | {run['steps']} | {run['seconds']:.3g} | {run['megabytes']:,.0f} |", flush=True
        )
    target("Seconds at J = 160", runs[160]["seconds"], 2, at_least=False)
    target("Seconds at J = 640", runs[640]["seconds"], 10, at_least=False)
    target("Peak MB at J = 640", runs[640]["megabytes"], 600, at_least=False)
    target("Time at J = 6,400 over J = 640", runs[6400]["seconds"] / runs[640]["seconds"], 12, at_least=False)
    target("Memory at J = 6,400 over J = 640", runs[6400]["megabytes"] / runs[640]["megabytes"], 12, at_least=False)
    target("Peak MB at d = 100,000", runs[100]["megabytes"], 1000, at_least=False)


def bounds():
    setup, task = ek.problems.elliptic(), paper()
    rule = {"noise_std": task.noise_std, "constraint": setup.problem.constraints[0]}
    print("\n### Bounds: d = 256, J = 160, the default tolerance\n\n| Run | Steps | Seconds |\n|---|---:|---:|")
    for method in ("ida", "dop853"):
        problems = [ek.Problem(task.forward, task.data, bounds=limits, **rule) for limits in (None, (-50, 50))]
        best = [np.inf, np.inf]
        for _ in range(REPEATS):
            runs = [ek.solve(problem, task.start, 10.0, method=method) for problem in problems]
            best = np.minimum(best, [run.stats.seconds for run in runs])
        for name, run, seconds in zip(("no bounds", "bounds that never act"), runs, best, strict=True):
            print(f"| `{method}`, t = 10, {name} | {run.stats.steps:,} | {figure(seconds)} |")
        target(f"Cost of bounds that never act, `{method}`", best[1] / best[0], 1.5, at_least=False)
    setup = ek.problems.elliptic("positive")
    run = ek.solve(setup.problem, setup.ensemble, 1e4, stop=ek.Discrepancy(setup.noise_level))
    print(f"| `ida`, u ≥ 0, until {run.status} | {run.stats.steps:,} | {figure(run.stats.seconds)} |")
    setup = ek.problems.elliptic()
    convex = ek.solve(setup.problem, setup.ensemble, 1e4, stop=ek.Discrepancy(setup.noise_level)).stats
    print(f"| `ida`, the convex problem, likewise | {convex.steps:,} | {figure(convex.seconds)} |")
    target(
        "Time to the discrepancy level with u ≥ 0, over the convex problem's",
        run.stats.seconds / convex.seconds,
        20,
        False,
    )


def search():
    """Time minimize with a prior, bounds and a curved equality, against a decomposition of its own size."""
    size, rng = 900, np.random.default_rng(0)
    matrix, square = rng.normal(size=(64, size)) / np.sqrt(size), rng.normal(size=(size, size))
    mean = ek.NonlinearEquality(lambda u: np.exp(u).mean() - 1.1, lambda u: np.exp(u) / size)
    known = {"prior_mean": np.zeros(size), "prior_std": 1.0, "bounds": (-1, 1), "constraint": mean}
    problem = ek.Problem(lambda u: matrix @ np.sinh(u), matrix @ rng.normal(size=size), noise_std=0.01, **known)
    with blas(1):
        svd, run = min(timed(lambda: np.linalg.svd(square))[0] for _ in range(3)), ek.minimize(problem, np.zeros(size))
    print(f"\n### minimize: d = {size}\n")
    print(f"{run.stats.steps} steps in {run.stats.seconds:.1f} s, converged: {run.converged}")
    target("Decompositions for each step of `minimize`", run.stats.seconds / svd / run.stats.steps, 8, at_least=False)


def files():
    from scipy import io, sparse

    from enkf_dae._files.arrays.array_file import read_array

    rng, count = np.random.default_rng(0), 1_000_000
    print("\n### Files of a million lines\n\n| File | Seconds | Library | Seconds |\n|---|---:|---|---:|")
    with tempfile.TemporaryDirectory() as folder:
        table, matrix = Path(folder, "table.csv"), Path(folder, "matrix.mtx")
        np.savetxt(table, rng.normal(size=(count, 3)), "%.8g", ",", header="a,b,c", comments="")
        io.mmwrite(matrix, sparse.random_array((10_000, 10_000), density=count / 1e8, rng=rng))
        libraries = {"loadtxt": lambda: np.loadtxt(table, delimiter=",", skiprows=1)}
        libraries["mmread"] = lambda: io.mmread(matrix, spmatrix=False)
        for path, (name, library) in zip((table, matrix), libraries.items(), strict=True):
            actions = (lambda path=path: read_array(path), library)
            own, other = np.min([[timed(action)[0] for action in actions] for _ in range(REPEATS)], axis=0)
            print(f"| {path.suffix} | {figure(own)} | `{name}` | {figure(other)} |")
            if path is table:
                target("Time to read a table, over `loadtxt`'s", own / other, 2, at_least=False)


def main():
    sections = {
        section.__name__: section for section in (plain, stiff, kernels, black_box, scale, bounds, search, files, dense)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; all by default")
    names = parser.parse_args().names or sections
    if unknown := set(names) - set(sections):
        parser.error(f"no section is named {unknown.pop()!r}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-sundae"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(
        f"{machine}, Python {platform.python_version()}, {libraries}, {'with' if compiled else 'no'} compiled kernels"
    )
    for name in names:
        sections[name]()
    print("\n### Targets\n\n| Quantity | Target | Measured | |\n|---|---:|---:|---|", *TARGETS, sep="\n")


if __name__ == "__main__":
    main()
