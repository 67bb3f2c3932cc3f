"""The equations, for all members at once. The symbols are those of the manual's page on the mathematics.

    F_j  = C_uw Γ (y - G(u_j))                  the drive
    u_j' = f_j = F_j - C N_jᵀ λ_j               the velocity
    0    = N_j f_j + α A(u_j)                   the paper's constraint A(u_j) = 0, differentiated and stabilised

The last equation gives the multipliers, by ``S_j λ_j = N_j F_j + α A(u_j)`` with ``S_j = N_j C N_jᵀ``. The paper
writes J_A(u^j) for N_j, and C_uu for C. With inflation, C stands for ``C + ε C(0)``.

Arrays have a row for each of the J members, in the r coordinates of their span, and there are m constraints. `values`
is A(u_j), `normals` is N_j, `normals_c` is N_j C and `schur` is S_j. The integrator's variable s need not be t, and
`speed` is φ = dt/ds.
"""

import numpy as np

from .._basics import Array
from .._basics.algebra import along, combine, gram
from .._geometry.closure import Closure
from .._kernels import kernel
from .._setup.covariance import Covariance
from .._setup.fit import Fit, LinearFit


def drive(fit: Fit) -> Array:
    """Return F (J, r). For a linear model it is ``-C ∇Φ(u_j)``, and inflation adds ``-ε C(0) ∇Φ(u_j)``."""
    if isinstance(fit, LinearFit):
        return fit.covariance.times(fit.descent)
    # The residuals are G(u_j) - y and `cross` is C_uwᵀ, each with a factor of √Γ. Only inflation computes the slopes.
    ascent = fit.residuals @ fit.cross
    if fit.slopes is not None:
        ascent += (fit.residuals[:, None] @ fit.slopes)[:, 0] @ fit.covariance.inflation.matrix
    return -ascent


def reactions(normals: Array, covariance: Covariance) -> tuple[Array, Array]:
    """Return ``N_j C`` (J, m, r) and ``S_j`` (J, m, m)."""
    normals_c = covariance.times(normals)
    return normals_c, gram(normals, normals_c)


@kernel
def velocity(drive: Array, multipliers: Array, normals_c: Array, speed: float) -> Array:
    """Return ``φ (F_j - C N_jᵀ λ_j)`` (J, r)."""
    result = combine(-multipliers, normals_c)
    result += drive
    result *= speed
    return result


@kernel
def constraint_rates(normals: Array, v: Array, values: Array, decay: float) -> Array:
    """Return ``N_j v_j + α A(u_j)`` (J, m). `decay` is α, for each unit of the variable that v is a rate in."""
    return along(normals, v) + decay * values


def multipliers(drive: Array, normals: Array, schur: Array, values: Array, decay: float, closure: Closure) -> Array:
    """Return the λ (J, m) with which those rates vanish, for α = `decay`. For a shared λ, S is their mean."""
    return closure.multipliers(schur, closure.gather(constraint_rates(normals, drive, values, decay)))


@kernel
def residual(
    rate: Array,
    multipliers: Array,
    drive: Array,
    normals: Array,
    normals_c: Array,
    values: Array,
    speed: float,
    decay: float,
    out: Array,
) -> Array:
    """Write into `out` what IDA drives to zero: ``x' - φ f``, and then ``N x' + φ α A``.

    `rate` is x' = dx/ds, and `decay` is φ α. Each member has its own multipliers here. `System` has the shared one, and
    the other formulations.
    """
    np.subtract(rate.ravel(), velocity(drive, multipliers, normals_c, speed).ravel(), out=out[: rate.size])
    out[rate.size :] = constraint_rates(normals, rate, values, decay).ravel()
    return out
