"""Ensemble Kalman inversion under equality constraints, solved as a differential-algebraic equation."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import problems
from ._dynamics.ensemble_dae import EnsembleDAE
from ._integrators.assimulo_ida import AssimuloIDA
from ._integrators.dop853 import DOP853
from ._integrators.ida import IDA
from ._integrators.imex import IMEX
from ._integrators.radau5 import Radau5
from ._problem.constraints import LinearEquality, NonlinearEquality, QuadraticEquality
from ._problem.problem import Problem
from ._problem.work import Stats
from ._run.solution import History, IntegrationError, Prediction, Solution
from ._run.solve import iterate, solve
from ._run.stopping import Budget, Discrepancy, SteadyState, StepInfo
from ._run.storage import load
from ._version import VERSION

if TYPE_CHECKING:
    from . import plots as plots
    from . import studies

__version__ = VERSION

__all__ = [
    "DOP853",
    "IDA",
    "IMEX",
    "AssimuloIDA",
    "Budget",
    "Discrepancy",
    "EnsembleDAE",
    "History",
    "IntegrationError",
    "LinearEquality",
    "NonlinearEquality",
    "Prediction",
    "Problem",
    "QuadraticEquality",
    "Radau5",
    "Solution",
    "Stats",
    "SteadyState",
    "StepInfo",
    "iterate",
    "load",
    "problems",
    "solve",
    "studies",
]


def __getattr__(name: str) -> ModuleType:
    """Import `studies` and `plots`, which brings matplotlib, only when they are first used."""
    if name in ("plots", "studies"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
