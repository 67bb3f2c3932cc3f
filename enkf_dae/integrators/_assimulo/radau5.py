"""Hairer and Wanner's RADAU5, from Assimulo's build of the Fortran code."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._basics import Array
from .._attempts import Attempts, or_nan
from .._base import COMPLEX_DENSE_LIMIT, Integrator, StepFailure, Traits
from .._equations import DAE
from .._shield import Shield
from .library import UNLIMITED, require_assimulo

#: The collocation points of Radau IIA before the step's end, less one, which RADAU5's interpolant is built on.
_NODES = (4 + math.sqrt(6)) / 10 - 1, (4 - math.sqrt(6)) / 10 - 1
#: The place of the longest step in its array WORK.
_MAX_STEP = 6
#: That of the step limit in IWORK.
_MAX_STEPS = 1
#: That of the count of factorisations in IWORK.
_FACTORIZATIONS = 18


@dataclass(frozen=True, kw_only=True)
class Radau5(Integrator):
    """RADAU5: the three-stage Radau IIA method of order 5, with a mass matrix.

    Implicit and L-stable, and unrelated to IDA, so it makes a good second opinion. It gets the assembled
    analytic Jacobian, and is limited to 2,000 unknowns. It needs Assimulo.

    Parameters
    ----------
    formulation, project, log_time, calibrate, max_steps : optional
        As for `integrators.Integrator`.

    References
    ----------
    `assimulo.lib.radau5`. Assimulo's class around it, Radau5DAE, doubles the system and takes no Jacobian.
    """

    name = "radau5"

    def integrate(self, dae: DAE, /) -> None:
        from assimulo.lib import radau5

        attempts, size = Attempts(dae, Shield()), len(dae.z0)
        rest, mass = np.zeros(size), (np.arange(size) < dae.n_differential)[None].astype(float)

        def rhs(t: float, z: Array) -> tuple[Array, list[int]]:
            return -or_nan(attempts.evaluate(t, dae.residual, z, rest), size), [0]

        def jacobian(t: float, z: Array) -> tuple[Array, list[int]]:
            return -or_nan(attempts.evaluate(t, dae.jacobian, z, 0.0), (size, size)), [0]

        def report(
            count: int, before: float, t: float, z: Array, terms: Array, errors: Array, length: int, go: int
        ) -> int:
            return -1 if attempts.report(t, z, partial(_interpolate, before, t, terms.reshape(4, size))) else go

        def attempt() -> None:
            work, counts = np.zeros(4 * size**2 + 16 * size + 20), np.zeros(3 * size + 20, np.intc)
            work[_MAX_STEP], counts[_MAX_STEPS] = dae.max_step, UNLIMITED
            start = attempts.t, attempts.z.copy(), dae.t_end, attempts.h
            # The tolerances are vectors, which the code overwrites; the Jacobian is full; the mass is diagonal.
            tolerances = np.full(size, dae.rtol), dae.atol.copy(), 1
            matrices = jacobian, 1, size, size, lambda old: mass, 1, 0, 0
            *_, counts, code = radau5.radau5(rhs, *start, *tolerances, *matrices, report, 1, work, counts)
            dae.count(factorizations=counts[_FACTORIZATIONS])
            if code < 0:
                raise StepFailure(f"RADAU5 gave up with its error code {code}.")

        attempts.run(attempt)

    def _traits(self) -> Traits:
        return Traits(
            calibration=(0.03, 0.1), high_order=True, implicit=True, size_limit=COMPLEX_DENSE_LIMIT, newton=True
        )

    def _require_library(self) -> None:
        require_assimulo(self.name)


def _interpolate(before: float, end: float, terms: Array, t: float) -> Array:
    """Evaluate the collocation polynomial. The library's own function reads a block that other runs overwrite."""
    s = (t - end) / (end - before)
    return terms[0] + s * (terms[1] + (s - _NODES[0]) * (terms[2] + (s - _NODES[1]) * terms[3]))
