"""The test matrix: every method, marked with the library that it needs."""

from functools import partial

import pytest

import enkf_dae as ek

_ASSIMULO = {
    "assimulo-ida": ek.AssimuloIDA,
    "radau5": ek.Radau5,
    "assimulo-cvode": partial(ek.Assimulo, "CVode"),
    **{name.lower(): partial(ek.Assimulo, name) for name in ("ODASSL", "GLIMDA", "RodasODE", "Radau5ODE", "LSODAR")},
}
_SUNDAE = {"ida": ek.IDA, "cvode": ek.CVODE}
_SCIPY = {"dop853": ek.DOP853, **{name.lower(): partial(ek.SciPy, name) for name in ("RK45", "Radau", "BDF", "LSODA")}}
#: Each makes its method with options.
CLASSES = _SUNDAE | _SCIPY | _ASSIMULO
_MARKS = dict.fromkeys(_SUNDAE, pytest.mark.ida) | dict.fromkeys(_ASSIMULO, pytest.mark.assimulo)


def marked(*names):
    return [pytest.param(name, marks=_MARKS.get(name, [])) for name in names]


DAE = marked("ida", "assimulo-ida", "radau5", "odassl", "glimda")
ADAPTIVE = marked(*CLASSES)
FIXED = ["runge-kutta", "fixed-bdf"]
ALL = [*ADAPTIVE, *marked("imex", *FIXED)]


def with_steps(method, steps, **options):
    """A method with fixed steps gets that many, and any other is left as it is."""
    if method not in FIXED:
        return method
    return (
        ek.BDF(5, steps=steps, **options)
        if method == "fixed-bdf"
        else ek.RungeKutta("radau2a-3", steps=steps, **options)
    )
