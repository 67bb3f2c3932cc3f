"""The chains' loop: find the modes, adapt the proposals during a warm-up, and then draw with those fixed."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..._basics import Array, BadValue, Caveat, Code, Failure, OutOfBudget, named
from ..._minimize.minimize import minimize
from ..._problem.model.forward import Model
from ..._results.parts import stacked_of
from ..._results.samples import Samples, by_chain
from ..._results.solution import Solution, notes_of
from ..._run.launch import quietly
from ..._run.stopping import Budget
from ..._setup.start import Start
from ..._space.frame import typical_spread
from ..run import Memory, Sampler, Watchers
from .diagnostics import effective_sizes, mixing_caveats
from .far_mass import far_mass
from .mixture import Chart, Mixture
from .modes import Mode, mode_at, other_starts
from .moves import Points, independent_steps, local_step
from .surface import Surface
from .target import Target
from .warm_up import SWEEP, Seen, Tuning, adapted

#: The length of a local step is adapted to have this share accepted.
_ACCEPTED = 0.25
#: An optimum whose density is below this share of the best one's has no mass to speak of.
_NEGLIGIBLE = 1e-8
#: The logarithm of the noise varies by less than this, even with one degree of freedom.
_VANISHING = 12.0
#: The caveats of the search that concern the posterior too.
_PASSED_ON = (Code.POOR_FIT, Code.OUTLIERS)


class Chains(Sampler):
    def __init__(
        self, model: Model, start: Start, options: dict[str, Any], watchers: Watchers, executor: Executor | None
    ) -> None:
        super().__init__(model, start, options, watchers)
        self._executor, self._target = executor, Target(model, options["fit_noise"])
        self._tuning: Tuning | None = None
        self._caveats: list[Caveat] = []
        self._draws: list[tuple[Array, Array]] = []
        #: At the end, the unknowns with mass beyond the draws, and those in which that has no end.
        self._beyond: np.ndarray | None = None
        #: The unknowns that neither the data nor two bounds hold at the mode.
        self._loose = np.zeros(start.members.shape[1], bool)

    @property
    def is_done(self) -> bool:
        return self._beyond is not None

    def _step(self) -> None:
        if self._tuning is None:
            self._explore()
        elif self._count < self.options["draws"]:
            self._sweep(self._tuning)
        else:
            u, outputs = self._drawn()
            x, energies = self._surface.coordinates(u), self._target.energy(u, outputs)
            self._beyond = np.array(far_mass(self._surface, self._target, self._modes[0], x, energies)[2:])

    @property
    def _count(self) -> int:
        return sum(len(u) for u, _ in self._draws)

    def _generator(self, *key: int) -> np.random.Generator:
        """Each piece of work has its own, so that a run which is resumed gives the same numbers."""
        return np.random.default_rng([self.options["seed"], *key])

    def _search(self, start: Array, is_first: bool, callback: Callable[..., bool] | None = None) -> Solution:
        """A search from another member is a precaution, so a model that fails out there does not end the run."""
        stats, rules = self.model.stats, self._watchers.rules
        runs, seconds = (
            rules.evaluations - stats.forward_evaluations,
            rules.seconds - time.perf_counter() + self.started,
        )
        if min(runs - len(np.atleast_2d(start)) - start.shape[-1], seconds) <= 0:
            raise OutOfBudget
        limits: dict[str, Any] = {"forward_evaluations": int(runs)} if runs < np.inf else {}
        limits |= {"seconds": seconds} if seconds < np.inf else {}
        failed = self.options["failed"] if is_first else "resample"
        with quietly():
            found = minimize(
                self.problem,
                start,
                failed=failed,
                callback=callback,
                executor=self._executor,
                on_failure="return",
                fit_noise=self._target.fit_noise,
                stop=Budget(**limits) if limits else None,
            )
        for name in ("forward_evaluations", "forward_jacobians", "rounds"):
            setattr(stats, name, getattr(stats, name) + getattr(found.stats, name))
        if found.status == "budget":
            raise OutOfBudget
        return found

    def _explore(self) -> None:
        members, rng, target = self.start.members, self._generator(0), self._target
        # It refuses constraints that leave nothing to sample, before the model is run.
        Surface(self.problem, members, members[0], typical_spread(members))
        best = self._search(members, is_first=True)
        if best.status in ("bad_value", "too_many_failures"):
            raise Failure(best.status, f"The search for the mode failed. {best.message}")
        if any(code == Code.MISSING_DIRECTIONS for code, _ in notes_of(best).caveats):
            best = self._search(best.estimate, is_first=True)
        self._place = best.estimate, typical_spread(members)
        surface = self._surface = Surface(self.problem, members, *self._place)
        if target.fit_noise and best.noise_scale is None:
            raise ValueError(
                "fit_noise needs more data than the unknowns can fit exactly, and a residual to estimate it from."
            )
        found = [(best, mode_at(surface, self.model, best, best.noise_scale or 1.0, rng))]

        def is_known(u: Array) -> bool:
            return any(mode.holds(surface, u) for _, mode in found)

        for start in () if self.options["from_guess"] else other_starts(members, best.estimate):
            # A start at which the model fails raises ValueError.
            with suppress(BadValue, ValueError):
                other = None if is_known(start) else self._search(start, False, lambda step: is_known(step.ensemble[0]))
                if other is None or other.status != "steady" or is_known(other.estimate):
                    continue
                if self._energy(other) < min(self._energy(one) for one, _ in found) - np.log(_NEGLIGIBLE):
                    found.append((other, mode_at(surface, self.model, other, other.noise_scale or 1.0, rng)))
        found.sort(key=lambda pair: self._energy(pair[0]))
        self._begin([pair for pair in found if self._energy(pair[0]) < self._energy(found[0][0]) - np.log(_NEGLIGIBLE)])

    def _energy(self, found: Solution) -> float:
        return float(self._target.energy(found.estimate[None], stacked_of(found.prediction)[0].mean[None])[0])

    def _begin(self, found: list[tuple[Solution, Mode]]) -> None:
        surface, chains, best = self._surface, self.options["chains"], found[0][0]
        self._modes = modes = [mode for _, mode in found]
        self._mixture = Mixture(
            surface, [mode.chart for mode in modes], np.full(len(modes), 1 / len(modes)), len(modes)
        )
        # The chains start from draws of the proposal, and from a mode only where the model fails.
        self._now = Points.at(surface, self._target, np.array([modes[j % len(modes)].x for j in range(chains)]))
        drawn = Points.at(surface, self._target, self._mixture.draw(chains, self._generator(1)))
        usable = np.flatnonzero(
            (drawn.energy < self._now.energy.min() + surface.dimension - np.log(_NEGLIGIBLE))
            & np.isfinite(drawn.normals).all(axis=(1, 2))
        )
        self._now = self._now.replaced(usable, drawn, usable)
        if best.standard_errors is not None:
            box = self.problem.bounds
            self._loose = np.isinf(best.standard_errors) & (box is None or np.isinf(box.upper - box.lower))
        self._caveats = [caveat for caveat in notes_of(best).caveats if caveat.code in _PASSED_ON]
        if len(optima := [one for one, _ in found if one.converged]) > 1:
            apart = np.ptp([one.estimate for one in optima], axis=0) > np.linalg.norm(
                modes[0].chart.axes @ surface.frame.basis, axis=0
            )
            text = (
                f"The members lie in {len(optima)} separate modes, which differ in "
                f"{named(self.problem.names, apart) or 'few digits'}. The chains move between them, but there may be "
                "others that no member is near. An interval spans them all."
            )
            self._caveats.append(Caveat(Code.SEPARATE_MODES, text))
        self._seen = Seen.of(self._now, np.nan, 0)
        self._tuning = Tuning.first(self.options["draws"], chains, surface.dimension)

    def _sweep(self, tuning: Tuning) -> None:
        surface, target, mixture, seen = self._surface, self._target, self._mixture, self._seen
        rng, root = self._generator(2, tuning.sweeps), mixture.root()
        is_warming, length, count = tuning.sweeps < tuning.end, tuning.length, SWEEP - tuning.local_steps
        states, proposed, logs = independent_steps(surface, target, mixture, self._now, count, rng)
        for _ in range(tuning.local_steps):
            metric = root if rng.random() < 1 / 2 else mixture.root(int(rng.integers(len(mixture.charts))))
            states.append(local_step(surface, target, metric, states[-1], length, rng))
            if is_warming:
                length *= np.exp((states[-1].x != states[-2].x).any(axis=1).mean() - _ACCEPTED)
        visited, stage = Points(*map(np.concatenate, zip(*states, strict=True))), tuning.sweeps // tuning.stage
        tuning = replace(tuning, sweeps=tuning.sweeps + 1, length=float(length))
        if is_warming:
            steps = np.diff([state.x for state in (self._now, *states)], axis=0) @ np.linalg.inv(root)
            worth = np.minimum(np.vecdot(steps, steps) / (2 * surface.dimension), 1.0)
            gains = float(tuning.gains[0] + worth[:count].sum()), float(tuning.gains[1] + worth[count:].sum())
            tuning, seen = (
                replace(tuning, gains=gains),
                seen.joined(Seen.of(proposed, logs, stage), Seen.of(visited, np.nan, stage)),
            )
            if tuning.sweeps % tuning.stage == 0:
                tuning, mixture = adapted(surface, target, self._modes, mixture, tuning, seen, rng)
        else:
            self._draws.append((surface.frame.members(visited.x), visited.outputs))
        self._tuning, self._seen, self._mixture, self._now = tuning, seen, mixture, states[-1]

    def _share_done(self) -> float:
        if (tuning := self._tuning) is None:
            return 0.0
        return min(tuning.sweeps / (tuning.end + self.options["draws"] / (self.options["chains"] * SWEEP)), 1.0)

    def _latest(self) -> tuple[Array, Array]:
        if self._tuning is None:
            return self._drawn()
        return self._surface.frame.members(self._now.x), self._now.outputs

    def _drawn(self, count: int | None = None) -> tuple[Array, Array]:
        sizes = self.start.members.shape[1], self.problem.data.size
        u, outputs = (
            np.vstack([np.zeros((0, size)), *(pair[k] for pair in self._draws)]) for k, size in enumerate(sizes)
        )
        return u[:count], outputs[:count]

    def _findings(self, judged: bool) -> tuple[dict[str, Any], list[Caveat]]:
        (u, outputs), chains, names = self._drawn(self.options["draws"]), self.options["chains"], self.problem.names
        fields: dict[str, Any] = {"samples": u, "outputs": outputs, "converged": False}
        if self._target.fit_noise:
            fields["noise_scale"] = self._target.noise_scales(outputs, self._generator(3))
        if not judged:
            return fields, list(self._caveats)
        sizes, r_hats = effective_sizes(by_chain(u, chains))
        caveats = mixing_caveats(names, sizes, r_hats, chains, len(u))
        if not len(u):
            caveats = [Caveat(Code.NOT_CONVERGED, "The run ended during the warm-up, so there are no samples.")]
        elif self._beyond is None:
            caveats.append(Caveat(Code.NOT_CONVERGED, "The run ended before it could look for mass beyond the draws."))
        elif (unbounded := self._beyond[1] | (self._loose & bool(caveats))).any():
            text = (
                f"The posterior seems to be improper: nothing holds {named(names, unbounded)} within any range, so no "
                "interval for that can be trusted. Give a prior or bounds."
            )
            caveats.insert(0, Caveat(Code.IMPROPER, text))
        elif self._beyond[0].any():
            text = (
                f"The density stays high far beyond the draws of {named(names, self._beyond[0])}, so they may miss "
                "much of the posterior. Give a prior or tighter bounds, or sample its logarithm or its inverse."
            )
            caveats.insert(0, Caveat(Code.NOT_CONVERGED, text))
        if len(u) and self._target.fit_noise and np.ptp(np.log(fields["noise_scale"])) > _VANISHING:
            text = (
                "The posterior seems to be improper: the model can fit the data exactly, and the noise tends to zero."
            )
            caveats.insert(0, Caveat(Code.IMPROPER, text))
        return fields | {"effective_size": sizes, "r_hat": r_hats, "converged": not caveats}, caveats + self._caveats

    def _failure_caveats(self) -> list[Caveat]:
        stats = self.stats()
        text = (
            f"{stats.failed_runs:,} of {stats.forward_evaluations:,} model runs failed, and were rejected. If failures "
            "depend on the unknowns, the samples leave out where they occur."
        )
        last = f" In the last, {self.model.complaint}." * bool(self.model.complaint)
        flags = [caveat for caveat in super()._failure_caveats() if caveat.code != Code.FAILED_RUNS]
        return [Caveat(Code.FAILED_RUNS, text + last)] * bool(stats.failed_runs) + flags

    def _memory(self) -> Memory:
        if self._tuning is None:
            return {}, {}
        plain = {"tuning": asdict(self._tuning), "caveats": self._caveats, "kept": self._mixture.kept}
        u, outputs = self._drawn()
        arrays = {"loose": 1.0 * self._loose, "place": np.array(self._place), "weights": self._mixture.weights}
        arrays |= {f"seen_{name}": part for name, part in self._seen._asdict().items()}
        arrays |= {f"now_{name}": part for name, part in self._now._asdict().items()}
        arrays |= {
            name: np.array(part)
            for name, part in zip(Chart.__annotations__, zip(*self._mixture.charts, strict=True), strict=True)
        }
        arrays |= {
            "modes": np.array([mode.x for mode in self._modes]),
            "curvatures": np.array([mode.curvature for mode in self._modes]),
        }
        arrays |= {"further": np.hstack([u, outputs])[self.options["draws"] :]}
        if self._beyond is not None:
            arrays["unbounded"] = self._beyond.astype(float)
        return plain, arrays

    def _restore(self, saved: Samples, plain: dict[str, Any], arrays: dict[str, Array]) -> None:
        if "tuning" not in plain:
            return
        self.options["chains"], self._place = saved.options["chains"], (arrays["place"][0], arrays["place"][1])
        self._surface, self._loose = Surface(self.problem, self.start.members, *self._place), arrays["loose"] > 0
        charts = [*map(Chart, *(arrays[name] for name in Chart.__annotations__))]
        self._mixture = Mixture(self._surface, charts, arrays["weights"], plain["kept"])
        self._modes = [*map(Mode, arrays["modes"], charts, arrays["curvatures"])]
        self._now = Points(*(arrays[f"now_{name}"] for name in Points.__annotations__))
        self._seen = Seen(*(arrays[f"seen_{name}"] for name in Seen.__annotations__))
        u, outputs = np.hsplit(arrays["further"], [saved.samples.shape[1]])
        self._draws = [(saved.samples, saved.outputs), (u, outputs)]
        self._tuning, self._caveats = Tuning(**plain["tuning"]), [Caveat(*entry) for entry in plain["caveats"]]
        if "unbounded" in arrays and len(saved.samples) == self.options["draws"]:
            self._beyond = arrays["unbounded"] > 0
