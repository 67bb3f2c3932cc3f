"""Ensemble Kalman inversion under constraints, solved as a differential-algebraic equation."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import flows, integrators, problems
from ._basics import Stats
from ._constraints.declared import (
    LinearEquality,
    LinearInequality,
    NonlinearEquality,
    NonlinearInequality,
    QuadraticEquality,
    QuadraticInequality,
)
from ._files.arrays.named_columns import read_table
from ._files.programs.program import Program
from ._filter.ask_tell import Filter
from ._filter.iterate import iterate
from ._flow.ensemble_dae import EnsembleDAE
from ._minimize.minimize import minimize
from ._problem.problem import Problem
from ._results.loading import load
from ._results.parts import History, Prediction
from ._results.samples import Samples
from ._results.solution import IntegrationError, Solution
from ._run.stopping import Budget, Discrepancy, Event, SteadyState, StepInfo
from ._sample.sample import sample
from ._sample.smoother import Smoother
from ._solve.solve import solve
from ._solve.stepping.imex import IMEX
from ._version import VERSION
from .integrators._assimulo.ida import AssimuloIDA
from .integrators._assimulo.radau5 import Radau5
from .integrators._assimulo.solvers import Assimulo
from .integrators._cvode import CVODE
from .integrators._fixed.bdf import BDF
from .integrators._fixed.runge_kutta import RungeKutta
from .integrators._ida import IDA
from .integrators._scipy import DOP853, SciPy

if TYPE_CHECKING:
    from . import plots as plots
    from . import studies

__version__ = VERSION

__all__ = [
    "BDF",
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
    "Program",
    "QuadraticEquality",
    "QuadraticInequality",
    "Radau5",
    "RungeKutta",
    "Samples",
    "SciPy",
    "Smoother",
    "Solution",
    "Stats",
    "SteadyState",
    "StepInfo",
    "flows",
    "integrators",
    "iterate",
    "load",
    "minimize",
    "problems",
    "read_table",
    "sample",
    "solve",
    "studies",
]


def __getattr__(name: str) -> ModuleType:
    """Import `studies` and `plots`, which brings matplotlib, only when they are first used."""
    if name in ("plots", "studies"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
