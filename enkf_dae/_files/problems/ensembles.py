"""The initial ensemble of a problem file: given, or drawn from a Gaussian and projected."""

from typing import Any

import numpy as np

from ..._basics import EPS, SINGLE_PRECISION, Array, checks, require_memory
from ..._minimize.guess import members_for
from ..._problem.problem import Problem, axis_of_unknowns, checked_members
from .sections import Section

_DRAWING = ("members", "mean", "std", "cov", "dimension", "seed")


def read_ensemble(top: Section, problem: Problem, overrides: dict[str, int]) -> Array:
    """Return the members (J, d). `overrides` replaces the keys members and seed of a drawn ensemble."""
    value = top.values["ensemble"]
    as_given = not isinstance(value, dict) or "file" in value
    if overrides and (as_given or "samples" in value):
        with top.blame():
            raise ValueError(f"--{min(overrides)} does not apply, because this file gives its ensemble's members.")
    if (
        isinstance(value, list)
        and ("minimize" in top or "sample" in top)
        and np.ndim(guess := top.array("ensemble")) == 1
    ):
        with top.blame("ensemble"):
            return members_for(problem, guess)
    if as_given:
        return _members(top, "ensemble", problem)
    section = Section(top.document, "ensemble", value | overrides)
    if draws_prior(top):
        section.check_keys(["prior", "members", "seed", "dimension"], required=["members"])
        with section.blame():
            _dimension(section.values.get("dimension"), problem.dimension or 1, {})
            modes = checks.choice(section.values["prior"], "prior", ("random", "modes")) == "modes"
            return problem.draw(section.values["members"], section.values.get("seed", 0), modes)
    section.check_keys([*_DRAWING, "samples", "scale", "file", "prior"])
    if "samples" in section:
        with section.blame():
            for key in section.given(*_DRAWING):
                raise ValueError(f"{key} is for drawing samples, but samples are given. Remove one of the two.")
    samples = _members(section, "samples", problem) if "samples" in section else _drawn(section, problem)
    scale = section.arrays("scale")
    with section.blame():
        return problem.project(samples, **scale)


def draws_prior(top: Section) -> bool:
    return isinstance(value := top.values["ensemble"], dict) and "prior" in value


def _members(section: Section, key: str, problem: Problem) -> Array:
    array = section.array(key)
    with section.blame():
        if array.ndim == 2 and array.shape[0] == problem.dimension != array.shape[1]:
            raise ValueError(f"{key} has shape {array.shape}, which looks transposed. Put one member in each row.")
        return checked_members(problem, array, key)


def _drawn(section: Section, problem: Problem) -> Array:
    dimension, unknowns = problem.dimension, axis_of_unknowns(problem)
    section.check_keys(section.values, required=["members", "mean"])
    arrays = section.arrays("mean", "std", "cov")
    with section.blame():
        if ("std" in arrays) == ("cov" in arrays):
            raise ValueError("give exactly one of std (a number or a vector) and cov (a matrix).")
        count = checks.integer(section.values["members"], "members", 2)
        size = _dimension(section.values.get("dimension"), dimension, arrays)
        require_memory(3.0 * count * size, f"An ensemble of shape {(count, size)}", "Use fewer members.")
        mean = checks.vector(arrays["mean"], "mean", size, fill=True, along=unknowns)
        generator = np.random.default_rng(checks.integer(section.values.get("seed", 0), "seed", 0))
        normals = generator.standard_normal((count, size))
        if "std" in arrays:
            return mean + normals * checks.positive_vector(arrays["std"], "std", size, along=unknowns)
        return mean + normals @ _root(checks.finite_array(arrays["cov"], "cov", [unknowns, unknowns]), size)


def _dimension(stated: Any, implied: int | None, arrays: dict[str, Any]) -> int:
    if stated is not None:
        stated = checks.integer(stated, "dimension")
        if implied not in (None, stated):
            raise ValueError(f"dimension is {stated}, but the problem has {implied} unknowns.")
    size = stated or implied or max((max(array.shape) for array in arrays.values() if array.ndim), default=0)
    if not size:
        raise ValueError("nothing tells the number of unknowns. Give mean as a vector, or add dimension.")
    return size


def _root(cov: Array, size: int) -> Array:
    """Return R with ``RᵀR = cov``, for a covariance that may be singular, as a smooth prior's is.

    The symmetric root of the correlation matrix is unique, so a seed gives the same draw with any LAPACK.
    """
    if cov.shape != (size, size):
        raise ValueError(f"cov must have shape {(size, size)}, not {cov.shape}. For independent unknowns, give std.")
    std = np.sqrt(np.abs(cov.diagonal()))
    units = np.where(std > 0, std, 1.0)
    correlation = cov / units / units[:, None]
    values, vectors = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > SINGLE_PRECISION or values[0] < -SINGLE_PRECISION * values[-1]:
        raise ValueError("cov must be symmetric and positive semi-definite.")
    values[values < size * EPS * values[-1]] = 0.0
    return (vectors * np.sqrt(values)) @ vectors.T * std
