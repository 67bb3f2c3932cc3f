"""Built-in problems, each with a seeded ensemble."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ._basics import Array, checks, require_memory
from ._constraints.declared import LinearEquality, NonlinearEquality, QuadraticEquality
from ._problem.problem import Problem

__all__ = ["Experiment", "circle", "darcy", "ellipsoid", "elliptic"]

_KINDS = ("convex", "nonconvex", "linear", "positive")
_PRIORS = ("bridge", "white")
#: The polynomial of each Matérn covariance, its correlation length, and the noise in the heads that goes with it.
_FIELDS = {"smooth": ((1.0, 1.0), 0.15, 0.01), "rough": ((1.0,), 0.2, 0.03)}
#: The wells along each side of the square.
_WELLS = 8


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Experiment:
    """A problem with synthetic data, and an ensemble to start from.

    Attributes
    ----------
    problem : Problem
    ensemble : (J, d) array
        Feasible members.
    truth : (d,) array
        The feasible control that made the data.
    noise_level : float
        ``‖η‖²`` of the noise in the data: the level for `Discrepancy`.
    grid : (d,) or (d, 2) array
        The place of each unknown.
    data_grid : (K, 2) array or None
        For `darcy`, that of each datum.
    """

    problem: Problem
    ensemble: Array
    truth: Array
    noise_level: float
    grid: Array
    data_grid: Array | None = None


def elliptic(
    constraint: str = "convex",
    *,
    members: int = 160,
    dimension: int = 256,
    prior: str = "bridge",
    noise_std: float = 0.01,
    seed: int | np.random.Generator = 0,
) -> Experiment:
    """Return the paper's problem: find u in ``-p'' + p = u`` on (0, π) from noisy values of p.

    Parameters
    ----------
    constraint : {"convex", "nonconvex", "linear", "positive"}
        ``½ uᵀA u + bᵀu = 0`` with A = I or diag(I, -I) and random b, for the truth sin(πx) projected
        onto it; or symmetry about π/2, for the truth sin(3x). "positive" is our addition: u ≥ 0, for the truth
        max(sin(3x), 0).
    members : int
        J.
    dimension : int
        The number of interior grid points, which is both d and K.
    prior : {"bridge", "white"}
        A Brownian bridge on (0, π), or white noise of unit variance. Samples go to the constraint set
        by `Problem.project` with ``scale=1``.
    noise_std : float
    seed : int or numpy.random.Generator
        The same seed gives the same constraint and data for every `members` and `prior`.
    """
    checks.choice(constraint, "constraint", _KINDS)
    checks.choice(prior, "prior", _PRIORS)
    members, d = checks.integer(members, "members", 2), checks.integer(dimension, "dimension", 2)
    noise_std = checks.number(noise_std, "noise_std")
    require_memory(5.0 * d * (d + 2 * members), "The elliptic problem", "Lower members or dimension.")
    rng = checks.generator(seed)
    h = np.pi / (d + 1)
    grid = h * np.arange(1, d + 1)
    forward = linalg.solveh_banded(np.array([np.full(d, -1 / h**2), np.full(d, 2 / h**2 + 1)]), np.eye(d))
    b, noise = rng.normal(0.0, 0.5, d), rng.normal(0.0, noise_std, d)
    rule: dict[str, Any]
    if constraint == "positive":
        rule, control = {"bounds": (0.0, np.inf)}, np.sin(3 * grid)
    elif constraint == "linear":
        rule, control = {"constraint": LinearEquality((np.eye(d) - np.eye(d)[::-1])[: d // 2], 0.0)}, np.sin(3 * grid)
    else:
        signs = np.where((np.arange(d) < d // 2) | (constraint == "convex"), 1.0, -1.0)
        rule, control = {"constraint": QuadraticEquality(signs, b)}, np.sin(np.pi * grid)
    truth = Problem(forward, noise, noise_std=noise_std, **rule).project(control, scale=1.0)
    problem = Problem(forward, forward @ truth + noise, noise_std=noise_std, **rule)
    if prior == "white":
        samples = rng.standard_normal((members, d))
    else:
        walks = np.sqrt(h) * rng.standard_normal((members, d + 1)).cumsum(axis=1)
        samples = walks[:, :-1] - walks[:, -1:] * grid / np.pi
    ensemble = problem.project(samples, scale=1.0)
    return Experiment(problem=problem, ensemble=ensemble, truth=truth, noise_level=float(noise @ noise), grid=grid)


def circle(*, members: int = 8, noise_std: float = 0.1, seed: int | np.random.Generator = 0) -> Experiment:
    """Return the smallest curved problem: observe a point of the unit circle directly, with noise.

    The truth is at the angle 1, and the members' angles are uniform between 0 and 1.5.
    """
    members, noise_std = checks.integer(members, "members", 2), checks.number(noise_std, "noise_std")
    rng = checks.generator(seed)
    truth, noise = np.array([np.cos(1.0), np.sin(1.0)]), rng.normal(0.0, noise_std, 2)
    problem = Problem(np.eye(2), truth + noise, noise_std=noise_std, constraint=QuadraticEquality([1, 1], c=-0.5))
    angles = rng.uniform(0.0, 1.5, members)
    ensemble = np.column_stack([np.cos(angles), np.sin(angles)])
    return Experiment(
        problem=problem, ensemble=ensemble, truth=truth, noise_level=float(noise @ noise), grid=np.arange(2.0)
    )


def ellipsoid(*, members: int = 5, seed: int | np.random.Generator = 0) -> Experiment:
    """Return a gentle problem for measuring orders: three unknowns on an ellipsoid, seen through a matrix.

    The ensemble is wide, and up to t = 1 it moves by about its own spread. So ten steps already show a method's order.
    """
    members, rng = checks.integer(members, "members", 2), checks.generator(seed)
    forward, surface = np.array([[2.0, 1, 0], [0, 1, 1], [1, 0, 2]]), QuadraticEquality([1, 2, 4], c=-1)
    truth, noise = np.array([1, 0.5, np.sqrt(0.125)]), np.array([-1.0, 0.2, -1.2])
    problem = Problem(forward, forward @ truth + noise, noise_std=1.0, constraint=surface)
    ensemble = problem.project(rng.normal([0.5, 0.4, 0.3], 0.5, (members, 3)), scale=1.0)
    return Experiment(
        problem=problem, ensemble=ensemble, truth=truth, noise_level=float(noise @ noise), grid=np.arange(3.0)
    )


def darcy(
    prior: str = "smooth",
    *,
    members: int = 100,
    cells: int = 30,
    modes: bool = False,
    seed: int | np.random.Generator = 0,
) -> Experiment:
    """Return the log permeability u of a square, to be found from 64 heads, with the mean of exp(u) known.

    The head solves ``-∇·(exp(u) ∇p) = 10`` with p = 0 on the edge, by finite volumes. The truth is a draw of the prior.

    Parameters
    ----------
    prior : {"smooth", "rough"}, optional
        Both are Matérn covariances of unit variance: ``(1 + r/0.15) exp(-r/0.15)`` with noise of 0.01 in the heads, or
        ``exp(-r/0.2)`` with noise of 0.03.
    members : int, optional
    cells : int, optional
        Along each side. There are `cells` squared unknowns.
    modes : bool, optional
        As in `Problem.draw`, which makes the ensemble.
    seed : int or numpy.random.Generator, optional
    """
    polynomial, length, noise_std = _FIELDS[checks.choice(prior, "prior", _FIELDS)]
    cells, rng = checks.integer(cells, "cells", _WELLS), checks.generator(seed)
    require_memory(6.0 * cells**4, "The prior's covariance", "Use fewer cells.")
    grid = (np.indices((cells, cells)).reshape(2, -1).T[:, ::-1] + 0.5) / cells
    distances = np.linalg.norm(grid[:, None] - grid, axis=2) / length
    covariance = np.polynomial.polynomial.polyval(distances, polynomial) * np.exp(-distances)
    lines = ((np.arange(_WELLS) + 0.5) * cells / _WELLS).astype(int)
    wells = (lines[:, None] * cells + lines).ravel()
    truth, noise = (
        np.linalg.cholesky(covariance) @ rng.standard_normal(len(grid)),
        rng.normal(0.0, noise_std, len(wells)),
    )
    mean = NonlinearEquality(partial(_mean_excess, np.exp(truth).mean()), _mean_slopes)
    known: dict[str, Any] = {"prior_mean": np.zeros(len(grid)), "prior_cov": covariance, "constraint": mean}
    problem = Problem(partial(_heads, wells), _heads(wells, truth) + noise, noise_std=noise_std, **known)
    return Experiment(
        problem=problem,
        ensemble=problem.draw(members, rng, modes),
        truth=truth,
        noise_level=float(noise @ noise),
        grid=grid,
        data_grid=grid[wells],
    )


def _heads(wells: np.ndarray, u: Array) -> Array:
    """Faces have the harmonic mean of their cells' permeabilities, and the edge is half a cell away."""
    cells = math.isqrt(len(u))
    resistance = np.pad(np.exp(-u).reshape(cells, cells), 1)
    across, up = 2 / (resistance[1:-1, 1:] + resistance[1:-1, :-1]), 2 / (resistance[1:, 1:-1] + resistance[:-1, 1:-1])
    bands = np.zeros((cells + 1, cells, cells))
    bands[0] = across[:, 1:] + across[:, :-1] + up[1:] + up[:-1]
    bands[1, :, :-1], bands[cells, :-1] = -across[:, 1:-1], -up[1:-1]
    return np.asarray(
        linalg.solveh_banded(bands.reshape(cells + 1, -1), np.full(len(u), 10 / len(u)), lower=True)[wells]
    )


def _mean_excess(known: float, u: Array) -> float:
    return float(np.exp(u).mean() - known)


def _mean_slopes(u: Array) -> Array:
    return np.exp(u) / len(u)
