"""The local model's steps from its normal equations, which cost a twentieth of a singular value decomposition.

They square the condition number, so they serve only where many unknowns are all well determined, as under a prior.
"""

import numpy as np
from scipy import linalg

from .._basics import INDEPENDENT, TINY, Array
from .._basics.polyhedra.nearest_point import Contact, Polyhedra

#: With fewer unknowns the decomposition costs little, and it tells a weak slope from an error.
MANY_UNKNOWNS = 100


def inverse_factor(matrix: Array) -> Array | None:
    """Return R with ``RᵀR`` the inverse, or None unless the matrix is definite and well conditioned."""
    if not (matrix.diagonal() > 0).all():
        return None
    units = np.sqrt(matrix.diagonal())
    scaled = matrix / units / units[:, None]
    factor, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if failed or not linalg.lapack.dpocon(factor, np.abs(scaled).sum(axis=0).max(), "L")[0] > INDEPENDENT:
        return None
    return np.asarray(linalg.lapack.dtrtri(factor, lower=True)[0] / units)


def constrained_step(
    rows: Polyhedra, hessian: Array, gradient: Array, guess: Contact | None
) -> tuple[Contact, float] | None:
    """Return the minimum of a quadratic within the rows, and its length in the Hessian's norm; or None."""
    normals, values = rows.normals[0, : rows.equalities], rows.values[0, : rows.equalities]
    # The Hessian need be definite only along the equalities, and a penalty across them changes nothing else.
    weights = 1 / (np.square(normals) @ (1 / (np.abs(hessian.diagonal()) + TINY)) + TINY)
    factor = inverse_factor(hessian + normals.T * weights @ normals)
    if factor is None:
        return None
    pull = factor @ (gradient + weights * values @ normals)
    contact = rows.nearest(-(pull @ factor)[None], factor, guess, eager=True)
    return None if contact.blocked[0] else (contact, float(np.sqrt(np.abs(contact.v[0] @ hessian @ contact.v[0]))))
