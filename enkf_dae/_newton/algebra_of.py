"""The Jacobian and the preconditioner that go with a system."""

from __future__ import annotations

from typing import Any

from .._flow.safe_system import SafeSystem
from .._flow.system import System
from .jacobian import Derivatives, Jacobian
from .preconditioner import Blocks, Preconditioner
from .safe_algebra import SafeJacobian, SafePreconditioner

AnySystem = System | SafeSystem
AnyJacobian = Jacobian | SafeJacobian
AnyPreconditioner = Preconditioner | SafePreconditioner


def jacobian_of(system: AnySystem, at: Any, derivatives: Derivatives) -> AnyJacobian:
    """`at` is one of the system's own iterates."""
    return Jacobian(system, at, derivatives) if isinstance(system, System) else SafeJacobian(system, at, derivatives)


def preconditioner_of(
    system: AnySystem, at: Any, cj: float, blocks: Blocks | None, mild: bool = False
) -> AnyPreconditioner:
    if isinstance(system, System):
        return Preconditioner(system, at, cj, blocks)
    return SafePreconditioner(system, at, cj, blocks, mild)
