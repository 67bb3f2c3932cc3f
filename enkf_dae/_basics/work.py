"""Counters of the work that a run does."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Stats:
    """The work of a run, counted where it happens. A resumed run includes its earlier parts.

    A verified run includes the runs that it was compared with.

    Attributes
    ----------
    steps : int
        Accepted steps.
    residuals : int
        Evaluations of the residual or the velocity of the whole ensemble that the integrator asked
        for, including those for rejected steps and for its own finite differences.
    jacobian_products : int
        Products of the Jacobian with a vector.
    jacobians : int
        Assembled Jacobians.
    factorizations : int or None
        Factorisations of Newton's matrix, or of the preconditioner of a Krylov method. None if the
        library does not tell.
    forward_evaluations : int
        Vectors that the forward model was applied to, finite differences and checks included. A linear
        model is applied to a basis of the span once, so its count does not grow with the steps.
    forward_jacobians : int
        Calls of `forward_jac`.
    halvings : int
        IMEX steps that were halved because they found no root or no finite value.
    restarts : int
        Restarts of the integrator with a tolerance that follows the shrunken ensemble.
    seconds : float
        Wall time, set-up included.
    failed_runs : int
        Runs of a callable model that gave no usable value, or raised and were replaced.
    rounds : int
        Batches of runs of a callable model, each of which could run in parallel.
    """

    steps: int = 0
    residuals: int = 0
    jacobian_products: int = 0
    jacobians: int = 0
    factorizations: int | None = 0
    forward_evaluations: int = 0
    forward_jacobians: int = 0
    halvings: int = 0
    restarts: int = 0
    seconds: float = 0.0
    failed_runs: int = 0
    rounds: int = 0


def count_factorizations(stats: Stats, count: int = 1) -> None:
    stats.factorizations = (stats.factorizations or 0) + int(count)


def total(*parts: Stats) -> Stats:
    """Add the work of several runs. A counter is unknown if it is so in any."""
    counts: dict[str, Any] = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
    sums: dict[str, Any] = {name: None if None in values else sum(values) for name, values in counts.items()}
    return Stats(**sums)
