"""Linear algebra on one small matrix for each member, without a loop over the members."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .checks import Array


def along(normals: Array, v: Array) -> Array:
    """Return ``N_j v_j`` (J, m) for every member."""
    return np.vecdot(normals, v[:, None])


def combine(weights: Array, normals: Array) -> Array:
    """Return ``N_jᵀ w_j`` (J, r) for every member. One row of weights may serve all members."""
    if normals.shape[1] == 1:
        return weights * normals[:, 0]
    return (weights[:, None] @ normals)[:, 0]


def gram(left: Array, right: Array) -> Array:
    """Return ``L_j R_jᵀ`` (J, m, m) for every member."""
    return np.vecdot(left[:, :, None], right[:, None])


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve (J, m, m) systems for (J, m) vectors. A singular system gives NaN or inf."""
    if right.shape[1] == 1:
        return right / matrices[:, 0]
    try:
        return np.linalg.solve(matrices, right[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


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


def upper_factor(rows: Array) -> Array:
    """Return the triangular R of a QR factorisation: ``RᵀR = rowsᵀ rows``."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def triangle(rows: Array) -> Array:
    """Compress (n, K) to an (n, n) matrix T such that ``‖v @ T‖ = ‖v @ rows‖`` for all v."""
    upper = upper_factor(rows.T)
    return np.pad(upper, ((0, len(rows) - len(upper)), (0, 0))).T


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
