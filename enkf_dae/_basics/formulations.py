"""The names of the ways to write the constraints as algebraic equations."""

from __future__ import annotations

FORMULATIONS = ("index1", "unstabilized", "index2", "ggl")
#: The formulations that have A itself as an equation, and not only its derivative.
POSITION_FORMS = ("index2", "ggl")
#: "index1" with the multipliers of inequalities among the unknowns. For equalities alone the two are the same.
COMPLEMENTARITY = "complementarity"
ALL_FORMULATIONS = (*FORMULATIONS, COMPLEMENTARITY)
#: Those that support inequalities.
INEQUALITY_FORMS = ("index1", COMPLEMENTARITY)
