"""``enkf-dae init``: write an example to start from."""

import json
import os
import shlex
import sys
from pathlib import Path

import click
import numpy as np

from ..command import Command

_PROBLEM = """\
# Fit a damped oscillation of unit amplitude to measurements. The unknowns are u = (a, b, rate).
# Paths are relative to this file. An array is a number, a list, a file's name, or
# { file = "...", ... } with options for reading the file.

# The model: "file.py:function", which runs that file, or a matrix such as "G.npy".
forward = "model.py:forward"
# forward_jac = "model.py:jacobian"  # differences are used without it

data = { file = "data.csv", columns = "displacement" }
noise_std = 0.02                     # or a vector, or a column; or noise_cov, a matrix

# The model receives these by name.
arguments = { times = { file = "data.csv", columns = "time" } }
names = ["a", "b", "rate"]

# Tikhonov regularisation:
# prior_mean = [0.0, 0.0, 0.5]
# prior_std = 10.0                   # or a vector; or prior_cov, a matrix

# Bounds, each a number or a vector, with inf for none. The model is never run outside them.
# bounds = { lower = [-inf, -inf, 0], upper = 10 }

# Repeat this table for each constraint. The types and their keys:
#   "linear"     A u = b                    A, b
#   "quadratic"  u'A u / 2 + b'u + c = 0    A (a matrix or its diagonal), b, c
#   "nonlinear"  fun(u) = 0                 fun = "model.py:function", jac, hess
# With "_inequality" added, as in "linear_inequality", each has <= in the place of =.
[[constraint]]
type = "quadratic"                   # a^2 + b^2 = 1
A = [2, 2, 0]
c = -1

# The members are drawn from a Gaussian, and projected onto the constraints. To project
# members of your own, replace these keys by samples = "members.csv", with one in each row.
[ensemble]
members = 8                          # more than there are unknowns, to reach an optimum
mean = [1.0, 0.5, 0.5]
std = [0.2, 0.2, 0.1]                # or cov, a matrix
seed = 0

"""

_SOLVE = """\
[solve]
t_final = 1e6
inflation = 0.1                      # 0 gives the plain flow, which converges slowly
# method = "ida"                     # or "dop853", "imex", or { name = "ida", max_steps = 5000 }
# rtol = 1e-6
# verify = true                      # measure the error by a second run
# t_eval = [0, 0.01, 1]              # times at which to keep the ensemble, besides the end
# checkpoint = "checkpoint.npz"      # save the run as it goes, and resume from there

# The first rule that is met ends the run.
[stop]
steady_state = 1e-6                  # the members have come to rest
# discrepancy = 0.0052               # the misfit has fallen to this: 13 data times noise_std^2
# forward_evaluations = 100000
# seconds = 3600
"""

_MINIMIZE = """\
# The optimum and its standard errors, in few runs of the model.
[minimize]
# tol = 1e-8
# failed = "resample"                # carry on when the model raises, or returns NaN
# checkpoint = "checkpoint.npz"      # save the run as it goes, and resume from there

[stop]
# forward_evaluations = 1000
# seconds = 3600
"""

_PROGRAM = """\
# Fit a simulator that is a program. Paths are relative to this file.
names = ["a", "b", "rate"]
ensemble = [1.0, 0.5, 0.5]           # a starting guess
data = { file = "data.csv", columns = "displacement" }
noise_std = 0.02
bounds = { lower = [-inf, -inf, 0] } # the program is never run outside them
# failure_value = -888               # what it writes in the place of a result when it fails

# Each run takes place in a copy of the folder, in whose templates {{a}} is replaced by the value of a.
[forward]
command = [PYTHON, "simulate.py"]
folder = "simulator"
templates = ["input.json"]
output = "output.csv"
columns = "displacement"             # and any other option for reading that file
timeout = 60                         # seconds for one run

[minimize]
failed = "resample"                  # carry on when a run crashes or times out
# checkpoint = "checkpoint.npz"      # save the run as it goes, and resume from there
"""

_TEMPLATE = '{"a": {{a}}, "b": {{b}}, "rate": {{rate}}, "end": 6.0, "points": 13}\n'

_SIMULATOR = '''\
"""A stand-in for your simulator: it reads input.json, and writes a damped oscillation to output.csv."""

import json
import math

with open("input.json") as file:
    given = json.load(file)
with open("output.csv", "w") as file:
    print("time,displacement", file=file)
    for point in range(given["points"]):
        time = given["end"] * point / (given["points"] - 1)
        wave = given["a"] * math.cos(2 * time) + given["b"] * math.sin(2 * time)
        print(time, math.exp(-given["rate"] * time) * wave, sep=",", file=file)
'''

_MODEL = '''\
"""The forward model: a damped oscillation, observed at the times in data.csv."""

import numpy as np


def forward(u, times):
    """Map one member, a vector of the unknowns, to a vector like the data."""
    a, b, rate = u
    return np.exp(-rate * times) * (a * np.cos(2 * times) + b * np.sin(2 * times))


def jacobian(u, times):
    """Return the derivatives, with a row for each datum and a column for each unknown."""
    decay = np.exp(-u[2] * times)
    return np.column_stack([decay * np.cos(2 * times), decay * np.sin(2 * times), -times * forward(u, times)])
'''


@click.command(cls=Command)
@click.argument("path", metavar="[FOLDER]", type=click.Path(path_type=Path), default=".")
@click.option("--minimize", is_flag=True, help="Find the optimum with standard errors, and do not follow the flow.")
@click.option("--program", is_flag=True, help="Fit a simulator that is a program, in the place of model.py.")
def init(path: Path, minimize: bool, program: bool) -> None:
    """Write a commented example that runs: problem.toml, model.py and data.csv.

    They go in FOLDER, by default the current one. A name that ends in .toml names the problem file
    instead. No file is ever overwritten.
    """
    problem = path if path.suffix.lower() == ".toml" else path / "problem.toml"
    texts = {problem.name: _PROBLEM + (_MINIMIZE if minimize else _SOLVE), "model.py": _MODEL}
    if program:
        keys = _PROGRAM.replace("PYTHON", json.dumps(sys.executable, ensure_ascii=False))
        texts = {problem.name: keys, "simulator/simulate.py": _SIMULATOR, "simulator/input.json": _TEMPLATE}
    files = {problem.parent / name: text for name, text in (texts | {"data.csv": _data()}).items()}
    for file in filter(os.path.lexists, files):
        raise FileExistsError(f"{file} exists, so nothing was written. Name another folder: enkf-dae init FOLDER")
    for file, text in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    click.echo(f"Wrote {', '.join(map(str, files))}\nNext: enkf-dae run {shlex.quote(problem.as_posix())}")


def _data() -> str:
    times = np.linspace(0.0, 6.0, 13)
    exact = np.exp(-0.3 * times) * (0.6 * np.cos(2 * times) + 0.8 * np.sin(2 * times))
    values = exact + np.random.default_rng(0).normal(0.0, 0.02, len(times))
    rows = "".join(f"{time:.1f},{value:.4f}\n" for time, value in zip(times, values, strict=True))
    return f"# Synthetic: the model at u = (0.6, 0.8, 0.3), with noise\ntime,displacement\n{rows}"
