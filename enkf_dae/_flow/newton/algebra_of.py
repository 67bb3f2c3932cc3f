"""The Jacobian and the preconditioner that go with a system."""

from typing import Any

import numpy as np

from ..inequality_system import InequalitySystem
from ..system import System
from .inequalities import InequalityJacobian, InequalityPreconditioner
from .jacobian import Derivatives, Jacobian, Products
from .preconditioner import Blocks, Preconditioner
from .probed import Operator, Probed, approximate_inverse

AnySystem = System | InequalitySystem
AnyPreconditioner = Preconditioner | InequalityPreconditioner | Probed
#: What a preconditioner keeps from one iterate to the next.
Factors = Blocks | Operator


def jacobian_of(system: AnySystem, at: Any, derivatives: Derivatives) -> Products:
    """`at` is one of the system's own iterates."""
    return (
        Jacobian(system, at, derivatives) if isinstance(system, System) else InequalityJacobian(system, at, derivatives)
    )


def factors_of(system: AnySystem, at: Any, derivatives: Derivatives, cj: float, each: bool = False) -> Factors:
    """With `each`, every member of the paper's flow gets a block of its own."""
    if system.flow.is_papers:
        return Blocks.at(at, derivatives, cj, each)
    jacobian, border = jacobian_of(system, at, derivatives), preconditioner_of(system, at, cj, None)
    return approximate_inverse(
        system, lambda v: jacobian.times(v, cj, np.empty(len(v))), lambda v: border.solve(v, np.empty(len(v)))
    )


def preconditioner_of(
    system: AnySystem, at: Any, cj: float, blocks: Factors | None, mild: bool = False
) -> AnyPreconditioner:
    if callable(blocks):
        return Probed(preconditioner_of(system, at, cj, None), blocks)
    if isinstance(system, System):
        return Preconditioner(system, at, cj, blocks)
    return InequalityPreconditioner(system, at, cj, blocks, mild)
