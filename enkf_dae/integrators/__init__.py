"""The integrators, and the base class for one of your own.

An integrator sees an initial value problem and its tolerances, and hands back each step that it accepts.
Outputs, stopping rules, projection, checkpoints and counting are done for it.
"""

from ._assimulo.ida import AssimuloIDA
from ._assimulo.radau5 import Radau5
from ._assimulo.solvers import Assimulo
from ._base import Integrator, StepFailure
from ._cvode import CVODE
from ._equations import DAE, Linearization
from ._fixed.bdf import BDF
from ._fixed.runge_kutta import RungeKutta
from ._ida import IDA
from ._scipy import DOP853, SciPy

__all__ = [
    "BDF",
    "CVODE",
    "DAE",
    "DOP853",
    "IDA",
    "Assimulo",
    "AssimuloIDA",
    "Integrator",
    "Linearization",
    "Radau5",
    "RungeKutta",
    "SciPy",
    "StepFailure",
]
