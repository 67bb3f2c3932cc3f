"""Ensemble Kalman inversion under constraints, solved as a differential-algebraic equation."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import integrators, problems
from ._basics.work import Stats
from ._files.named_columns import read_table
from ._problem.constraints import (
    LinearEquality,
    LinearInequality,
    NonlinearEquality,
    NonlinearInequality,
    QuadraticEquality,
    QuadraticInequality,
)
from ._problem.problem import Problem
from ._run.ensemble_dae import EnsembleDAE
from ._run.filter import Filter
from ._run.minimize import minimize
from ._run.parts import History, Prediction
from ._run.solution import IntegrationError, Solution, load
from ._run.solve import iterate, solve
from ._run.stopping import Budget, Discrepancy, Event, SteadyState, StepInfo
from ._stepping.imex import IMEX
from ._version import VERSION
from .integrators import CVODE, DOP853, IDA, Assimulo, AssimuloIDA, Radau5, SciPy

if TYPE_CHECKING:
    from . import plots as plots
    from . import studies

__version__ = VERSION

__all__ = [
    "CVODE",
    "DOP853",
    "IDA",
    "IMEX",
    "Assimulo",
    "AssimuloIDA",
    "Budget",
    "Discrepancy",
    "EnsembleDAE",
    "Event",
    "Filter",
    "History",
    "IntegrationError",
    "LinearEquality",
    "LinearInequality",
    "NonlinearEquality",
    "NonlinearInequality",
    "Prediction",
    "Problem",
    "QuadraticEquality",
    "QuadraticInequality",
    "Radau5",
    "SciPy",
    "Solution",
    "Stats",
    "SteadyState",
    "StepInfo",
    "integrators",
    "iterate",
    "load",
    "minimize",
    "problems",
    "read_table",
    "solve",
    "studies",
]


def __getattr__(name: str) -> ModuleType:
    """Import `studies` and `plots`, which brings matplotlib, only when they are first used."""
    if name in ("plots", "studies"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
