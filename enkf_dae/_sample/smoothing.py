"""The smoother's loop: a few Kalman updates whose lengths sum to one, each followed by a return to the constraints."""

from typing import Any

import numpy as np

from .._basics import Array, Caveat, Code, checks
from .._basics.run_checks import ON_FAILED_RUN
from .._filter.localization import kalman_moves, made_feasible, require_stable, with_replacements, working
from .._problem.model.forward import CallableModel, Model
from .._problem.prior import frozen_unknowns, variance_outside
from .._results.samples import Samples
from .._run.identity import digest_of
from .._setup.start import Start
from .._space.box import fixed_unknowns
from .run import Memory, Sampler, Watchers, seed_of

#: The usual number of updates.
STEPS = 6
#: Each is this many times as long as the one before, since the first linearisations are the worst.
_GROWTH = 3.0
#: Data that the members miss by this many times their noise, in the mean, have not been assimilated.
_POOR = 3.0


class Smoothing(Sampler):
    """The ensemble is the prior, so the problem's own does not count again.

    Attributes
    ----------
    asked : (J, d) array
        The members whose outputs are wanted next.
    """

    def __init__(self, model: Model, start: Start, options: dict[str, Any], watchers: Watchers, taper: Any) -> None:
        if (start.members == start.members[0]).all():
            raise ValueError("The members of ensemble are identical. They stand for the prior: use problem.draw.")
        super().__init__(model, start, options, watchers)
        self._taper, self.asked, self._rounds = taper, start.members, 0
        self._known: tuple[Array, Array] = start.members[:0], np.zeros((0, model.problem.data.size))
        self._outside = variance_outside(model.prior[1], start.members) if taper is None and model.prior else 0.0

    @property
    def is_done(self) -> bool:
        return bool(self._rounds > self.options["steps"])

    def tell(self, told: Array | None = None) -> None:
        """Take the outputs of the members that were asked for, or run the model on them; and make the next update."""
        model, u, steps = self.model, self.asked, self.options["steps"]
        outputs, sources = model.with_stand_ins(u, told, None) if isinstance(model, CallableModel) else (model(u), None)
        works = working(sources, len(u))
        u, outputs = (u, outputs) if sources is None else (u[works], outputs[works])
        if self._rounds < steps:
            lengths = _GROWTH ** (np.arange(steps) - steps + 1.0)
            rng = np.random.default_rng([self.options["seed"], self._rounds])
            dt, noise = lengths[self._rounds] / lengths.sum(), model.observation_noise
            moved = u + kalman_moves(u, outputs, self.problem.data, noise, dt, self._taper, square_root=True)
            if self._taper is not None:
                require_stable(self.start.members, moved)
            self.asked = made_feasible(self.problem, with_replacements(moved, works, rng))
        self._known, self._rounds = (u, outputs), self._rounds + 1

    def _step(self) -> None:
        self.tell()

    def _share_done(self) -> float:
        return float(self._rounds / (self.options["steps"] + 1))

    def _latest(self) -> tuple[Array, Array]:
        return self._known

    def _findings(self, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        u, outputs = self._known
        text = (
            "The smoother is approximate: it is exact only for a linear model, linear equalities and a Gaussian prior."
        )
        if round(self._outside, 2):
            text += f" The members' span leaves out {self._outside:.0%} of the prior's variance."
        caveats, problem = [Caveat(Code.APPROXIMATE, text)], self.problem
        if self.model.prior is not None and not problem.constraints:
            # An unknown that is fixed needs no spread.
            spread = np.where(fixed_unknowns(problem.bounds, u.shape[1]), np.inf, self.start.members.std(axis=0))
            frozen = frozen_unknowns(self.model.prior[1], spread, problem.names)
            caveats += [Caveat(Code.MISSING_DIRECTIONS, frozen.strip())] * bool(frozen)
        if not self.is_done:
            done = max(self._rounds - 1, 0)
            text = f"The members have had {done} of {self.options['steps']} updates, so they are no posterior."
            caveats.append(Caveat(Code.NOT_CONVERGED, text))
        elif (ratio := np.sqrt(np.mean(self.model.observation_noise(outputs - self.problem.data) ** 2))) > _POOR:
            text = (
                f"The members miss the data by {ratio:.2g} times their noise. "
                "Use more steps or members, or another taper."
            )
            caveats.append(Caveat(Code.POOR_FIT, text))
        return {"samples": u, "outputs": outputs}, caveats

    def _memory(self) -> Memory:
        return {"rounds": self._rounds}, {"asked": self.asked}

    def _restore(self, saved: Samples, plain: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._known, self.asked, self._rounds = (saved.samples, saved.outputs), arrays["asked"], plain["rounds"]


def smoother_options(steps: Any, seed: Any, failed: Any, taper: Any) -> dict[str, Any]:
    return {
        "method": "smoother",
        "steps": STEPS if steps is None else checks.integer(steps, "steps"),
        "seed": seed_of(seed),
        "failed": checks.choice(failed, "failed", ON_FAILED_RUN),
        "localization": None if taper is None else digest_of(taper),
    }
