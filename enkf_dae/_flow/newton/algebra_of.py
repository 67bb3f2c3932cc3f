"""The Jacobian and the preconditioner that go with a system."""

from typing import Any

from ..inequality_system import InequalitySystem
from ..system import System
from .inequalities import InequalityJacobian, InequalityPreconditioner
from .jacobian import Derivatives, Jacobian, Products
from .preconditioner import Blocks, Preconditioner

AnySystem = System | InequalitySystem
AnyPreconditioner = Preconditioner | InequalityPreconditioner


def jacobian_of(system: AnySystem, at: Any, derivatives: Derivatives) -> Products:
    """`at` is one of the system's own iterates."""
    return (
        Jacobian(system, at, derivatives) if isinstance(system, System) else InequalityJacobian(system, at, derivatives)
    )


def preconditioner_of(
    system: AnySystem, at: Any, cj: float, blocks: Blocks | None, mild: bool = False
) -> AnyPreconditioner:
    if isinstance(system, System):
        return Preconditioner(system, at, cj, blocks)
    return InequalityPreconditioner(system, at, cj, blocks, mild)
