"""What the warm-up has seen, and how the moves are adapted to it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._basics import TINY, Array
from ..._basics.algebra import upper_factor
from .far_mass import far_mass
from .fitting import fitted_charts
from .mixture import Mixture, Weighted, capped
from .modes import Mode, chart_at
from .moves import Points
from .surface import Surface
from .target import Target

#: The steps of a sweep. At least one is of each kind, so that either can carry the chains where the other fails.
SWEEP = 8
#: The warm-up has this many stages. Each can reach about twice as far into a tail as the one before.
_STAGES = 8
#: It takes this share of the draws,
_SHARE = 0.5
#: and no fewer than this many for each dimension, and for two more.
_LEAST = 60
#: The slopes of the model are taken at this many points after each stage, where the proposal falls furthest short.
_PROBED = 2
#: After these stages, it looks for mass far beyond the draws.
_LOOKS = (2, 4)
#: The proposal is fitted to a power of the density, whose tails are found sooner. At these shares of the warm-up, it is
#: below one by so much over the root of the dimension.
_HEAT = ((0.4, 0.8), (1.2, 0.4))


@dataclass(frozen=True)
class Tuning:
    """What the warm-up adapts beside the mixture, and how far the run has come.

    Attributes
    ----------
    stage : int
        The sweeps in each.
    length : float
        That of a local step.
    gains : (float, float)
        The sums of the squared, standardised jumps of the independent and the local steps in this stage.
    """

    stage: int
    length: float
    local_steps: int = 2
    sweeps: int = 0
    gains: tuple[float, float] = (0.0, 0.0)
    #: About how many independent draws the chains' own states have been worth.
    effective: float = 0.0

    @classmethod
    def first(cls, draws: int, chains: int, dimension: int) -> "Tuning":
        sweeps = max(_SHARE * draws, _LEAST * (dimension + 2)) / (chains * SWEEP)
        return cls(max(round(sweeps / _STAGES), 1), 2 / np.sqrt(dimension))

    @property
    def end(self) -> int:
        """The sweeps of the whole warm-up."""
        return _STAGES * self.stage


class Seen(NamedTuple):
    """Points of the warm-up. `logs` are those of the proposals' importance weights, and NaN for the chains' states."""

    x: Array
    normals: Array
    energy: Array
    logs: Array
    stage: Array

    @classmethod
    def of(cls, points: Points, logs: Array | float, stage: int) -> "Seen":
        return cls(points.x, points.normals, points.energy, *np.broadcast_arrays(logs, 1.0 * stage, points.energy)[:2])

    @property
    def is_state(self) -> np.ndarray:
        return np.asarray(np.isnan(self.logs) & np.isfinite(self.energy))

    def joined(self, *others: "Seen") -> "Seen":
        return Seen(*map(np.concatenate, zip(self, *others, strict=True)))

    def weighted(self, effective: float) -> tuple[Weighted, float]:
        """Return the proposals, or else the states if those are worth more, as in many dimensions; and that worth."""
        weights, proposed = np.zeros(len(self.x)), np.isfinite(self.logs)
        for stage in np.unique(self.stage[proposed]).tolist():
            own = proposed & (self.stage == stage)
            # Later proposals have reached further.
            weights[own] = (1 + stage) * capped(self.logs[own])
        worth = Weighted(*self[:3], weights).worth
        if worth <= effective / 2:
            weights, worth = self.is_state * (1 + self.stage), effective
        used = weights > 0
        return Weighted(*(part[used] for part in (*self[:3], weights))), worth


def adapted(
    surface: Surface,
    target: Target,
    modes: list[Mode],
    mixture: Mixture,
    tuning: Tuning,
    seen: Seen,
    rng: np.random.Generator,
) -> tuple[Tuning, Mixture]:
    """Return the tuning and the proposal for the next stage. After the last, there are only new weights."""
    effective = tuning.effective + sum(tuning.gains) / 2
    heat = np.interp(tuning.sweeps / tuning.end, *_HEAT) / np.sqrt(max(surface.dimension, 4))
    points, worth = seen._replace(energy=(1 - heat) * seen.energy, logs=seen.logs + heat * seen.energy).weighted(
        effective
    )
    mixture = mixture.reweighted(points, rng)
    if tuning.sweeps < tuning.end:
        excess = np.nan_to_num(-points.energy - mixture.log_density(points.x, points.normals), posinf=-np.inf)
        tails = points._replace(weights=capped(np.log(points.weights) + excess))
        fits = [
            fitted_charts(surface, modes, mixture.root(), *pair, rng)
            for pair in ((points, worth), (tails, min(tails.worth, worth)))
        ]
        for k in np.argsort(-excess)[:_PROBED].tolist():
            if (chart := chart_at(surface, target, points.x[k], mixture.root())) is not None:
                fits.append(([chart], np.array([0.5])))
        if tuning.sweeps // tuning.stage in _LOOKS:
            states = seen.is_state
            far = far_mass(surface, target, modes[0], seen.x[states], seen.energy[states])
            for x, move in zip(far.x[:_PROBED], far.moves, strict=False):
                local = upper_factor(np.vstack([mixture.root(), move]))
                if (chart := chart_at(surface, target, x, local)) is not None:
                    fits.append(([chart], np.ones(1)))
        if charts := [chart for own, _ in fits for chart in own]:
            mixture = mixture.joined(charts, np.concatenate([shares for _, shares in fits]))
    # Each kind gets steps by the square of what one of them gains.
    independent, local = np.square(np.divide(tuning.gains, [SWEEP - tuning.local_steps, tuning.local_steps])) + TINY
    steps = int(np.clip(round(SWEEP * local / (independent + local)), 1, SWEEP - 1))
    return replace(tuning, local_steps=steps, effective=effective, gains=(0.0, 0.0)), mixture
