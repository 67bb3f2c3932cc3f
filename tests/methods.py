"""The test matrix: every integrator, marked with the library that it needs."""

import pytest

_MARKS = {"ida": [pytest.mark.ida], "assimulo-ida": [pytest.mark.assimulo], "radau5": [pytest.mark.assimulo]}


def marked(*names):
    return [pytest.param(name, marks=_MARKS.get(name, [])) for name in names]


DAE = marked("ida", "assimulo-ida", "radau5")
ADAPTIVE = [*DAE, *marked("dop853")]
ALL = [*ADAPTIVE, *marked("imex")]
