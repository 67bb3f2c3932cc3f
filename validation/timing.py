"""Time to a measured error: the one rule by which every contestant in the benchmark is scored."""

import os
import time
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

#: Tolerances are tried on a ladder with this many rungs in each decade.
RUNGS = 6
#: A run longer than this many seconds is timed once for each thread count.
LONG = 5.0
#: A short run is repeated for this many seconds in each round, since the first after a pause finds cold caches.
SHORT = 0.3


@dataclass
class Entry:
    """A contestant's cheapest setting that met the error, and its best time at each BLAS thread count."""

    name: str
    run: object
    tol: float
    error: float
    times: dict
    note: str = ""

    @property
    def seconds(self):
        return min(self.times.values())


@contextmanager
def blas(threads):
    """Set the number of BLAS threads. The variable tells enkf_dae that the choice is deliberate."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)), threadpool_limits(threads):
        yield


def timed(action):
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def relative_error(value, exact):
    return float(np.linalg.norm(value - exact) / np.linalg.norm(exact))


def calibrate(name, run, exact, target, first=1e-3, tries=40):
    """Find the loosest tolerance on the ladder, from `first` down, at which `run(tol)` meets the target error.

    Far from the target it skips rungs, half as many as an error proportional to the tolerance would need.
    """
    rung = 0
    for _ in range(tries):
        tol = first * 10 ** (-rung / RUNGS)
        with blas(1):
            seconds, members = timed(lambda tol=tol: run(tol))
        error = relative_error(members, exact)
        if error <= target:
            return Entry(name, run, tol, error, {1: seconds})
        rung += max(1, int(RUNGS * np.log10(min(error / target, 1e6)) / 2))
    raise RuntimeError(f"{name} did not reach the error {target:g}")


def race(entries, threads, repeats):
    """Time the entries in turn, round after round, so that a slow spell of the machine hits them all."""
    for round_ in range(repeats):
        for count in threads:
            for entry in entries:
                if entry.run is None or (count in entry.times and entry.seconds > LONG):
                    continue
                # Idle BLAS threads spin for a moment, and would slow the next contestant.
                time.sleep(0.2 if round_ or count > 1 else 0)
                with blas(count):
                    times = []
                    while sum(times) < SHORT:
                        times.append(timed(lambda entry=entry: entry.run(entry.tol))[0])
                entry.times[count] = min(*times, entry.times.get(count, np.inf))


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(title, entries):
    """Print the entries as Markdown, with each time as a multiple of the first entry's."""
    print(f"\n### {title}\n")
    print(f"| Contestant | Setting | Error | Seconds | On one thread | Time over `{entries[0].name}` |")
    print("|---|---:|---:|---:|---:|---:|")
    for entry in entries:
        single = figure(entry.times[1]) if 1 in entry.times else ""
        print(
            f"| {entry.name}{entry.note} | {entry.tol:.1e} | {entry.error:.1e} | {figure(entry.seconds)} "
            f"| {single} | {figure(entry.seconds / entries[0].seconds)} |",
            flush=True,
        )
