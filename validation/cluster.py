"""Time one run of a CPU-bound 20 ms model in series, and again on two Dask worker processes.

    python validation/cluster.py [--members J] [--pool]

The target is a ratio of at least 1.7 with equal results, and the exit code is 1 if it is missed. It needs
two idle cores. The cluster is the one that --workers starts, and its start-up is reported apart. With
--pool, a process pool is timed as well.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import enkf_dae as ek
from enkf_dae._cli.workers import local_cluster

TARGET, WORKERS, MODEL_SECONDS = 1.7, 2, 0.02


def model(u):
    """Spend 20 ms of processor time, not of waiting, so that sharing a core gains nothing."""
    end = time.thread_time() + MODEL_SECONDS
    while time.thread_time() < end:
        sum(range(2000))
    return np.array([u[0], u[1], u[2], u[0] * u[1]])


def timed_run(members, executor=None):
    sphere = ek.QuadraticEquality([2, 2, 2], c=-1)
    problem = ek.Problem(model, [0.5, 0.6, 0.6, 0.3], noise_std=0.1, constraint=sphere)
    ensemble = problem.project(np.random.default_rng(0).normal(0.6, 0.2, (members, 3)))
    started = time.perf_counter()
    solution = ek.solve(problem, ensemble, 0.1, rtol=1e-3, executor=executor)
    return solution, time.perf_counter() - started


def report(name, run, serial):
    """Print a row, and tell whether it meets the target."""
    (solution, seconds), (expected, serial_seconds) = run, serial
    count, ratio = solution.stats.forward_evaluations, serial_seconds / seconds
    equal = np.array_equal(solution.ensemble, expected.ensemble) and count == expected.stats.forward_evaluations
    print(f"| {name} | {count} | {seconds:.2f} | {ratio:.2f} | {'yes' if equal else 'NO'} |", flush=True)
    return equal and ratio >= TARGET


def on_dask(members):
    started = time.perf_counter()
    with local_cluster(WORKERS) as cluster, cluster.get_client() as client:
        start_up = time.perf_counter() - started
        return timed_run(members, client.get_executor()), start_up


def on_pool(members):
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(time.sleep, [0.5] * WORKERS))
        return timed_run(members, pool)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--pool", action="store_true")
    arguments = parser.parse_args()
    print(f"{arguments.members} members; {psutil.cpu_count()} cores, {psutil.cpu_percent(1.0):.0f}% busy beforehand\n")
    print("| Executor | Model runs | Seconds | Ratio | Equal to serial |\n|---|---|---|---|---|")
    ek.solve(ek.problems.circle().problem, ek.problems.circle().ensemble, 1.0)  # keeps imports out of the serial time
    serial = timed_run(arguments.members)
    report("none", serial, serial)
    run, start_up = on_dask(arguments.members)
    met = report(f"Dask, {WORKERS} workers", run, serial)
    if arguments.pool:
        report(f"process pool, {WORKERS} workers", on_pool(arguments.members), serial)
    print(f"\nStarting the cluster took {start_up:.1f} s. The target of {TARGET} is {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
