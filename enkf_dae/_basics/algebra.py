"""Linear algebra on one small matrix for each member, without a loop over the members."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._kernels import kernel
from .checks import Array


@kernel
def times_square(rows: Array, matrix: Array) -> Array:
    """Return the product of rows (J, r) with a dense (r, r) matrix."""
    return rows.dot(matrix)


@kernel
def times_each(rows: Array, matrix: Array) -> Array:
    """Return the same for rows (..., r), in one product."""
    return rows.reshape(-1, len(matrix)).dot(matrix).reshape(rows.shape)


@kernel
def along(normals: Array, v: Array) -> Array:
    """Return ``N_j v_j`` (J, m) for every member."""
    return np.vecdot(normals, v[:, None])


@kernel
def combine(weights: Array, normals: Array) -> Array:
    """Return ``N_jᵀ w_j`` (J, r) for every member. One row of weights may serve all members."""
    if normals.shape[1] == 1:
        return weights * normals[:, 0]
    return (weights[:, None] @ normals)[:, 0]


@kernel
def squared_lengths(normals: Array) -> Array:
    return np.vecdot(normals, normals)


@kernel
def weighted_squares(normals: Array, weights: Array) -> Array:
    """Return the squared lengths (J, m) of the rows, with a weight for each coordinate."""
    return np.square(normals) @ weights


@kernel
def gram(left: Array, right: Array) -> Array:
    """Return ``L_j R_jᵀ`` (J, m, m) for every member."""
    return np.vecdot(left[:, :, None], right[:, None])


@kernel
def solve_each(matrices: Array, right: Array) -> Array:
    """Solve (J, m, m) systems for (J, m) vectors. A singular system gives NaN or inf."""
    if right.shape[1] == 1:
        return right / matrices[:, 0]
    try:
        return np.linalg.solve(matrices, right[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def inverses(matrices: Array) -> Array:
    """Invert (J, m, m) matrices. If one is singular, all are NaN."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def unit_rows(rows: Array) -> Array:
    """Scale the rows (..., n) to length one, except those that are zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)


def apply_each(rows: Array, matrices: Array) -> Array:
    """Multiply each member's rows (J, ..., n) by its own matrix (J, n, p), or by a shared one (1, n, p)."""
    if len(matrices) == 1:
        product = rows.reshape(-1, rows.shape[-1]) @ matrices[0]
    else:
        product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrices
    return product.reshape(*rows.shape[:-1], matrices.shape[-1])


def smallest_eigenvalues(matrices: Array, units: Array) -> Array:
    """Return the least eigenvalue of each (m, m) matrix, with rows and columns divided by `units`."""
    if units.shape[1] == 1:
        return matrices.ravel() / np.square(units.ravel())
    return np.linalg.eigvalsh(np.nan_to_num(matrices / (units[:, :, None] * units[:, None])))[:, 0]


@kernel
def least_share(matrices: Array, diagonals: Array) -> float:
    """Return the least eigenvalue of all the matrices, each as a share of a diagonal one."""
    return float(smallest_eigenvalues(matrices, np.sqrt(diagonals)).min())


@kernel
def affine(x: Array, gains: Array, offsets: Array) -> Array:
    """Return ``x * gains + offsets`` (J, r)."""
    result = x * gains
    result += offsets
    return result


def diagonal_of(matrix: Array) -> Array:
    """Return it contiguous, as kernels need it."""
    return matrix.diagonal().copy()


@kernel
def largest(values: Array) -> float:
    """Return the largest magnitude. It is NaN if any value is, and zero if there is none."""
    return float(np.abs(values).max(initial=0.0))


@kernel
def inner(a: Array, b: Array) -> float:
    """Return the sum of the products of two arrays' entries."""
    return float(np.vdot(a, b))


@kernel
def distance(a: Array, b: Array) -> float:
    gap = a - b
    return math.sqrt(np.vdot(gap, gap))


def upper_factor(rows: Array) -> Array:
    """Return the triangular R of a QR factorisation: ``RᵀR = rowsᵀ rows``."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def triangle(rows: Array) -> Array:
    """Compress (n, K) to an (n, n) matrix T such that ``‖v @ T‖ = ‖v @ rows‖`` for all v."""
    upper, square = upper_factor(rows.T), np.zeros((len(rows), len(rows)))
    square[: len(upper)] = upper
    return square.T


def times_columns(matrix: Any, columns: Any) -> Array:
    """Return ``matrix @ columns`` as a new dense array, for a dense or sparse matrix or an operator."""
    product = matrix @ columns
    if sparse.issparse(product):
        return product.toarray()
    if not isinstance(matrix, LinearOperator):
        return np.asarray(product)
    product = np.array(product)
    # SciPy collects an operator's products before it joins them, so one that reuses its buffer repeats the last.
    if product.shape[1] > 1 and (product == product[:, -1:]).all():
        return np.column_stack([np.array(matrix @ column) for column in columns.T])
    return product
