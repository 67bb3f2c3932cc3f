"""The base class of flows."""

from typing import Any, Self

from numpy.typing import ArrayLike

from ..._basics.intake import Axis
from .state import State, difference


class Dynamics:
    """An ensemble flow, which `solve` holds on the constraints::

        u_j' = F_j(t, U) - M(t, U) N_jᵀ λ_j - M(t, U) D_jᵀ ν_j

    Override `drive`, `metric` or both. Each must be a smooth function of the state alone, since integrators call it at
    trial states and in any order. This class itself is the paper's flow.

    Attributes
    ----------
    keeps_span : bool
        Set it to True if F and M stay within the span of the initial ensemble, which is checked. The run then works in
        fewer than J coordinates, and not in all d unknowns.
    """

    keeps_span = False

    def __init_subclass__(cls, **options: Any) -> None:
        """A derivative that was written for the parent's function does not fit a new one."""
        super().__init_subclass__(**options)
        for name in ("drive", "metric"):
            if name in vars(cls) and f"{name}_change" not in vars(cls):
                setattr(cls, f"{name}_change", getattr(Dynamics, f"{name}_change"))

    def drive(self, state: State) -> ArrayLike:
        """Return F (J, d), the members' velocity without constraints."""
        return state.kalman_drive

    def metric(self, state: State) -> ArrayLike:
        """Return M (d, d), symmetric and positive semidefinite. The constraints act through it."""
        return state.covariance

    def drive_change(self, state: State, change: State) -> ArrayLike:
        """Return the derivative of `drive`, given those of the state's arrays as `change`.

        The default is a central difference, which never runs the model. Your own is checked against that at the start.
        """
        return difference(self.drive, state, change)

    def metric_change(self, state: State, change: State) -> ArrayLike:
        """Return the derivative of `metric`, as `drive_change` does for the drive."""
        return difference(self.metric, state, change)

    def _matched(self, unknowns: Axis, size: int) -> Self:
        """Return the flow with its arrays checked against the unknowns."""
        return self

    def _has_metric(self) -> bool:
        return getattr(self.metric, "__func__", None) is not Dynamics.metric

    def _name(self) -> str:
        return type(self).__name__


def matched(dynamics: Dynamics, unknowns: Axis, size: int) -> Dynamics:
    return dynamics._matched(unknowns, size)


def has_metric(dynamics: Dynamics) -> bool:
    """Tell whether M may differ from the covariance."""
    return dynamics._has_metric()


def name_of(dynamics: Dynamics) -> str:
    return dynamics._name()


def checked_dynamics(value: Any, name: str = "dynamics") -> Dynamics:
    if value is None:
        return Dynamics()
    if not isinstance(value, Dynamics):
        is_class = isinstance(value, type) and issubclass(value, Dynamics)
        cure = f"Write {value.__name__}(), with the brackets." if is_class else "Subclass that, and override drive."
        raise TypeError(f"{name} must be an instance of flows.Dynamics, not {value!r}. {cure}")
    return value
