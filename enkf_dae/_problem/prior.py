"""Draw members from a Gaussian prior, and tell how much of it an ensemble can hold."""

import warnings

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .._basics import INDEPENDENT, ROUNDING, Array, named
from .._constraints.declared import Group, Linear
from .._constraints.rows import Stack
from .._space.frame import Frame
from .data.noise import Whitener

#: Modes that leave out less of the variance than this lose nothing that their user would see.
_NOTICED = 0.01
#: Newton's method takes a draw to a curved equality in this many steps, or leaves the rest to the projection.
_NEWTON_STEPS = 8


def prior_draws(
    mean: Array, prior: Whitener, count: int, rng: np.random.Generator, modes: bool, names: tuple[str, ...] | None
) -> Array:
    if not modes:
        return mean + prior.colour(rng.standard_normal((count, len(mean))))
    rows = _leading_modes(prior, count - 1)
    lost, frozen = (
        1 - np.vdot(rows, rows) / (prior.std @ prior.std),
        frozen_unknowns(prior, np.linalg.norm(rows, axis=0), names),
    )
    if lost > _NOTICED or frozen:
        warnings.warn(
            f"The {len(rows)} leading modes leave out {lost:.0%} of the prior's variance.{frozen}", stacklevel=3
        )
    mixing = rng.standard_normal((count, len(rows)))
    left, _, right = np.linalg.svd(mixing - mixing.mean(axis=0), full_matrices=False)
    return np.asarray(mean + np.sqrt(count) * left @ right @ rows)


def frozen_unknowns(prior: Whitener, spread: Array, names: tuple[str, ...] | None) -> str:
    """Return a sentence on the unknowns that have next to none of the prior's spread, as one in small units may."""
    frozen = named(names, spread < _NOTICED * prior.std)
    return f" The members have no spread in {frozen}, so no interval for that holds." * bool(frozen)


def variance_outside(prior: Whitener, members: Array) -> float:
    """Return the share of the prior's variance that lies outside the members' span."""
    seen = prior.transposed(linalg.orth((members - members.mean(axis=0)).T, INDEPENDENT).T)
    return max(1 - float(np.vdot(seen, seen) / (prior.std @ prior.std)), 0.0)


def conditioned(draws: Array, prior: Whitener, equalities: Group) -> Array:
    """Move draws towards the equalities in the prior's metric. For linear ones that is exact conditioning."""
    if not equalities:
        return draws
    frame, found = Frame.scaling(prior.std), draws / prior.std
    rows = Stack.of(equalities, frame, draws[0])

    def moved(values: Array, normals: Array) -> Array:
        roots = prior.transposed(normals / prior.std)
        lengths = np.linalg.norm(roots, axis=1) + ROUNDING * (~roots.any(axis=1))
        return (
            prior.colour(np.linalg.lstsq(roots / lengths[:, None], (values / lengths).T, INDEPENDENT)[0].T) / prior.std
        )

    if all(isinstance(constraint, Linear) for constraint in equalities):
        return (found - moved(rows.values(found), rows.evaluate(found[:1])[1][0])) * prior.std
    for x in found[:, None]:
        for _ in range(_NEWTON_STEPS):
            values, normals = rows.evaluate(x)
            if not np.isfinite(values.sum() + normals.sum()):
                break
            trial = x - moved(values, normals[0])
            left = rows.values(trial)
            if not (np.isfinite(left).all() and np.linalg.norm(moved(left, normals[0])) < np.linalg.norm(x - trial)):
                break
            x[:] = trial
    return found * prior.std


def _leading_modes(prior: Whitener, count: int) -> Array:
    """Return rows whose Gram matrix is the covariance on its `count` leading eigenvectors, or on all."""
    size = len(prior.std)
    if prior.factor is None:
        order = np.argsort(-prior.std, kind="stable")[:count]
        return np.asarray((order[:, None] == np.arange(size)) * prior.std)
    if count >= size:
        return prior.colour(np.eye(size))
    if sparse.issparse(prior.factor):
        product = LinearOperator((size, size), lambda v: prior.colour(prior.transposed(v.reshape(1, -1))))
        values, vectors = eigsh(product, count, v0=np.sin(np.arange(size) + 1.0))
    else:
        root = prior.factor * prior.std[:, None]
        values, vectors = linalg.eigh(root @ root.T, subset_by_index=(size - count, size - 1))
    return np.asarray(np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T)
