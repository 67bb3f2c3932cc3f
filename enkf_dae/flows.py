"""Ensemble flows for ``solve(dynamics=...)``: the base class for your own, and those that come with the package."""

from ._flow.dynamics.base import Dynamics
from ._flow.dynamics.builtin import Inflated, Localized, SquareRoot
from ._flow.dynamics.state import State
from ._space.taper import gaspari_cohn

__all__ = ["Dynamics", "Inflated", "Localized", "SquareRoot", "State", "gaspari_cohn"]
