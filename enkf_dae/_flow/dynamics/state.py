"""What a flow may ask about the ensemble, and how that changes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._basics import Array, require_memory

Sources = Mapping[str, Callable[[], Array]]


class State:
    """The ensemble at one time, in your own unknowns. It is read-only, and each array is computed when first used.

    Attributes
    ----------
    t : float
    members : (J, d) array
    mean : (d,) array
    deviations : (J, d) array
        The members less their mean, without the rounding error of that difference.
    covariance : (d, d) array
        With the divisor J.
    initial : (J, d) array
        The members at t = 0.
    data : (K,) array
        As one real vector, without the missing values.
    outputs : (J, K) array
        The model's, in the same order.
    gradients : (J, d) array
        Of Φ, with the prior. A callable model without `forward_jac` pays 4 d runs for each member.
    kalman_drive : (J, d) array
        The paper's ``C_uw Γ (y - G(u_j))``, with the prior.
    """

    t: float
    members: Array
    mean: Array
    deviations: Array
    covariance: Array
    initial: Array
    data: Array
    outputs: Array
    gradients: Array
    kalman_drive: Array

    def __init__(self, t: float, sources: Sources) -> None:
        derived = {"mean": lambda: self.members.mean(axis=0), "covariance": lambda: _outer(self.deviations)}
        vars(self).update(t=t, _sources={**derived, **sources})

    def __getattr__(self, name: str) -> Any:
        sources = vars(self).get("_sources", {})
        if name not in sources:
            raise AttributeError(f"A state has no {name!r}. It has {', '.join(State.__annotations__)}.")
        value = vars(self)[name] = np.asarray(sources[name]()).view()
        value.flags.writeable = False
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A state is read-only, so its {name} cannot be set.")


def has_computed(state: State, name: str) -> bool:
    return name in vars(state)


def change_of(state: State, sources: Sources, step: float) -> State:
    """Return the derivative of a state along a direction. A difference along it should have the length `step`."""

    def covariance() -> Array:
        half = _outer(state.deviations, change.deviations)
        return half + half.T

    derived = {"deviations": lambda: change.members - change.mean, "covariance": covariance}
    change: State = State(0.0, {**derived, **sources, "_step": lambda: np.array(step)})
    return change


def difference(function: Callable[[State], Any], state: State, change: State) -> Array:
    """Differentiate a function of the state. The model is taken as linear, so it is not run."""
    step = float(vars(change)["_sources"]["_step"]())
    ahead, behind = (np.array(function(_moved(state, change, h)), float) for h in (step, -step))
    return (ahead - behind) / (2 * step)


def _moved(state: State, change: State, step: float) -> State:
    def source(name: str) -> Callable[[], Array]:
        return lambda: getattr(state, name) + step * getattr(change, name)

    # The covariance follows from the deviations, so that it stays semidefinite.
    return State(state.t, {name: source(name) for name in State.__annotations__ if name not in ("t", "covariance")})


def _outer(left: Array, right: Array | None = None) -> Array:
    require_memory(3.0 * left.shape[1] ** 2, "state.covariance", "Use state.deviations.")
    return left.T @ (left if right is None else right) / len(left)
