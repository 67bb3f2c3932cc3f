"""The bordered preconditioner: the Jacobian with the covariance frozen, solved member by member.

Each member's block is ``[[M, φ C N_jᵀ], [N_j, 0]]`` with ``M = cj I + φ C ∇²(Φ + λ·A)``. The border is
always that of the current iterate, which makes the columns for λ exact: GMRES then works on the
members alone, and cannot be misled by the multipliers being left out of its norm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._basics import Array
from ..._basics.algebra import along, apply_each, combine, gram, inverses, solve_each
from ..._kernels import kernel
from ..inequality_system import InequalityIterate
from ..system import Iterate, System
from .jacobian import Derivatives


@dataclass(frozen=True)
class Blocks:
    """(M / cj)⁻¹, to multiply rows by: (J, r, r), or one (1, r, r) that all members share.

    The data often leave a direction free that a constraint fixes, and M is then singular for long steps.
    So a member's own block has ``φ C Nᵀ diag(penalty) N`` added, which only shifts the solution's λ.
    """

    inverse: Array
    penalty: Array | float

    @classmethod
    def at(cls, at: Iterate | InequalityIterate, derivatives: Derivatives, cj: float, each: bool) -> "Blocks":
        penalty: Array | float = 0.0
        rates = _rates(at, derivatives, lambda values: values if each else values.mean(axis=0, keepdims=True))
        if each and (border := at.border) is not None:
            typical = np.abs(rates.diagonal(axis1=1, axis2=2)).mean(axis=1, keepdims=True)
            penalty = weights = typical / border.schur.diagonal(axis1=1, axis2=2)
            rates = rates + border.normals.mT @ (weights[:, :, None] * border.reactions)
        return cls(inverses(np.eye(rates.shape[1]) + at.speed / cj * rates), penalty)


def _rates(at: Iterate | InequalityIterate, derivatives: Derivatives, per_block: Callable[[Array], Array]) -> Array:
    """Return ``∇²(Φ + λ·A) C`` for each block."""
    point = at.point
    bending = (per_block(at.multipliers)[:, :, None, None] * per_block(derivatives.hessians)).sum(axis=1)
    return derivatives.term.add_rates(point.fit, point.covariance, bending @ point.covariance.metric, per_block)


@kernel
def border_solution(
    right: Array, normals: Array, reactions: Array, schur: Array, cj: float, speed: float, decay: float, out: Array
) -> Array:
    """Write into `out`, which may be `right`, the solution for the usual system and ``M = cj I``."""
    count, _, rank = normals.shape
    dx, target = right[: count * rank].reshape(count, rank) / cj, right[count * rank :].reshape(schur.shape[:2])
    weights = solve_each(schur, along(normals, dx) - target / (cj + decay))
    out[: dx.size], out[dx.size :] = (dx - combine(weights, reactions)).ravel(), weights.ravel() * (cj / speed)
    return out


class Preconditioner:
    """The preconditioner at one iterate. Without `blocks`, it takes ``M = cj I``."""

    def __init__(self, system: System, at: Iterate, cj: float, blocks: Blocks | None) -> None:
        self._system, self._at, self._cj, self._blocks = system, at, cj, blocks
        point = at.point
        self._responses, self._schur = point.reactions, point.schur
        if blocks is not None and point.rows.enforced:
            self._responses = apply_each(point.reactions, blocks.inverse)
            self._schur = point.rows.gather(gram(point.normals, self._responses))

    def solve(self, right: Array, out: Array) -> Array:
        """Write the solution for the right-hand side `right` into `out`. For index 1, the two may be one array."""
        system, cj, at = self._system, self._cj, self._at
        normals, gather = at.point.normals, system.flow.rows.gather
        if system.is_usual and self._blocks is None:
            return border_solution(right, normals, self._responses, self._schur, cj, at.speed, at.decay, out)
        (differential, algebraic), (dx, blocks) = system.split(right), system.split(out)
        if system.tangency:
            # The differentiated constraint, plus N times the differential equation, is (cj + α) N δx.
            normal_part = algebraic[0] if system.combined else algebraic[0] + gather(along(normals, differential))
            if system.position:
                blocks[1] = solve_each(gather(gram(normals, normals)), normal_part - cj * algebraic[1])
                differential = differential - combine(blocks[1], normals)
        unmixed = differential if self._blocks is None else apply_each(differential, self._blocks.inverse)
        np.multiply(unmixed, 1 / cj, out=dx)
        if len(blocks):
            target = algebraic[-1] if system.position else normal_part / (cj + at.decay)
            weights = solve_each(self._schur, gather(along(normals, dx)) - target)
            dx -= combine(weights, self._responses)
            blocks[0] = weights * (cj / at.speed)
            if self._blocks is not None:
                blocks[0] += self._blocks.penalty * target
        return out

    def times(self, v: Array, out: Array) -> Array:
        """Write into `out` the product that `solve` inverts, for a combined system and ``M = cj I``."""
        system, at = self._system, self._at
        normals, gather = at.point.normals, system.flow.rows.gather
        (dx, blocks), (differential, algebraic) = system.split(v), system.split(out)
        np.multiply(dx, self._cj, out=differential)
        if len(blocks) == 2:
            differential += combine(blocks[1], normals)
        if len(blocks):
            algebraic[-1] = d_values = gather(along(normals, dx))
            if system.tangency:
                algebraic[0] = gather(along(normals, differential)) + at.decay * d_values
            differential += combine(at.speed * blocks[0], at.point.reactions)
        return out
